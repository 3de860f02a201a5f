//! Admin routes for API tokens.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;

use crate::access::tokens::api_tokens::{self, Agreement, ApiTokenFilter, ApiTokenView};
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{JsonBody, Path, Query, WithReason};
use crate::fronts::web::openapi::Api;
use crate::fronts::web::replies::Created;
use crate::platform::authority::AppAuthority;
use crate::platform::error::OpResult;
use crate::platform::ids::ApiTokenId;
use crate::platform::paging::{Page, Paging};
use crate::workflows::api_tokens::issuing::{self, NewApiToken};
use crate::workflows::api_tokens::revoking;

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
    Query(filter): Query<ApiTokenFilter>,
) -> OpResult<Page<ApiTokenView>> {
    api_tokens::list(&hub.access, &authority, &filter, &paging).await
}

async fn create(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    JsonBody(new): JsonBody<NewApiToken>,
) -> OpResult<Created<ApiTokenView>> {
    issuing::issue(&hub.access, &authority, new).await.map(Created)
}

async fn revoke(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path(id): Path<ApiTokenId>,
    JsonBody(WithReason { reason }): JsonBody<WithReason>,
) -> OpResult<Json<ApiTokenView>> {
    revoking::withdraw(&hub, &authority, id, reason.as_str()).await.map(Json)
}

async fn show(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path(id): Path<ApiTokenId>,
) -> OpResult<Json<ApiTokenView>> {
    hub.access.meter.save(&hub.db).await;
    api_tokens::one(&mut hub.db.read(), &authority, id).await.map(Json)
}

async fn agree(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path(id): Path<ApiTokenId>,
    JsonBody(agreement): JsonBody<Agreement>,
) -> OpResult<Json<ApiTokenView>> {
    issuing::record_agreement(&hub, &authority, id, agreement).await.map(Json)
}

async fn collect(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path(id): Path<ApiTokenId>,
) -> OpResult<Json<ApiTokenView>> {
    issuing::collect(&hub.access, &authority, id).await.map(Json)
}

async fn resume(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path(id): Path<ApiTokenId>,
) -> OpResult<Json<ApiTokenView>> {
    issuing::resume(&hub.db, &authority, id).await.map(Json)
}
