//! Whether an access token is still good.
//!
//! This reads the database each time, so it reflects a revocation on every node once that has returned.

use axum::http::request::Parts;
use fieldpass_protocol::ids::{AppId, SessionId};
use fieldpass_protocol::problem::Code;
use serde::Deserialize;
use serde_json::Value;

use super::dpop::Proof;
use super::issue::{ACCESS_TOKEN_TYPE, Confirmation};
use super::scope::Scopes;
use crate::access::apps::{self, App};
use crate::access::gate::{Access, Purpose};
use crate::base::db::DbResult;
use crate::directory::devices;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::authorization;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::keys::{Signed, verify_jwt};
use crate::platform::limits::rates::{self, Caller};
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
    pub cnf: Option<Confirmation>,
    #[serde(skip)]
    pub claims: Value,
}

/// A live sign-in, with the person's access as it is now, whatever their token says.
pub struct SignedIn {
    pub app: App,
    pub session: Session,
    pub access: Access,
}

fn invalid(why: impl Into<String>) -> Problem {
    Problem::new(Code::InvalidToken, why)
}

impl AccessToken {
    pub async fn read(hub: &Hub, text: &str) -> DbResult<Outcome<Self>> {
        let read = verify_jwt(hub, ACCESS_TOKEN_TYPE, Signed::ByPublishedKey, text).await?.and_then(
            |claims: Value| {
                let token = Self::deserialize(&claims).map_err(|error| error.to_string())?;
                if token.iss == hub.issuer.as_str() {
                    Ok(Self { claims, ..token })
                } else {
                    Err("it has another issuer".into())
                }
            },
        );
        Ok(read.map_err(|cause| invalid(format!("This is not one of the hub's access tokens: {cause}."))))
    }

    pub fn has_expired(&self, hub: &Hub) -> bool {
        hub.now().seconds() >= self.exp
    }

    /// From the client credentials grant, so no person is behind it.
    pub fn is_for_the_client(&self) -> bool {
        self.sub == self.aud.as_str()
    }

    pub async fn signed_in(&self, hub: &Hub) -> DbResult<Outcome<SignedIn>> {
        if self.has_expired(hub) {
            return Ok(Err(Problem::new(Code::TokenExpired, "The access token has expired. Refresh it.")));
        }
        if self.is_for_the_client() {
            return Ok(Err(invalid("This route needs a person's token, not the app's own.")));
        }
        let conn = &mut hub.db.read();
        let Some(session) =
            sessions::find(conn, self.sid).await?.filter(|session| session.end_reason.is_none())
        else {
            return Ok(Err(invalid("This sign-in has ended. Sign in again.")));
        };
        let app = apps::load(conn, &session.app_id).await?;
        let device = devices::of_session(conn, &session).await?;
        Ok(match session.gate(hub, conn, &app, device.as_ref(), Purpose::TokenInUse).await? {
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

/// The caller of one of the hub's own routes, with a token for `audience` or for any app.
pub async fn authenticate(hub: &Hub, request: &Parts, audience: Option<&AppId>) -> Outcome<SignedIn> {
    let credentials =
        authorization(&request.headers).filter(|(scheme, _)| scheme == "bearer" || scheme == "dpop");
    let (scheme, text) = credentials.ok_or_else(|| {
        let app = audience.map_or("your app", AppId::as_str);
        Problem::new(
            Code::AuthenticationRequired,
            format!("Send an access token for {app} in the Authorization header."),
        )
    })?;
    let token = AccessToken::read(hub, text).await??;
    if let Some(audience) = audience.filter(|audience| token.aud != **audience) {
        return Err(invalid(format!("This route needs a token that {} issued for {audience}.", hub.issuer)));
    }
    let signed_in = token.signed_in(hub).await??;
    match (token.cnf, scheme == "dpop") {
        (None, false) => {}
        (None, true) => return Err(invalid("This token is bound to no key. Send it as a Bearer token.")),
        (Some(_), false) => {
            return Err(invalid("This token is bound to a key. Send it with the DPoP scheme and a proof."));
        }
        (Some(bound), true) => {
            let proof = Proof::required(hub, request)?;
            proof.must_name(text)?;
            if proof.jkt != bound.jkt {
                return Err(invalid("This token is bound to a key that did not sign the proof."));
            }
            let mut tx = hub.db.begin_grouped().await?;
            proof.spend(&mut tx).await?;
            tx.commit().await?;
        }
    }
    rates::take(hub, Caller::SignedIn(token.sid)).await.map(|()| signed_in)
}
