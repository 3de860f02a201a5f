//! An app's backend asks about a token: by RFC 7662, or in JSON.
//!
//! No proof is checked. An app that gets `cnf.jkt` back must check its own caller's (RFC 9449 section 6.2).

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequest, Request, State};
use axum::http::request::Parts;
use fieldpass_protocol::limits::MIB;
use fieldpass_protocol::secret::Secret;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::clients::{self, BodyCredentials};
use super::token::read_form_up_to;
use crate::access::apps::{self, App};
use crate::access::gate::Purpose;
use crate::access::tokens::api_tokens;
use crate::access::tokens::service_tokens::Service;
use crate::base::db::DbResult;
use crate::base::json_values::{self, merged};
use crate::fronts::hub::Hub;
use crate::fronts::web::body::{self, BODY_BYTES};
use crate::fronts::web::extract::{self, JsonBody};
use crate::fronts::web::openapi::{Input, OperationDocs};
use crate::platform::error::{OpError, OpResult};
use crate::sign_in::oauth::bearer::{AccessToken, Wanted};
use crate::sign_in::oauth::error::TokenError;
use crate::sign_in::oauth::refresh_token::RefreshToken;
use crate::sign_in::sessions;

/// The first release signed tokens of any size, at about 1 KiB for each plant. This has room for 10,000 plants.
const QUESTION_BYTES: usize = 16 * MIB;

/// A token's format says what kind it is, so `token_type_hint` is not read.
#[derive(Deserialize)]
pub struct TokenQuestion {
    pub token: Secret,
    #[serde(flatten)]
    pub client: BodyCredentials,
}

impl TokenQuestion {
    /// The body may be large only if the `Authorization` header proves who is asking.
    pub async fn read(hub: &Hub, request: Request) -> Result<(Parts, Self), TokenError> {
        let (head, body) = request.into_parts();
        let is_proven = !body::is_small(&body) && clients::header_proves_backend(hub, &head.headers).await?;
        let limit = if is_proven { QUESTION_BYTES } else { BODY_BYTES };
        Ok(read_form_up_to(Request::from_parts(head, body), limit).await?)
    }
}

pub async fn introspect(State(hub): State<Arc<Hub>>, request: Request) -> Result<Json<Value>, TokenError> {
    let (request, TokenQuestion { token, client }) = TokenQuestion::read(&hub, request).await?;
    let caller = clients::authenticate_backend(&hub, &request.headers, client).await?;
    if !caller.is_proven {
        return Err(TokenError::InvalidClient(
            "Introspection needs a client secret or the app's service token.",
        ));
    }
    Ok(answer(match RefreshToken::read(&hub.keys.master, &token) {
        Some(token) => describe_refresh(&hub, &caller.app, token).await?,
        None => describe(&hub, &caller.app, &token, Wanted::Plain).await?,
    }))
}

#[derive(Deserialize, JsonSchema)]
pub struct Presented {
    token: Secret,
    /// Give a compact token's roles, permissions and places packed in `access`. That keeps the answer small.
    #[serde(default, deserialize_with = "json_values::flag")]
    packed: bool,
}

impl<S: Sync> FromRequest<S> for Presented {
    type Rejection = OpError;

    async fn from_request(request: Request, _: &S) -> OpResult<Self> {
        extract::read_json(request, QUESTION_BYTES, json_values::parse_long_strings).await
    }
}

impl Input for Presented {
    fn describe(docs: &mut OperationDocs<'_>) {
        JsonBody::<Self>::describe(docs);
    }
}

pub async fn validate(
    State(hub): State<Arc<Hub>>,
    service: Service,
    question: Presented,
) -> OpResult<Json<Value>> {
    let wanted = if question.packed { Wanted::Packed } else { Wanted::Plain };
    let app = apps::load(&mut hub.db.read(), &service.app_id).await?;
    Ok(answer(describe(&hub, &app, &question.token, wanted).await?))
}

fn answer(description: Option<Value>) -> Json<Value> {
    Json(merged([json!({ "active": description.is_some() })].into_iter().chain(description)))
}

/// Describes an access token or an API token. `None` unless it is live and for this app.
async fn describe(hub: &Hub, app: &App, token: &Secret, wanted: Wanted) -> OpResult<Option<Value>> {
    if token.expose().starts_with(api_tokens::PREFIX) {
        return api_tokens::describe(&hub.access, app, token).await;
    }
    let Some(token) = AccessToken::read(hub, token.expose()).await?.ok().filter(|token| token.aud == app.id)
    else {
        return Ok(None);
    };
    let token_type = if token.cnf.is_some() { "DPoP" } else { "Bearer" };
    let claims = token.live_claims(hub, wanted).await?;
    Ok(claims.map(|claims| merged([claims.into(), json!({ "token_type": token_type })])))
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
