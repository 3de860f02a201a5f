//! Admin routes for apps and their credentials.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post, put};
use fieldpass_protocol::ids::AppId;
use fieldpass_protocol::secret::Secret;
use serde::Serialize;
use serde_json::{Value, json};

use super::service_tokens::{self, ServiceToken, ServiceTokenId};
use super::{App, Rules, Saved};
use crate::access::authority::It;
use crate::db::sql;
use crate::hub::Hub;
use crate::journal::Revoked;
use crate::keys::jwt_key;
use crate::web::extract::{JsonBody, Path, WithReason};
use crate::web::paging::{Page, Paging};
use crate::web::problem::{Outcome, Problem};
use crate::web::router::Routes;

pub fn routes() -> Routes {
    Routes::new()
        .route("/api/v1/admin/apps", get(list))
        .route("/api/v1/admin/apps/{app}", put(save))
        .route("/api/v1/admin/apps/{app}/secret", post(replace_secret))
        .route("/api/v1/admin/apps/{app}/service-tokens", get(list_tokens).post(create_token))
        .route("/api/v1/admin/apps/{app}/service-tokens/{id}/revoke", post(revoke_token))
        .merge(super::api_tokens::routes())
}

#[derive(Serialize)]
struct Shown {
    id: AppId,
    rules: Rules,
    #[serde(skip_serializing_if = "Option::is_none")]
    client_secret: Option<Secret>,
}

async fn list(State(hub): State<Arc<Hub>>, it: It, paging: Paging) -> Outcome<Page<Shown>> {
    let query =
        sql!("SELECT * FROM apps WHERE org_id = $1", it.org).filter(" AND id > ", &paging.after::<AppId>()?);
    let apps: Vec<App> = paging.order(query, "id").all(&mut hub.db.read()).await?;
    let shown = apps.into_iter().map(|app| Shown { id: app.id, rules: app.rules.0, client_secret: None });
    Ok(paging.page(shown.collect(), |app| app.id.clone()))
}

async fn save(
    State(hub): State<Arc<Hub>>,
    it: It,
    Path(id): Path<AppId>,
    JsonBody(rules): JsonBody<Rules>,
) -> Outcome<(StatusCode, Json<Shown>)> {
    let rules = rules.checked(&hub.providers).map_err(|fault| Problem::invalid(format!("{fault}.")))?;
    // So that the key set has the app's kind of key before the app first reads it.
    jwt_key(&hub, rules.signing_alg).await?;
    let secret = Secret::generate();
    let mut tx = hub.db.begin_exclusive().await?;
    let (status, client_secret) = match super::save(&mut tx, &it, &id, &rules, &secret).await? {
        Saved::Created => (StatusCode::CREATED, rules.confidential.then_some(secret)),
        Saved::Updated => (StatusCode::OK, None),
    };
    tx.commit().await?;
    Ok((status, Json(Shown { id, rules, client_secret })))
}

async fn replace_secret(State(hub): State<Arc<Hub>>, it: It, Path(app): Path<AppId>) -> Outcome<Json<Value>> {
    let secret = super::replace_secret(&hub, &it, &app).await?;
    Ok(Json(json!({ "client_secret": secret })))
}

async fn list_tokens(
    State(hub): State<Arc<Hub>>,
    it: It,
    Path(app): Path<AppId>,
    paging: Paging,
) -> Outcome<Page<ServiceToken>> {
    let query = service_tokens::of_app(it.org, &app).filter(" AND id > ", &paging.after::<ServiceTokenId>()?);
    Ok(paging.page(paging.order(query, "id").all(&mut hub.db.read()).await?, |token: &ServiceToken| token.id))
}

async fn create_token(
    State(hub): State<Arc<Hub>>,
    it: It,
    Path(app): Path<AppId>,
) -> Outcome<(StatusCode, Json<Value>)> {
    let token = service_tokens::generate();
    let mut tx = hub.db.begin().await?;
    let id = service_tokens::create(&mut tx, &it, &app, &token).await?;
    tx.commit().await?;
    Ok((StatusCode::CREATED, Json(json!({ "id": id, "token": token }))))
}

async fn revoke_token(
    State(hub): State<Arc<Hub>>,
    it: It,
    Path((app, id)): Path<(AppId, ServiceTokenId)>,
    JsonBody(WithReason { reason }): JsonBody<WithReason>,
) -> Outcome<Json<ServiceToken>> {
    let mut tx = hub.db.begin_exclusive().await?;
    let token = service_tokens::of_app(it.org, &app).push(" AND id = ").value(&id).optional(&mut tx).await?;
    let mut token: ServiceToken = token.ok_or_else(|| Problem::not_found("service token"))?;
    if token.revoked_at.is_none() {
        service_tokens::revoke(&mut tx, &it, &app, id, reason.as_str()).await?;
        hub.journal.record(&[Revoked::ServiceToken(id)], it.now).await?;
        tx.commit().await?;
        token.revoked_at = Some(it.now);
    }
    Ok(Json(token))
}
