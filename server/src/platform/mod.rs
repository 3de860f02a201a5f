//! Platform: what every feature needs, such as keys, the audit log, the revocation journal, notices, limits, errors
//! and an admin's authority.
//!
//! It may use `base`.

pub mod addresses;
pub mod audit;
pub mod authority;
pub mod error;
pub mod hub_roles;
pub mod ids;
pub mod jobs;
pub mod journal;
pub mod keys;
pub mod limits;
pub mod messages;
pub mod metrics;
pub mod notices;
pub mod origin;
pub mod pages;
pub mod paging;
pub mod place;
pub mod providers;
pub mod state;
pub mod steady_time;
pub mod streamed_file;
pub mod submissions;
pub mod supplied_addresses;
pub mod version;
