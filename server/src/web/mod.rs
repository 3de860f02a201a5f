//! What every route shares: reading requests, paging, errors, pages and the server itself.

pub mod api;
pub mod around;
mod assets;
pub mod cookie;
mod cors;
pub mod extract;
mod health;
pub mod html;
pub mod origin;
pub mod paging;
pub mod problem;
pub mod qr;
pub mod router;
pub mod server;
