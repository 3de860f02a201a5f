//! Reads a client's credentials from a request (RFC 6749 section 2.3).

use axum::http::HeaderMap;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::secret::Secret;
use serde::Deserialize;

use crate::access::apps::{self, App};
use crate::access::tokens::service_tokens::Service;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::authorization;
use crate::platform::error::OpError;
use crate::platform::hub_roles;
use crate::sign_in::oauth::clients::{Client, ClientCredentials};
use crate::sign_in::oauth::error::TokenError;

/// A client's credentials, where it sends them among the other parameters.
#[derive(Deserialize)]
pub struct BodyCredentials {
    client_id: Option<String>,
    client_secret: Option<Secret>,
}

impl BodyCredentials {
    pub fn is_the_console(&self) -> bool {
        self.client_id.as_deref() == Some(hub_roles::console_id().as_str())
    }
}

async fn authenticate(hub: &Hub, headers: &HeaderMap, in_body: BodyCredentials) -> Result<App, TokenError> {
    ClientCredentials::read(headers, in_body)?.authenticate(&mut hub.db.read()).await
}

pub struct BackendCaller {
    pub app: App,
    /// False for a public client, which has only named itself.
    pub is_proven: bool,
}

/// As [`authenticate`], but the app's service token will do as well.
pub async fn authenticate_backend(
    hub: &Hub,
    headers: &HeaderMap,
    in_body: BodyCredentials,
) -> Result<BackendCaller, TokenError> {
    let Some((_, token)) = authorization(headers).filter(|(scheme, _)| scheme == "bearer") else {
        return authenticate(hub, headers, in_body)
            .await
            .map(|app| BackendCaller { is_proven: app.confidential, app });
    };
    let conn = &mut hub.db.read();
    match Service::authenticate(&hub.access, token).await {
        Ok(service) => Ok(BackendCaller { app: apps::load(conn, &service.app_id).await?, is_proven: true }),
        Err(problem) if problem.code == Code::InvalidToken => {
            Err(TokenError::InvalidClient("This is not a live service token."))
        }
        Err(problem) => Err(problem.into()),
    }
}

/// Whether the `Authorization` header alone has a client's secret or an app's service token. A wrong one is an error.
pub async fn header_proves_backend(hub: &Hub, headers: &HeaderMap) -> Result<bool, TokenError> {
    if !authorization(headers).is_some_and(|(scheme, _)| scheme == "basic" || scheme == "bearer") {
        return Ok(false);
    }
    let none = BodyCredentials { client_id: None, client_secret: None };
    Ok(authenticate_backend(hub, headers, none).await?.is_proven)
}

impl ClientCredentials {
    fn read(headers: &HeaderMap, in_body: BodyCredentials) -> Result<Self, TokenError> {
        let BodyCredentials { client_id: form_id, client_secret: form_secret } = in_body;
        let Some((_, encoded)) = authorization(headers).filter(|(scheme, _)| scheme == "basic") else {
            return Ok(Self {
                id: form_id.ok_or(TokenError::InvalidClient("client_id is missing."))?,
                secret: form_secret,
            });
        };
        let basic = Self::from_basic(encoded)
            .ok_or(TokenError::InvalidClient("The Basic credentials are malformed."))?;
        if form_secret.is_some() || form_id.is_some_and(|id| id != basic.id) {
            return Err(OpError::invalid(
                "Authenticate the client in the header or in the body, not in both.",
            )
            .into());
        }
        Ok(basic)
    }

    fn from_basic(encoded: &str) -> Option<Self> {
        let decoded = String::from_utf8(STANDARD.decode(encoded).ok()?).ok()?;
        let (id, secret) = decoded.split_once(':')?;
        let unescape = |part| percent_encoding::percent_decode_str(part).decode_utf8().ok().map(String::from);
        Some(Self {
            id: unescape(id)?,
            secret: Some(unescape(secret)?).filter(|secret| !secret.is_empty()).map(Into::into),
        })
    }
}

impl Client {
    pub fn claimed(headers: &HeaderMap, in_body: BodyCredentials) -> Result<Self, TokenError> {
        ClientCredentials::read(headers, in_body).map(Self::Claimed)
    }
}
