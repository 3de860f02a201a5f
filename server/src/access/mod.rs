//! Who may do what: grants, the gate that decides every token, and admins' authority.

pub mod authority;
pub mod changes;
pub mod gate;
pub mod grants;
pub mod holders;
pub mod roles;
mod routes;

pub use self::routes::api;
