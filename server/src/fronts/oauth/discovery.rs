//! What clients read to find the hub's endpoints and keys.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use fieldpass_protocol::address;
use serde_json::json;

use super::{END_SESSION, INTROSPECT, JWKS, REVOKE, USERINFO};
use crate::access::assurance::Level;
use crate::fronts::hub::Hub;
use crate::platform::keys::Algorithm;
use crate::sign_in::scopes::Scope;

const PUBLIC: [(header::HeaderName, &str); 1] = [(header::CACHE_CONTROL, "max-age=300")];

pub async fn metadata(State(hub): State<Arc<Hub>>) -> impl IntoResponse {
    let metadata = json!({
        "issuer": hub.issuer,
        "authorization_endpoint": hub.issuer.url(address::AUTHORIZE),
        "token_endpoint": hub.issuer.url(address::TOKEN),
        "jwks_uri": hub.issuer.url(JWKS),
        "userinfo_endpoint": hub.issuer.url(USERINFO),
        "introspection_endpoint": hub.issuer.url(INTROSPECT),
        "revocation_endpoint": hub.issuer.url(REVOKE),
        "end_session_endpoint": hub.issuer.url(END_SESSION),
        "backchannel_logout_supported": true,
        "backchannel_logout_session_supported": true,
        "prompt_values_supported": ["none", "login", "select_account", "consent"],
        "claims_supported": ["iss", "sub", "aud", "iat", "exp", "sid", "nonce", "auth_time", "amr", "acr", "org", "email", "email_verified", "name", "preferred_username"],
        "acr_values_supported": Level::ALL,
        "scopes_supported": Scope::ALL,
        "response_types_supported": ["code"],
        "response_modes_supported": ["query"],
        "grant_types_supported": ["authorization_code", "refresh_token", "client_credentials"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": Algorithm::ALL,
        "token_endpoint_auth_methods_supported": ["client_secret_basic", "client_secret_post", "none"],
        "revocation_endpoint_auth_methods_supported": ["client_secret_basic", "client_secret_post", "none"],
        "introspection_endpoint_auth_methods_supported": ["client_secret_basic", "client_secret_post"],
        "code_challenge_methods_supported": ["S256"],
        "dpop_signing_alg_values_supported": ["ES256"],
        "authorization_response_iss_parameter_supported": true,
        "request_uri_parameter_supported": false,
    });
    (PUBLIC, Json(metadata))
}

pub async fn jwks(State(hub): State<Arc<Hub>>) -> impl IntoResponse {
    // Fall back to the cached keys, so that apps can go on checking tokens while the database is down.
    let set = hub.keys.current(&hub.db).await.unwrap_or_else(|_| hub.keys.set());
    (PUBLIC, Json(json!({ "keys": set.published(hub.now()).map(|key| key.jwk()).collect::<Vec<_>>() })))
}
