//! Admin routes for API tokens.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;

use crate::access::tokens::api_tokens::{self, Agreement, ApiTokenId, Filter, Shown};
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{JsonBody, Path, Query, WithReason};
use crate::fronts::web::openapi::{Api, Created};
use crate::fronts::web::problem::Outcome;
use crate::platform::authority::AppAuthority;
use crate::platform::paging::{Page, Paging};
use crate::workflows;
use crate::workflows::api_tokens::NewApiToken;

pub fn api() -> Api {
    Api::default()
        .get("/admin/api-tokens", "List API tokens", list)
        .post("/admin/api-tokens", "Ask for an API token. Unless it is pending, this shows it, once", create)
        .get("/admin/api-tokens/{id}", "Read an API token's status and usage", show)
        .post("/admin/api-tokens/{id}/agreement", "Record an external system's data-sharing agreement", agree)
        .post("/admin/api-tokens/{id}/collect", "Collect your approved token, which is shown once", collect)
        .post("/admin/api-tokens/{id}/resume", "End a token's suspension", resume)
        .post("/admin/api-tokens/{id}/revoke", "Revoke an API token", revoke)
}

async fn list(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    paging: Paging,
    Query(filter): Query<Filter>,
) -> Outcome<Page<Shown>> {
    api_tokens::list(&hub, &authority, &filter, &paging).await
}

async fn create(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    JsonBody(new): JsonBody<NewApiToken>,
) -> Outcome<Created<Shown>> {
    workflows::api_tokens::issue(&hub, &authority, new).await.map(Created)
}

async fn revoke(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path(id): Path<ApiTokenId>,
    JsonBody(WithReason { reason }): JsonBody<WithReason>,
) -> Outcome<Json<Shown>> {
    api_tokens::withdraw(&hub, &authority, id, reason.as_str()).await.map(Json)
}

async fn show(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path(id): Path<ApiTokenId>,
) -> Outcome<Json<Shown>> {
    hub.meter.save(&hub).await;
    api_tokens::one(&mut hub.db.read(), &authority, id).await.map(Json)
}

async fn agree(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path(id): Path<ApiTokenId>,
    JsonBody(agreement): JsonBody<Agreement>,
) -> Outcome<Json<Shown>> {
    workflows::api_tokens::record_agreement(&hub, &authority, id, agreement).await.map(Json)
}

async fn collect(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path(id): Path<ApiTokenId>,
) -> Outcome<Json<Shown>> {
    workflows::api_tokens::collect(&hub, &authority, id).await.map(Json)
}

async fn resume(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path(id): Path<ApiTokenId>,
) -> Outcome<Json<Shown>> {
    workflows::api_tokens::resume(&hub, &authority, id).await.map(Json)
}
