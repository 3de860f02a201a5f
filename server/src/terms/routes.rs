//! Admin routes for legal terms.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use fieldpass_protocol::limits::KIB;

use super::{Document, Listed, NewTerms, TermsKind, Version};
use crate::access::authority::It;
use crate::hub::Hub;
use crate::web::api::{Api, Created};
use crate::web::extract::{JsonBody, Path};
use crate::web::paging::Page;
use crate::web::problem::Outcome;

pub fn api() -> Api {
    Api::default()
        .get("/admin/terms", "List every version of the terms", list)
        .post("/admin/terms", "Publish the next version of one type of terms", add)
        .get("/admin/terms/{type}/{version}", "Read one version", show)
}

async fn list(State(hub): State<Arc<Hub>>, it: It) -> Outcome<Page<Listed>> {
    Ok(Page::whole(super::list(&mut hub.db.read(), &it).await?))
}

async fn show(
    State(hub): State<Arc<Hub>>,
    it: It,
    Path((kind, version)): Path<(TermsKind, u32)>,
) -> Outcome<Json<Document>> {
    super::require(&mut hub.db.read(), &it, Version { kind, version }).await.map(Json)
}

async fn add(
    State(hub): State<Arc<Hub>>,
    it: It,
    JsonBody(new): JsonBody<NewTerms, { 512 * KIB }>,
) -> Outcome<Created<Version>> {
    super::add(&hub, &it, new).await.map(Created)
}
