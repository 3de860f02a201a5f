//! The OAuth and OpenID Connect endpoints, apart from the pages in a browser.

mod clients;
pub mod discovery;
pub mod error;
pub mod introspect;
pub mod me;
pub mod revoke;
pub mod token;

use axum::routing::{get, post};
use fieldpass_protocol::address;

use crate::fronts::hub::Routes;
use crate::fronts::web::openapi::Api;
use crate::fronts::web::proofs;

pub const JWKS: &str = "/.well-known/jwks.json";
pub const USERINFO: &str = "/oauth/userinfo";
pub const INTROSPECT: &str = "/oauth/introspect";
pub const REVOKE: &str = "/oauth/revoke";
pub const END_SESSION: &str = "/oauth/logout";

/// The routes that any web page may read.
pub fn public_routes() -> Routes {
    Routes::new()
        .route("/.well-known/openid-configuration", get(discovery::metadata))
        .route("/.well-known/oauth-authorization-server", get(discovery::metadata))
        .route(JWKS, get(discovery::jwks))
        .route(&format!("/api/v1{JWKS}"), get(discovery::jwks))
}

/// The routes that an app's pages may call.
pub fn app_routes() -> Routes {
    Routes::new()
        .route(address::TOKEN, post(token::token))
        .route(address::NONCE, post(proofs::fresh_nonce))
        .route(REVOKE, post(revoke::revoke))
        .route(USERINFO, get(me::userinfo).post(me::userinfo))
        .route("/api/v1/tokens/refresh", post(token::refresh))
        .route("/api/v1/me/entitlements", get(me::entitlements))
}

pub fn backend_routes() -> Routes {
    Routes::new().route(INTROSPECT, post(introspect::introspect))
}

pub fn api() -> Api {
    Api::default().post("/tokens/validate", "Check an access token or an API token", introspect::validate)
}
