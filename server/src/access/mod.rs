//! Who may do what: grants, what they add up to, the gate that decides every token, and admins' authority.

pub mod authority;
pub mod changes;
pub mod effective;
pub mod exclusions;
pub mod explain;
pub mod gate;
pub mod grants;
pub mod holders;
pub mod overrides;
pub mod place;
pub mod proposal;
pub mod roles;
mod routes;
pub mod templates;
pub mod watch;

pub use self::routes::api;
