//! Admin routes for API tokens.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post};
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::Timestamp;
use serde::Serialize;

use super::{ApiToken, ApiTokenId, NewApiToken};
use crate::access::authority::It;
use crate::db::sql;
use crate::hub::Hub;
use crate::journal::Revoked;
use crate::web::extract::{JsonBody, Path, WithReason};
use crate::web::paging::{Page, Paging};
use crate::web::problem::{Outcome, Problem};
use crate::web::router::Routes;

pub fn routes() -> Routes {
    Routes::new()
        .route("/api/v1/admin/api-tokens", get(list).post(create))
        .route("/api/v1/admin/api-tokens/{id}/revoke", post(revoke))
}

#[derive(Serialize)]
struct Shown {
    #[serde(flatten)]
    stored: ApiToken,
    status: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    token: Option<Secret>,
}

fn show(stored: ApiToken, now: Timestamp) -> Shown {
    let status = match stored.revoked_at {
        Some(_) => "revoked",
        None if stored.expires_at <= now => "expired",
        None => "active",
    };
    Shown { stored, status, token: None }
}

async fn list(State(hub): State<Arc<Hub>>, it: It, paging: Paging) -> Outcome<Page<Shown>> {
    let query = sql!("SELECT * FROM api_tokens WHERE org_id = $1", it.org)
        .filter(" AND id > ", &paging.after::<ApiTokenId>()?);
    let tokens: Vec<ApiToken> = paging.order(query, "id").all(&mut hub.db.read()).await?;
    Ok(paging.page(tokens.into_iter().map(|token| show(token, it.now)).collect(), |shown| shown.stored.id))
}

async fn create(
    State(hub): State<Arc<Hub>>,
    it: It,
    JsonBody(new): JsonBody<NewApiToken>,
) -> Outcome<(StatusCode, Json<Shown>)> {
    let mut tx = hub.db.begin().await?;
    let (stored, secret) = super::create(&hub, &mut tx, &it, new).await?;
    tx.commit().await?;
    Ok((StatusCode::CREATED, Json(Shown { token: Some(secret), ..show(stored, it.now) })))
}

async fn revoke(
    State(hub): State<Arc<Hub>>,
    it: It,
    Path(id): Path<ApiTokenId>,
    JsonBody(WithReason { reason }): JsonBody<WithReason>,
) -> Outcome<Json<Shown>> {
    let mut tx = hub.db.begin_exclusive().await?;
    let token =
        sql!("SELECT * FROM api_tokens WHERE id = $1 AND org_id = $2", id, it.org).optional(&mut tx).await?;
    let mut token: ApiToken = token.ok_or_else(|| Problem::not_found("API token"))?;
    if token.revoked_at.is_none() {
        super::revoke(&mut tx, &it, &token, reason.as_str()).await?;
        hub.journal.record(&[Revoked::ApiToken(id)], it.now).await?;
        tx.commit().await?;
        token.revoked_at = Some(it.now);
    }
    Ok(Json(show(token, it.now)))
}
