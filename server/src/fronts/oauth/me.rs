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
use crate::fronts::web::extract::Query;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::sign_in::oauth::bearer::{self, SignedIn};
use crate::sign_in::oauth::issue::{self, Entitlements};

pub async fn userinfo(State(hub): State<Arc<Hub>>, request: Parts) -> Outcome<Json<Value>> {
    let SignedIn { session, access, .. } = bearer::authenticate(&hub, &request, None).await?;
    if !session.scope.openid() {
        return Err(Problem::new(Code::InsufficientScope, "This needs a token with the openid scope."));
    }
    Ok(Json(issue::profile(&access.user, &session.scope)))
}

#[derive(Deserialize)]
pub struct Which {
    app: Option<AppId>,
}

/// As they are now, even for a stale token. An app never learns a person's roles in another.
pub async fn entitlements(
    State(hub): State<Arc<Hub>>,
    Query(which): Query<Which>,
    request: Parts,
) -> Outcome<Json<Entitlements>> {
    let SignedIn { app, access, .. } = bearer::authenticate(&hub, &request, None).await?;
    if let Some(other) = which.app.filter(|asked| *asked != app.id) {
        return Err(Problem::new(
            Code::InsufficientPermissions,
            format!("This token is for {}, not {other}.", app.id),
        ));
    }
    Ok(Json(Entitlements::of(&access, &app)))
}
