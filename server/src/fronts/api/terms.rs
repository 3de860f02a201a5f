//! Admin routes for legal terms.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use fieldpass_protocol::limits::KIB;

use crate::access::terms::{self, Document, Listed, NewTerms, TermsKind, Version};
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{JsonBody, Path};
use crate::fronts::web::openapi::{Api, Created};
use crate::fronts::web::problem::Outcome;
use crate::platform::authority::It;
use crate::platform::paging::Page;

pub fn api() -> Api {
    Api::default()
        .get("/admin/terms", "List every version of the terms", list)
        .post("/admin/terms", "Publish the next version of one type of terms", add)
        .get("/admin/terms/{type}/{version}", "Read one version", show)
}

async fn list(State(hub): State<Arc<Hub>>, it: It) -> Outcome<Page<Listed>> {
    Ok(Page::whole(terms::list(&mut hub.db.read(), &it).await?))
}

async fn show(
    State(hub): State<Arc<Hub>>,
    it: It,
    Path((kind, version)): Path<(TermsKind, u32)>,
) -> Outcome<Json<Document>> {
    terms::require(&mut hub.db.read(), &it, Version { kind, version }).await.map(Json)
}

async fn add(
    State(hub): State<Arc<Hub>>,
    it: It,
    JsonBody(new): JsonBody<NewTerms, { 512 * KIB }>,
) -> Outcome<Created<Version>> {
    terms::add(&hub, &it, new).await.map(Created)
}
