//! Routes for the audit log.

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequestParts, State};
use axum::http::request::Parts;
use fieldpass_protocol::ids::AppId;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::access::reported_events::{self, Recorded, ReportedEvent};
use crate::access::tokens::api_tokens;
use crate::access::tokens::service_tokens::Service;
use crate::base::db::Topic;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{JsonBody, Path, Query, authorization};
use crate::fronts::web::openapi::{Api, Input, OperationDocs};
use crate::fronts::web::replies::{Created, Download};
use crate::fronts::web::token_callers::{self, LogReader};
use crate::platform::audit::chain::{self, SignedCheckpoint};
use crate::platform::audit::export::{self, Format};
use crate::platform::audit::feed::AuditFeed;
use crate::platform::audit::list::{self, AuditEntry, AuditFilter};
use crate::platform::authority::{Admin, Auditor};
use crate::platform::error::{OpError, OpResult};
use crate::platform::hub_roles::READ_AUDIT;
use crate::platform::origin::Origin;
use crate::platform::paging::{FeedWait, Page, Paging};
use crate::sign_in::oauth::bearer::AccessToken;

pub fn api() -> Api {
    Api::default()
        .get("/admin/audit", "List audit entries", list)
        .get("/admin/audit/export", "Download audit entries as CSV or JSON Lines", export)
        .get("/admin/audit/feed", "Follow the sealed audit entries", follow)
        .get("/admin/audit/checkpoint", "Get a signed checkpoint, to keep somewhere else", checkpoint)
        .post("/apps/{app}/events", "Write one of the app's own events to the audit log", report)
}

async fn list(
    State(hub): State<Arc<Hub>>,
    LogReader(auditor): LogReader,
    paging: Paging,
    Query(filter): Query<AuditFilter>,
) -> OpResult<Page<AuditEntry>> {
    list::list(&mut hub.db.read(), &auditor, &filter, &paging).await
}

#[derive(Deserialize, JsonSchema)]
struct ExportFormat {
    #[serde(default)]
    format: Format,
}

async fn export(
    State(hub): State<Arc<Hub>>,
    LogReader(auditor): LogReader,
    Query(filter): Query<AuditFilter>,
    Query(ExportFormat { format }): Query<ExportFormat>,
) -> OpResult<Download> {
    export::export(&hub.db, auditor, filter, format).await.map(Download::from)
}

async fn checkpoint(State(hub): State<Arc<Hub>>, reader: FeedReader) -> OpResult<Json<SignedCheckpoint>> {
    chain::fresh_checkpoint(&hub.sealer, &reader.auditor).await.map(Json)
}

/// An auditor, or an API token for the console that reads as its owner.
pub struct FeedReader {
    pub auditor: Auditor,
    token: String,
}

impl FeedReader {
    async fn must_still_read(&self, hub: &Hub) -> OpResult<()> {
        let access = match self.token.starts_with(api_tokens::PREFIX) {
            true => token_callers::owner_with(hub, &self.token, &[READ_AUDIT]).await?.owner,
            false => AccessToken::read(hub, &self.token).await??.signed_in(hub).await??.access,
        };
        Admin::new(&access, Origin::default(), hub.now()).to::<Auditor>().map(drop)
    }
}

impl FromRequestParts<Arc<Hub>> for FeedReader {
    type Rejection = OpError;

    async fn from_request_parts(parts: &mut Parts, hub: &Arc<Hub>) -> OpResult<Self> {
        let token = authorization(&parts.headers).map(|(_, token)| token.to_owned()).unwrap_or_default();
        Ok(Self { auditor: LogReader::from_request_parts(parts, hub).await?.0, token })
    }
}

impl Input for FeedReader {
    fn describe(docs: &mut OperationDocs<'_>) {
        LogReader::describe(docs);
    }
}

async fn follow(
    State(hub): State<Arc<Hub>>,
    reader: FeedReader,
    paging: Paging,
    Query(wait): Query<FeedWait>,
) -> OpResult<Page<AuditEntry>> {
    let mut wait = hub.waits.until(wait.deadline(), vec![Topic::audit()]);
    let conn = &mut hub.db.read();
    let feed = AuditFeed::open(conn, &reader.auditor, &paging).await?;
    chain::seal(&hub.sealer).await?;
    loop {
        let page = feed.read(conn).await?;
        if !page.items.is_empty() || !wait.should_look_again().await? {
            return Ok(page);
        }
        // The reader may have lost their role during the wait.
        reader.must_still_read(&hub).await?;
    }
}

async fn report(
    State(hub): State<Arc<Hub>>,
    service: Service,
    origin: Origin,
    Path(app): Path<AppId>,
    JsonBody(report): JsonBody<ReportedEvent>,
) -> OpResult<Created<Recorded>> {
    service.must_be(&app)?;
    reported_events::record(&hub, &service, origin, report).await.map(Created)
}
