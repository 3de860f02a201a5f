//! A device's life: enrolment, each contact, and revocation through to a confirmed wipe.

pub mod contact;
pub mod enrol;
pub mod enrolment_links;
pub mod hub_address;
pub mod list;
pub mod revoke;
pub mod upload_slots;
