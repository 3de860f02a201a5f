//! What IT does to a whole membership: registering, off-boarding, changing provider and ending sign-ins.

pub mod off_boarding;
pub mod provider_change;
pub mod registration;
pub mod sign_ins;
