//! Field: what happens on the phones. It holds enrolment, sync, captures, attachments, documents, device revocation,
//! and the records that captures become.
//!
//! It may use `sign_in`, `access`, `directory`, `platform` and `base`.

pub mod alerts;
pub mod attachments;
pub mod captures;
pub mod devices;
pub mod documents;
pub mod events;
pub mod forms;
pub mod records;
pub mod state;
pub mod sync;
