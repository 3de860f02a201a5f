//! Which app is calling an OAuth endpoint (RFC 6749 section 2.3).

use axum::http::HeaderMap;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use fieldpass_protocol::ids::AppId;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::secret::Secret;
use serde::Deserialize;
use subtle::ConstantTimeEq;

use crate::access::apps::{self, App};
use crate::access::tokens::service_tokens::Service;
use crate::base::db::Conn;
use crate::fronts::hub::Hub;
use crate::fronts::oauth::error::TokenError;
use crate::fronts::web::extract::authorization;
use crate::fronts::web::problem::Problem;

/// A client's credentials, where it sends them among the other parameters.
#[derive(Deserialize)]
pub struct InBody {
    client_id: Option<String>,
    client_secret: Option<Secret>,
}

impl InBody {
    pub fn is_the_console(&self) -> bool {
        self.client_id.as_deref() == Some(apps::console_id().as_str())
    }
}

pub enum Client {
    Claimed(Credentials),
    Proven(AppId),
}

impl Client {
    pub fn claimed(headers: &HeaderMap, in_body: InBody) -> Result<Self, TokenError> {
        Credentials::read(headers, in_body).map(Self::Claimed)
    }

    pub async fn authenticate(&self, conn: &mut Conn) -> Result<App, TokenError> {
        match self {
            Self::Claimed(credentials) => credentials.authenticate(conn).await,
            Self::Proven(id) => Ok(apps::load(conn, id).await?),
        }
    }
}

async fn authenticate(hub: &Hub, headers: &HeaderMap, in_body: InBody) -> Result<App, TokenError> {
    Credentials::read(headers, in_body)?.authenticate(&mut hub.db.read()).await
}

pub struct Caller {
    pub app: App,
    /// False for a public client, which has only named itself.
    pub is_proven: bool,
}

/// As [`authenticate`], but the app's service token will do as well.
pub async fn authenticate_backend(
    hub: &Hub,
    headers: &HeaderMap,
    in_body: InBody,
) -> Result<Caller, TokenError> {
    let Some((_, token)) = authorization(headers).filter(|(scheme, _)| scheme == "bearer") else {
        return authenticate(hub, headers, in_body)
            .await
            .map(|app| Caller { is_proven: app.confidential, app });
    };
    let conn = &mut hub.db.read();
    match Service::calling(hub, token).await {
        Ok(service) => Ok(Caller { app: apps::load(conn, &service.app_id).await?, is_proven: true }),
        Err(problem) if problem.code == Code::InvalidToken => {
            Err(TokenError::InvalidClient("This is not a live service token."))
        }
        Err(problem) => Err(problem.into()),
    }
}

pub struct Credentials {
    id: String,
    secret: Option<Secret>,
}

impl Credentials {
    fn read(headers: &HeaderMap, in_body: InBody) -> Result<Self, TokenError> {
        let InBody { client_id: form_id, client_secret: form_secret } = in_body;
        let Some((_, encoded)) = authorization(headers).filter(|(scheme, _)| scheme == "basic") else {
            return Ok(Self {
                id: form_id.ok_or(TokenError::InvalidClient("client_id is missing."))?,
                secret: form_secret,
            });
        };
        let basic = Self::from_basic(encoded)
            .ok_or(TokenError::InvalidClient("The Basic credentials are malformed."))?;
        if form_secret.is_some() || form_id.is_some_and(|id| id != basic.id) {
            return Err(Problem::invalid(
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

    async fn authenticate(&self, conn: &mut Conn) -> Result<App, TokenError> {
        let unknown = TokenError::InvalidClient("client_id names no app that is registered here.");
        let Ok(id) = self.id.parse() else { return Err(unknown) };
        let app = apps::find(conn, &id).await?.ok_or(unknown)?;
        match (&app.secret_digest, &self.secret) {
            (None, None) => Ok(app),
            (Some(known), Some(given)) if known.0.ct_eq(&given.digest().0).into() => Ok(app),
            (Some(_), _) => Err(TokenError::InvalidClient("The client secret is missing or wrong.")),
            (None, Some(_)) => {
                Err(TokenError::InvalidClient("This app is a public client and has no secret."))
            }
        }
    }
}
