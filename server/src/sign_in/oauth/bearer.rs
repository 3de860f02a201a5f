//! Whether an access token is still good.
//!
//! This reads the database each time, so it reflects a revocation on every node once that has returned.

use fieldpass_protocol::ids::{AppId, SessionId};
use fieldpass_protocol::problem::Code;
use serde::Deserialize;
use serde_json::Value;

use super::issue::{ACCESS_TOKEN_TYPE, KeyConfirmation};
use crate::access::apps::{self, App};
use crate::access::gate::{Access, Purpose};
use crate::base::db::DbResult;
use crate::directory::orgs::security;
use crate::platform::authority::Admin;
use crate::platform::error::{OpError, OpResult};
use crate::platform::keys::{AcceptedKeys, verify_jwt};
use crate::platform::origin::Origin;
use crate::platform::state::Platform;
use crate::sign_in::scopes::Scopes;
use crate::sign_in::sessions::{self, Session};

/// An access token that the hub signed. It may have expired or been revoked.
#[derive(Deserialize)]
pub struct AccessToken {
    iss: String,
    sub: String,
    pub aud: AppId,
    exp: i64,
    pub sid: SessionId,
    pub ver: u32,
    scope: String,
    pub cnf: Option<KeyConfirmation>,
    #[serde(skip)]
    pub claims: Value,
}

/// A live sign-in, with the person's access as it is now, whatever their token says.
pub struct SignedIn {
    pub app: App,
    pub session: Session,
    pub access: Access,
}

pub fn invalid(why: impl Into<String>) -> OpError {
    OpError::new(Code::InvalidToken, why)
}

impl AccessToken {
    pub async fn read(platform: &Platform, text: &str) -> DbResult<OpResult<Self>> {
        let read =
            verify_jwt(&platform.db, &platform.keys, ACCESS_TOKEN_TYPE, AcceptedKeys::ByPublishedKey, text)
                .await?
                .and_then(|claims: Value| {
                    let token = Self::deserialize(&claims).map_err(|error| error.to_string())?;
                    if token.iss == platform.issuer.as_str() {
                        Ok(Self { claims, ..token })
                    } else {
                        Err("it has another issuer".into())
                    }
                });
        Ok(read.map_err(|cause| invalid(format!("This is not one of the hub's access tokens: {cause}."))))
    }

    pub fn has_expired(&self, platform: &Platform) -> bool {
        platform.now().seconds() >= self.exp
    }

    /// From the client credentials grant, so no person is behind it.
    pub fn is_for_the_client(&self) -> bool {
        self.sub == self.aud.as_str()
    }

    pub async fn signed_in(&self, platform: &Platform) -> DbResult<OpResult<SignedIn>> {
        if self.has_expired(platform) {
            return Ok(Err(OpError::new(Code::TokenExpired, "The access token has expired. Refresh it.")));
        }
        if self.is_for_the_client() {
            return Ok(Err(invalid("This route needs a person's token, not the app's own.")));
        }
        let conn = &mut platform.db.read();
        let Some(session) =
            sessions::find(conn, self.sid).await?.filter(|session| session.end_reason.is_none())
        else {
            return Ok(Err(invalid("This sign-in has ended. Sign in again.")));
        };
        let app = apps::load(conn, &session.app_id).await?;
        let device = sessions::device_of(conn, &session).await?;
        Ok(match session.gate(platform, conn, &app, device.as_ref(), Purpose::TokenInUse).await? {
            // A refresh may have narrowed the scope.
            Ok(access) => Ok(SignedIn {
                app,
                session: Session { scope: Scopes::known(&self.scope), ..session },
                access,
            }),
            Err(denial) => Err(invalid(denial.sentence(&app.name))),
        })
    }
}

impl Admin {
    /// For a person, who is held to the organisation's networks and to step-up.
    pub async fn signed_in(platform: &Platform, signed_in: &SignedIn, origin: Origin) -> OpResult<Self> {
        let security = security::of(&mut platform.db.read(), signed_in.access.user.org_id).await?;
        Self::under(&security, &signed_in.access, &signed_in.session.assurance, origin, platform.now())
    }
}
