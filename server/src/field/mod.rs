//! Field: what happens on the phones. It holds enrolment, sync, captures, attachments, documents and device
//! revocation.
//!
//! It may use `sign_in`, `access`, `directory`, `platform` and `base`.

pub mod attachments;
pub mod captures;
pub mod devices;
pub mod documents;
pub mod state;
pub mod sync;
