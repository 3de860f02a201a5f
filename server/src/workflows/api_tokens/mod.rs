//! Issuing and revoking API tokens. Both can involve a request for approval.

pub mod issuing;
pub mod revoking;
