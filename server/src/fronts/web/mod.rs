//! What every route shares: reading requests, paging, errors, pages and the server itself.

pub mod assets;
pub mod callers;
pub mod cookie;
pub mod cors;
pub mod extract;
pub mod html;
pub mod hub_sign_in;
pub mod markdown;
pub mod openapi;
pub mod origin;
pub mod problem;
pub mod proofs;
pub mod qr;
pub mod replies;
pub mod token_callers;
pub mod upload;
