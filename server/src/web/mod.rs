//! What every route shares: reading requests, paging, errors, pages and the server itself.

pub mod api;
mod assets;
pub mod cookie;
mod cors;
pub mod extract;
pub mod html;
pub mod origin;
pub mod paging;
pub mod problem;
pub mod router;
pub mod server;
