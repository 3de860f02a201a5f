//! Platform: what every feature needs, such as keys, the audit log, the revocation journal, notices, limits, errors
//! and an admin's authority.
//!
//! It may use `base`.

pub mod audit;
pub mod authority;
pub mod hub_roles;
pub mod journal;
pub mod keys;
pub mod limits;
pub mod messages;
pub mod notices;
pub mod paging;
pub mod place;
