//! Routes for the audit log.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::access::reported_events;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::Query;
use crate::fronts::web::openapi::{Api, Download};
use crate::fronts::web::problem::Outcome;
use crate::fronts::web::token_callers::LogReader;
use crate::platform::audit::chain::{self, Signed};
use crate::platform::audit::export::{self, Format};
use crate::platform::audit::feed::{self, Reader};
use crate::platform::audit::list::{self, Filter, Line};
use crate::platform::paging::{Page, Paging};

pub fn api() -> Api {
    Api::default()
        .get("/admin/audit", "List audit entries", list)
        .get("/admin/audit/export", "Download audit entries as CSV or JSON Lines", export)
        .get("/admin/audit/feed", "Follow the sealed audit entries", feed::read)
        .get("/admin/audit/checkpoint", "Get a signed checkpoint, to keep somewhere else", checkpoint)
        .post(
            "/apps/{app}/events",
            "Write one of the app's own events to the audit log",
            reported_events::report,
        )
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
