//! Routes for the audit log.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::Deserialize;

use super::chain::{self, Signed};
use super::export::{self, Format};
use super::feed::{self, Reader};
use super::list::{self, Filter, Line};
use super::reported;
use crate::apps::api_tokens::LogReader;
use crate::hub::Hub;
use crate::web::api::{Api, Download};
use crate::web::extract::Query;
use crate::web::paging::{Page, Paging};
use crate::web::problem::Outcome;

pub fn api() -> Api {
    Api::default()
        .get("/admin/audit", "List audit entries", list)
        .get("/admin/audit/export", "Download audit entries as CSV or JSON Lines", export)
        .get("/admin/audit/feed", "Follow the sealed audit entries", feed::read)
        .get("/admin/audit/checkpoint", "Get a signed checkpoint, to keep somewhere else", checkpoint)
        .post("/apps/{app}/events", "Write one of the app's own events to the audit log", reported::report)
}

async fn list(
    State(hub): State<Arc<Hub>>,
    LogReader(auditor): LogReader,
    paging: Paging,
    Query(filter): Query<Filter>,
) -> Outcome<Page<Line>> {
    list::list(&mut hub.db.read(), &auditor, &filter, &paging).await
}

#[derive(Deserialize, JsonSchema)]
struct As {
    #[serde(default)]
    format: Format,
}

async fn export(
    State(hub): State<Arc<Hub>>,
    LogReader(auditor): LogReader,
    Query(filter): Query<Filter>,
    Query(As { format }): Query<As>,
) -> Outcome<Download> {
    export::export(hub, auditor, filter, format).await
}

async fn checkpoint(State(hub): State<Arc<Hub>>, reader: Reader) -> Outcome<Json<Signed>> {
    chain::fresh_checkpoint(&hub, &reader.auditor).await.map(Json)
}
