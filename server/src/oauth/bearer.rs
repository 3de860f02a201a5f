//! Whether an access token is still good: for the hub's own routes, and for apps that ask.
//!
//! Both read the database each time, so they reflect a revocation on every node once it has returned.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::request::Parts;
use fieldpass_protocol::ids::AppId;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::secret::Secret;
use serde::{Deserialize, Serialize};

use super::dpop::Proof;
use super::issue::{ACCESS_TOKEN_TYPE, AccessClaims};
use super::sessions;
use crate::access::gate::{Access, Purpose};
use crate::apps::service_tokens::Service;
use crate::db::DbResult;
use crate::hub::Hub;
use crate::web::extract::{JsonBody, authorization};
use crate::web::problem::{Outcome, Problem};
use crate::{apps, devices};

struct Live {
    claims: AccessClaims,
    /// The person's access as it is now, whatever the token says.
    access: Access,
    is_stale: bool,
}

async fn inspect(hub: &Hub, token: &str, audience: &AppId) -> DbResult<Outcome<Live>> {
    let invalid = |why: &str| Ok(Err(Problem::new(Code::InvalidToken, why)));
    let claims: AccessClaims = match hub.keys.verify_jwt(ACCESS_TOKEN_TYPE, token) {
        Ok(claims) => claims,
        Err(cause) => return invalid(&format!("This is not one of the hub's access tokens: {cause}.")),
    };
    if claims.iss != hub.issuer.as_str() || claims.aud != *audience {
        return invalid(&format!("This route needs a token that {} issued for {audience}.", hub.issuer));
    }
    if hub.now().seconds() >= claims.exp {
        return Ok(Err(Problem::new(Code::TokenExpired, "The access token has expired. Refresh it.")));
    }
    let conn = &mut hub.db.read();
    let Some(session) =
        sessions::find(conn, claims.sid).await?.filter(|session| session.end_reason.is_none())
    else {
        return invalid("This sign-in has ended. Sign in again.");
    };
    let app = apps::load(conn, audience).await?;
    let device = devices::of_session(conn, &session).await?;
    match session.gate(hub, conn, &app, device.as_ref(), Purpose::TokenInUse).await? {
        Ok(access) => Ok(Ok(Live { is_stale: claims.ver < session.ver, claims, access })),
        Err(denial) => invalid(&denial.sentence(&app)),
    }
}

/// The caller of one of the hub's own routes.
pub async fn authenticate(hub: &Hub, request: &Parts, audience: &AppId) -> Outcome<Access> {
    let credentials =
        authorization(&request.headers).filter(|(scheme, _)| scheme == "bearer" || scheme == "dpop");
    let (scheme, token) = credentials.ok_or_else(|| {
        Problem::new(
            Code::AuthenticationRequired,
            format!("Send an access token for {audience} in the Authorization header."),
        )
    })?;
    let Live { claims, access, .. } = inspect(hub, token, audience).await??;
    let wrong_binding = |why| Err(Problem::new(Code::InvalidToken, why));
    match (claims.cnf, scheme == "dpop") {
        (None, false) => {}
        (None, true) => return wrong_binding("This token is bound to no key. Send it as a Bearer token."),
        (Some(_), false) => {
            return wrong_binding("This token is bound to a key. Send it with the DPoP scheme and a proof.");
        }
        (Some(bound), true) => {
            let proof = Proof::required(hub, request)?;
            proof.must_name(token)?;
            if proof.jkt != bound.jkt {
                return wrong_binding("This token is bound to a key that did not sign the proof.");
            }
            let mut tx = hub.db.begin().await?;
            proof.spend(&mut tx).await?;
            tx.commit().await?;
        }
    }
    Ok(access)
}

#[derive(Deserialize)]
pub struct Question {
    token: Secret,
}

#[derive(Serialize)]
pub struct Answer {
    active: bool,
    #[serde(flatten)]
    claims: Option<AccessClaims>,
}

/// Checks no proof: an app that gets `cnf.jkt` back must check its own caller's (RFC 9449 section 6.2).
pub async fn validate(
    State(hub): State<Arc<Hub>>,
    service: Service,
    JsonBody(question): JsonBody<Question>,
) -> Outcome<Json<Answer>> {
    let live =
        inspect(&hub, question.token.expose(), &service.app_id).await?.ok().filter(|live| !live.is_stale);
    Ok(Json(Answer { active: live.is_some(), claims: live.map(|live| live.claims) }))
}
