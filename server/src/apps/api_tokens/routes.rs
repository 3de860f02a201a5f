//! Admin routes for API tokens.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;

use super::{ApiTokenId, Filter, NewApiToken, Shown};
use crate::access::authority::AppAuthority;
use crate::hub::Hub;
use crate::web::api::{Api, Created};
use crate::web::extract::{JsonBody, Path, Query, WithReason};
use crate::web::paging::{Page, Paging};
use crate::web::problem::Outcome;

pub fn api() -> Api {
    Api::default()
        .get("/admin/api-tokens", "List API tokens", list)
        .post("/admin/api-tokens", "Make an API token, which is shown once", create)
        .post("/admin/api-tokens/{id}/revoke", "Revoke an API token", revoke)
}

async fn list(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    paging: Paging,
    Query(filter): Query<Filter>,
) -> Outcome<Page<Shown>> {
    super::list(&mut hub.db.read(), &authority, &filter, &paging).await
}

async fn create(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    JsonBody(new): JsonBody<NewApiToken>,
) -> Outcome<Created<Shown>> {
    super::issue(&hub, &authority, new).await.map(Created)
}

async fn revoke(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path(id): Path<ApiTokenId>,
    JsonBody(WithReason { reason }): JsonBody<WithReason>,
) -> Outcome<Json<Shown>> {
    super::withdraw(&hub, &authority, id, reason.as_str()).await.map(Json)
}
