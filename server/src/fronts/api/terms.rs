//! Admin routes for legal terms.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use fieldpass_protocol::limits::KIB;

use crate::access::terms::{self, ListedTerms, NewTerms, TermsDocument, TermsKind, TermsVersion};
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{JsonBody, Path};
use crate::fronts::web::openapi::Api;
use crate::fronts::web::replies::Created;
use crate::platform::authority::ItAuthority;
use crate::platform::error::OpResult;
use crate::platform::paging::Page;

pub fn api() -> Api {
    Api::default()
        .get("/admin/terms", "List every version of the terms", list)
        .post("/admin/terms", "Publish the next version of one type of terms", add)
        .get("/admin/terms/{type}/{version}", "Read one version", show)
}

async fn list(State(hub): State<Arc<Hub>>, it: ItAuthority) -> OpResult<Page<ListedTerms>> {
    Ok(Page::whole(terms::list(&mut hub.db.read(), &it).await?))
}

async fn show(
    State(hub): State<Arc<Hub>>,
    it: ItAuthority,
    Path((kind, version)): Path<(TermsKind, u32)>,
) -> OpResult<Json<TermsDocument>> {
    terms::require(&mut hub.db.read(), &it, TermsVersion { kind, version }).await.map(Json)
}

async fn add(
    State(hub): State<Arc<Hub>>,
    it: ItAuthority,
    JsonBody(new): JsonBody<NewTerms, { 512 * KIB }>,
) -> OpResult<Created<TermsVersion>> {
    terms::add(&hub.db, &it, new).await.map(Created)
}
