//! Checks an access token that the hub issued.
//!
//! This reads the database each time. So once a revocation has returned, every node refuses the token.

use fieldpass_protocol::ids::{AppId, SessionId};
use fieldpass_protocol::problem::Code;
use serde::Deserialize;
use thiserror::Error;

use super::client_grant;
use super::compact::{self, Claims, Subject};
use super::issue::{ACCESS_TOKEN_TYPE, Entitlements, KeyConfirmation};
use crate::access::apps::{self, App};
use crate::access::gate::{Access, Purpose};
use crate::base::db::DbResult;
use crate::directory::orgs::security;
use crate::platform::authority::Admin;
use crate::platform::error::{OpError, OpResult};
use crate::platform::keys::{AcceptedKeys, AccessForm, verify_jwt};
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
    /// A client's packed token has none.
    #[serde(default)]
    scope: String,
    pub cnf: Option<KeyConfirmation>,
    #[serde(skip)]
    claims: Claims,
}

/// A live sign-in, with the person's access as it is now, whatever their token says.
pub struct SignedIn {
    pub app: App,
    pub session: Session,
    pub access: Access,
}

/// How a compact token's roles, permissions and places are to be given.
#[derive(Clone, Copy, PartialEq)]
pub enum Wanted {
    /// As a plain token's claims.
    Plain,
    Packed,
}

/// Why an access token is refused.
#[derive(Debug, Error)]
pub enum AccessTokenError {
    #[error("This is not one of the hub's access tokens: {0}.")]
    Unrecognised(String),
    #[error("The access token has expired. Refresh it.")]
    Expired,
    #[error("This route needs a token that {issuer} issued for {audience}.")]
    WrongAudience { issuer: String, audience: AppId },
    #[error("This route needs a person's token, not the app's own.")]
    NoPerson,
    #[error("This sign-in has ended. Sign in again.")]
    SignInEnded,
    /// The gate now refuses the person, with this sentence.
    #[error("{0}")]
    Denied(String),
    #[error("This token is bound to no key. Send it as a Bearer token.")]
    NotBound,
    #[error("This token is bound to a key. Send it with the DPoP scheme and a proof.")]
    NeedsProof,
    #[error("This token is bound to a key that did not sign the proof.")]
    WrongKey,
}

impl From<AccessTokenError> for OpError {
    fn from(error: AccessTokenError) -> Self {
        let code = match error {
            AccessTokenError::Expired => Code::TokenExpired,
            _ => Code::InvalidToken,
        };
        Self::new(code, error.to_string())
    }
}

impl AccessToken {
    /// Checks the signature and the issuer. A database failure is the outer error, so that no caller takes
    /// it for a bad token.
    pub async fn read(platform: &Platform, text: &str) -> DbResult<Result<Self, AccessTokenError>> {
        let verified =
            verify_jwt(&platform.db, &platform.keys, ACCESS_TOKEN_TYPE, AcceptedKeys::ByPublishedKey, text)
                .await?;
        let token = verified.and_then(|claims| Self::from_claims(platform, claims));
        Ok(token.map_err(AccessTokenError::Unrecognised))
    }

    fn from_claims(platform: &Platform, claims: Claims) -> Result<Self, String> {
        let token = Self::deserialize(&claims).map_err(|error| error.to_string())?;
        if !platform.has_address(&token.iss) {
            return Err("it has another issuer".into());
        }
        Ok(Self { claims, ..token })
    }

    pub fn has_expired(&self, platform: &Platform) -> bool {
        platform.now().seconds() >= self.exp
    }

    /// From the client credentials grant, so no person is behind it.
    pub fn is_for_the_client(&self) -> bool {
        self.sub == self.aud.as_str()
    }

    /// The token's claims, if it is live and up to date.
    pub async fn live_claims(self, platform: &Platform, wanted: Wanted) -> OpResult<Option<Claims>> {
        let signed_in = if self.is_for_the_client() {
            if self.has_expired(platform) || !client_grant::is_live(&mut platform.db.read(), self.sid).await?
            {
                return Ok(None);
            }
            None
        } else {
            match self.signed_in(platform).await? {
                Ok(signed_in) if signed_in.session.ver == self.ver => Some(signed_in),
                _ => return Ok(None),
            }
        };
        Ok(Some(match (compact::form_of(&self.claims), signed_in) {
            // Its version is current, so the person's access is still what it was issued for.
            (Some(AccessForm::Reference), Some(SignedIn { access, app, .. })) => {
                let claims =
                    compact::resolve(self.claims, compact::claims_of(&Entitlements::of(&access, &app))?);
                if wanted == Wanted::Packed { compact::pack(claims, Subject::Person)? } else { claims }
            }
            (Some(AccessForm::Packed), _) if wanted == Wanted::Plain => compact::unpack(self.claims)?,
            _ => self.claims,
        }))
    }

    pub async fn signed_in(&self, platform: &Platform) -> DbResult<Result<SignedIn, AccessTokenError>> {
        if self.has_expired(platform) {
            return Ok(Err(AccessTokenError::Expired));
        }
        if self.is_for_the_client() {
            return Ok(Err(AccessTokenError::NoPerson));
        }
        let conn = &mut platform.db.read();
        let Some(session) =
            sessions::find(conn, self.sid).await?.filter(|session| session.end_reason.is_none())
        else {
            return Ok(Err(AccessTokenError::SignInEnded));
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
            Err(denial) => Err(AccessTokenError::Denied(denial.sentence(&app.name))),
        })
    }
}

impl Admin {
    /// A signed-in person's admin authority. The organisation's console networks and step-up rule apply.
    pub async fn signed_in(platform: &Platform, signed_in: &SignedIn, origin: Origin) -> OpResult<Self> {
        let security = security::of(&mut platform.db.read(), signed_in.access.user.org_id).await?;
        Self::under(&security, &signed_in.access, &signed_in.session.assurance, origin, platform.now())
    }
}
