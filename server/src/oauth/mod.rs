//! The hub as an OAuth and OpenID provider, once the browser's part is over.

pub mod bearer;
mod clients;
mod code_grant;
pub mod codes;
mod discovery;
pub mod dpop;
mod error;
mod issue;
mod refresh_grant;
mod refresh_token;
pub mod scope;
pub mod sessions;
mod token;

use axum::routing::{get, post};
use fieldpass_protocol::address;

use crate::web::router::Routes;

pub fn routes() -> Routes {
    Routes::new()
        .route("/.well-known/openid-configuration", get(discovery::metadata))
        .route("/.well-known/oauth-authorization-server", get(discovery::metadata))
        .route(discovery::JWKS, get(discovery::jwks))
        .route(address::TOKEN, post(token::token))
        .route(address::NONCE, post(dpop::fresh_nonce))
        .route("/api/v1/tokens/validate", post(bearer::validate))
}
