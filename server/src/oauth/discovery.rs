//! What clients read to find the hub's endpoints and keys.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use fieldpass_protocol::address;
use serde_json::json;

use super::scope::Scope;
use crate::hub::Hub;

pub const JWKS: &str = "/.well-known/jwks.json";
const PUBLIC: [(header::HeaderName, &str); 1] = [(header::CACHE_CONTROL, "max-age=300")];

pub async fn metadata(State(hub): State<Arc<Hub>>) -> impl IntoResponse {
    let metadata = json!({
        "issuer": hub.issuer,
        "authorization_endpoint": hub.issuer.url(address::AUTHORIZE),
        "token_endpoint": hub.issuer.url(address::TOKEN),
        "jwks_uri": hub.issuer.url(JWKS),
        "scopes_supported": Scope::ALL,
        "response_types_supported": ["code"],
        "response_modes_supported": ["query"],
        "grant_types_supported": ["authorization_code", "refresh_token"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["ES256"],
        "token_endpoint_auth_methods_supported": ["client_secret_basic", "client_secret_post", "none"],
        "code_challenge_methods_supported": ["S256"],
        "dpop_signing_alg_values_supported": ["ES256"],
        "authorization_response_iss_parameter_supported": true,
        "request_uri_parameter_supported": false,
    });
    (PUBLIC, Json(metadata))
}

pub async fn jwks(State(hub): State<Arc<Hub>>) -> impl IntoResponse {
    (PUBLIC, Json(hub.keys.jwks()))
}
