//! Admin routes for legal terms.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use fieldpass_protocol::limits::KIB;
use fieldpass_protocol::time::Timestamp;
use serde::Serialize;

use super::{Document, NewTerms, TermsKind, Version};
use crate::access::authority::It;
use crate::db::{record, sql};
use crate::hub::Hub;
use crate::web::extract::{JsonBody, Path};
use crate::web::paging::Page;
use crate::web::problem::{Outcome, Problem};
use crate::web::router::Routes;

pub fn routes() -> Routes {
    Routes::new()
        .route("/api/v1/admin/terms", get(list).post(add))
        .route("/api/v1/admin/terms/{kind}/{version}", get(show))
}

record! {
    #[derive(Serialize)]
    struct Listed {
        #[serde(rename = "type")]
        kind: TermsKind,
        version: u32,
        title: String,
        effective_at: Timestamp,
    }
}

async fn list(State(hub): State<Arc<Hub>>, it: It) -> Outcome<Page<Listed>> {
    let query = sql!(
        "SELECT kind, version, title, effective_at FROM terms WHERE org_id = $1 ORDER BY kind, version",
        it.org
    );
    Ok(Page { items: query.all(&mut hub.db.read()).await?, next_cursor: None })
}

async fn show(
    State(hub): State<Arc<Hub>>,
    it: It,
    Path((kind, version)): Path<(TermsKind, u32)>,
) -> Outcome<Json<Document>> {
    let document = super::document(&mut hub.db.read(), it.org, Version { kind, version }).await?;
    document.map(Json).ok_or_else(|| Problem::not_found("version of the terms"))
}

async fn add(
    State(hub): State<Arc<Hub>>,
    it: It,
    JsonBody(new): JsonBody<NewTerms, { 512 * KIB }>,
) -> Outcome<(StatusCode, Json<Version>)> {
    let mut tx = hub.db.begin_exclusive().await?;
    let published = super::publish(&mut tx, &it, new).await?;
    tx.commit().await?;
    Ok((StatusCode::CREATED, Json(published)))
}
