//! Admin routes for an app's delivered captures.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use fieldpass_protocol::ids::CaptureId;
use fieldpass_protocol::limits::PAYLOAD_BYTES;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::field::records::detail;
use crate::field::records::export::{self, ExportOptions};
use crate::field::records::list::{self, RecordView};
use crate::field::records::reviewing::{self, AmendmentReason, ReviewRequest};
use crate::field::records::selection::{RecordFilter, Selection};
use crate::fronts::hub::Hub;
use crate::fronts::web::body::BODY_BYTES;
use crate::fronts::web::extract::{JsonBody, Path, Query};
use crate::fronts::web::openapi::Api;
use crate::fronts::web::replies::{Created, Download};
use crate::platform::authority::PossibleReader;
use crate::platform::error::OpResult;
use crate::platform::paging::{Page, Paging};

pub fn api() -> Api {
    Api::default()
        .get("/admin/captures", "List records, newest first", list)
        .get("/admin/captures/export", "Export records, oldest first", export)
        .get("/admin/captures/{id}", "Read a version of a record", show)
        .get("/admin/captures/{id}/attachments/{sha256}", "Download a record's attachment", download)
        .post("/admin/captures/{id}/review", "Approve a record, or send it back to its operator", review)
        .post("/admin/captures/{id}/amend", "Correct a record under the caller's own name", amend)
}

async fn list(
    State(hub): State<Arc<Hub>>,
    admin: PossibleReader,
    paging: Paging,
    Query(filter): Query<RecordFilter>,
) -> OpResult<Page<RecordView>> {
    list::list(&hub, &Selection::all(&hub.field, &admin, &filter).await?, &paging).await
}

async fn export(
    State(hub): State<Arc<Hub>>,
    admin: PossibleReader,
    Query(filter): Query<RecordFilter>,
    Query(options): Query<ExportOptions>,
) -> OpResult<Download> {
    let selections = Selection::all(&hub.field, &admin, &filter).await?;
    export::start(hub.field.clone(), selections, options).await.map(Download::from)
}

async fn show(
    State(hub): State<Arc<Hub>>,
    admin: PossibleReader,
    Path(id): Path<CaptureId>,
) -> OpResult<Json<RecordView>> {
    detail::open(&hub.field, &admin, id).await?.view(&hub).await.map(Json)
}

async fn download(
    State(hub): State<Arc<Hub>>,
    admin: PossibleReader,
    Path((id, sha256)): Path<(CaptureId, String)>,
) -> OpResult<Download> {
    let capture = detail::open(&hub.field, &admin, id).await?.version.capture;
    capture.download(&hub.field, &sha256, capture.if_infected()).await.map(Download::from)
}

async fn review(
    State(hub): State<Arc<Hub>>,
    admin: PossibleReader,
    Path(id): Path<CaptureId>,
    JsonBody(request): JsonBody<ReviewRequest>,
) -> OpResult<Json<RecordView>> {
    reviewing::review(&hub, &detail::open(&hub.field, &admin, id).await?, &request).await?;
    show(State(hub), admin, Path(id)).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewVersion {
    /// The whole payload, as it should have been.
    payload: Box<RawValue>,
    reason: AmendmentReason,
}

async fn amend(
    State(hub): State<Arc<Hub>>,
    admin: PossibleReader,
    Path(id): Path<CaptureId>,
    JsonBody(new): JsonBody<NewVersion, { PAYLOAD_BYTES + BODY_BYTES }>,
) -> OpResult<Created<RecordView>> {
    let record = detail::open(&hub.field, &admin, id).await?;
    let id = reviewing::amend(&hub, &record, new.payload.get(), &new.reason).await?;
    detail::open(&hub.field, &admin, id).await?.view(&hub).await.map(Created)
}
