//! An app's backend asks about a token: by RFC 7662, or in JSON.
//!
//! No proof is checked. An app that gets `cnf.jkt` back must check its own caller's (RFC 9449 section 6.2).

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use fieldpass_protocol::secret::Secret;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::clients::{self, BodyCredentials};
use super::token::read_form;
use crate::access::apps::{self, App};
use crate::access::gate::Purpose;
use crate::access::tokens::api_tokens;
use crate::access::tokens::service_tokens::Service;
use crate::base::db::DbResult;
use crate::base::json_values::merged;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::JsonBody;
use crate::platform::error::OpResult;
use crate::sign_in::oauth::bearer::AccessToken;
use crate::sign_in::oauth::client_grant;
use crate::sign_in::oauth::error::TokenError;
use crate::sign_in::oauth::refresh_token::RefreshToken;
use crate::sign_in::sessions;

/// A token's format says what kind it is, so `token_type_hint` is not read.
#[derive(Deserialize)]
pub struct TokenQuestion {
    pub token: Secret,
    #[serde(flatten)]
    pub client: BodyCredentials,
}

pub async fn introspect(State(hub): State<Arc<Hub>>, request: Request) -> Result<Json<Value>, TokenError> {
    let (request, TokenQuestion { token, client }) = read_form(request).await?;
    let caller = clients::authenticate_backend(&hub, &request.headers, client).await?;
    if !caller.is_proven {
        return Err(TokenError::InvalidClient(
            "Introspection needs a client secret or the app's service token.",
        ));
    }
    Ok(answer(match RefreshToken::read(&hub.keys.master, &token) {
        Some(token) => describe_refresh(&hub, &caller.app, token).await?,
        None => describe(&hub, &caller.app, &token).await?,
    }))
}

#[derive(Deserialize, JsonSchema)]
pub struct Presented {
    token: Secret,
}

pub async fn validate(
    State(hub): State<Arc<Hub>>,
    service: Service,
    JsonBody(question): JsonBody<Presented>,
) -> OpResult<Json<Value>> {
    let app = apps::load(&mut hub.db.read(), &service.app_id).await?;
    Ok(answer(describe(&hub, &app, &question.token).await?))
}

fn answer(description: Option<Value>) -> Json<Value> {
    Json(merged([json!({ "active": description.is_some() })].into_iter().chain(description)))
}

/// Describes an access token or an API token. `None` unless it is live and for this app.
async fn describe(hub: &Hub, app: &App, token: &Secret) -> OpResult<Option<Value>> {
    if token.expose().starts_with(api_tokens::PREFIX) {
        return api_tokens::describe(&hub.access, app, token).await;
    }
    let Some(token) = AccessToken::read(hub, token.expose()).await?.ok().filter(|token| token.aud == app.id)
    else {
        return Ok(None);
    };
    let is_live = if token.is_for_the_client() {
        !token.has_expired(hub) && client_grant::is_live(&mut hub.db.read(), token.sid).await?
    } else {
        token.signed_in(hub).await?.is_ok_and(|now| token.ver == now.session.ver)
    };
    let token_type = if token.cnf.is_some() { "DPoP" } else { "Bearer" };
    Ok(is_live.then(|| merged([token.claims, json!({ "token_type": token_type })])))
}

/// The description has no audience and no permission, so a resource server cannot take it for an access
/// token's.
async fn describe_refresh(hub: &Hub, app: &App, token: RefreshToken) -> DbResult<Option<Value>> {
    let conn = &mut hub.db.read();
    let now = hub.now();
    let session = sessions::find(conn, token.session).await?.filter(|session| {
        session.app_id == app.id
            && session.end_reason.is_none()
            && token.generation >= session.generation
            && !session.has_idled_out(app, now)
            && !session.is_too_old(app, now)
    });
    let Some(session) = session else { return Ok(None) };
    let device = sessions::device_of(conn, &session).await?;
    Ok(session.gate(hub, conn, app, device.as_ref(), Purpose::NewToken).await?.ok().map(|_| {
        json!({
            "token_type": "refresh_token",
            "iss": hub.issuer,
            "sub": session.user_id,
            "client_id": app.id,
            "sid": session.id,
            "scope": session.scope.to_string(),
            "cnf": session.jkt.map(|jkt| json!({ "jkt": jkt })),
        })
    }))
}
