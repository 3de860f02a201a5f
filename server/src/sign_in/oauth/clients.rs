//! Checks which app is asking for a token (RFC 6749 section 2.3).

use fieldpass_protocol::ids::AppId;
use fieldpass_protocol::secret::Secret;
use subtle::ConstantTimeEq;

use super::error::TokenError;
use crate::access::apps::{self, App};
use crate::base::db::Conn;

pub enum Client {
    Claimed(ClientCredentials),
    Proven(AppId),
}

impl Client {
    pub async fn authenticate(&self, conn: &mut Conn) -> Result<App, TokenError> {
        match self {
            Self::Claimed(credentials) => credentials.authenticate(conn).await,
            Self::Proven(id) => Ok(apps::load(conn, id).await?),
        }
    }
}

pub struct ClientCredentials {
    pub id: String,
    pub secret: Option<Secret>,
}

impl ClientCredentials {
    pub async fn authenticate(&self, conn: &mut Conn) -> Result<App, TokenError> {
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
