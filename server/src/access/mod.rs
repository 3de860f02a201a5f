//! Who may do what: grants, the gate that decides every token, and admins' authority.

pub mod authority;
pub mod gate;
pub mod grants;
