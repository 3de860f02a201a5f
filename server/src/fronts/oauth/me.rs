//! What a person's own access token can ask about them.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::request::Parts;
use fieldpass_protocol::ids::AppId;
use fieldpass_protocol::problem::Code;
use serde::Deserialize;
use serde_json::Value;

use crate::fronts::hub::Hub;
use crate::fronts::web::callers;
use crate::fronts::web::extract::Query;
use crate::platform::error::{OpError, OpResult};
use crate::sign_in::oauth::bearer::SignedIn;
use crate::sign_in::oauth::issue::{self, Entitlements};

pub async fn userinfo(State(hub): State<Arc<Hub>>, request: Parts) -> OpResult<Json<Value>> {
    let SignedIn { session, access, .. } = callers::authenticate(&hub, &request, None).await?;
    if !session.scope.openid() {
        return Err(OpError::new(Code::InsufficientScope, "This needs a token with the openid scope."));
    }
    Ok(Json(issue::profile(&access.user, &session.scope)))
}

#[derive(Deserialize)]
pub struct NamedApp {
    app: Option<AppId>,
}

/// The person's entitlements as they are now, even for a stale token. An app never learns a person's roles in
/// another app.
pub async fn entitlements(
    State(hub): State<Arc<Hub>>,
    Query(which): Query<NamedApp>,
    request: Parts,
) -> OpResult<Json<Entitlements>> {
    let SignedIn { app, access, .. } = callers::authenticate(&hub, &request, None).await?;
    if let Some(other) = which.app.filter(|asked| *asked != app.id) {
        return Err(OpError::new(
            Code::InsufficientPermissions,
            format!("This token is for {}, not {other}.", app.id),
        ));
    }
    Ok(Json(Entitlements::of(&access, &app)))
}
