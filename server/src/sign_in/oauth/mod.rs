//! The hub as an OAuth and OpenID provider, once the browser's part is over.

pub mod bearer;
pub mod client_grant;
pub mod clients;
pub mod code_grant;
pub mod codes;
pub mod dpop;
pub mod id_hint;
pub mod issue;
pub mod refresh_grant;
pub mod refresh_token;
pub mod scope;

use axum::routing::{get, post};
use fieldpass_protocol::address;

pub use self::issue::merged;
use crate::fronts::oauth::{discovery, introspect, me, revoke, token};
use crate::fronts::router::Routes;
use crate::fronts::web::openapi::Api;

pub const JWKS: &str = "/.well-known/jwks.json";
pub const USERINFO: &str = "/oauth/userinfo";
pub const INTROSPECT: &str = "/oauth/introspect";
pub const REVOKE: &str = "/oauth/revoke";
pub const END_SESSION: &str = "/oauth/logout";

/// Those that any web page may read.
pub fn public_routes() -> Routes {
    Routes::new()
        .route("/.well-known/openid-configuration", get(discovery::metadata))
        .route("/.well-known/oauth-authorization-server", get(discovery::metadata))
        .route(JWKS, get(discovery::jwks))
        .route(&format!("/api/v1{JWKS}"), get(discovery::jwks))
}

/// Those that an app's pages may call.
pub fn app_routes() -> Routes {
    Routes::new()
        .route(address::TOKEN, post(token::token))
        .route(address::NONCE, post(dpop::fresh_nonce))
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
