//! Routes for an app's feeds, and admin routes for held captures.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use fieldpass_protocol::ids::{AppId, CaptureId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::access::tokens::service_tokens::Service;
use crate::base::text::Remark;
use crate::field::captures::quarantine::{self, HeldCapture, QuarantineFilter, ReviewDecision};
use crate::field::captures::stored::CaptureView;
use crate::field::captures::{CaptureStatus, feed};
use crate::field::events::{self, AppEvent};
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{JsonBody, MaybeReason, Path, Query, WithReason};
use crate::fronts::web::openapi::Api;
use crate::fronts::web::replies::Download;
use crate::platform::authority::PlantAuthority;
use crate::platform::error::OpResult;
use crate::platform::paging::{FeedWait, Page, Paging};

pub fn api() -> Api {
    Api::default()
        .get("/apps/{app}/captures", "Follow an app's delivered captures", follow)
        .get(
            "/apps/{app}/captures/{id}/attachments/{sha256}",
            "Download a delivered capture's attachment",
            download_delivered,
        )
        .get("/apps/{app}/capture-events", "Follow what befalls captures after their delivery", follow_events)
        .get("/admin/quarantine", "List held captures, in order of arrival", list)
        .post(
            "/admin/quarantine/decisions",
            "Release or discard up to 1,000 captures, all or none",
            decide_many,
        )
        .get("/admin/quarantine/{id}", "Read a held capture", show)
        .post("/admin/quarantine/{id}/release", "Deliver a held capture to its app", release)
        .post("/admin/quarantine/{id}/discard", "Keep a held capture from its app for good", discard)
        .get("/admin/quarantine/{id}/attachments/{sha256}", "Download a held capture's attachment", download)
}

async fn list(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    paging: Paging,
    Query(filter): Query<QuarantineFilter>,
) -> OpResult<Page<HeldCapture>> {
    quarantine::list(&hub, &authority, &filter, &paging).await
}

async fn show(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    Path(id): Path<CaptureId>,
) -> OpResult<Json<HeldCapture>> {
    quarantine::show(&hub, &authority, id).await.map(Json)
}

#[derive(Serialize, JsonSchema)]
struct Decided {
    id: CaptureId,
    status: CaptureStatus,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<&'static str>,
}

impl Decided {
    fn about(id: CaptureId, all: &quarantine::Decided) -> Self {
        let warning = all.without_files.contains(&id).then_some(quarantine::RELEASED_WITHOUT_FILES);
        Self { id, status: all.status, warnings: warning.into_iter().collect() }
    }
}

async fn release(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    Path(id): Path<CaptureId>,
    JsonBody(MaybeReason { reason }): JsonBody<MaybeReason>,
) -> OpResult<Json<Decided>> {
    let decided = quarantine::decide(&hub.db, &authority, &[id], ReviewDecision::Release, reason).await?;
    Ok(Json(Decided::about(id, &decided)))
}

async fn discard(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    Path(id): Path<CaptureId>,
    JsonBody(WithReason { reason }): JsonBody<WithReason>,
) -> OpResult<Json<Decided>> {
    let decided =
        quarantine::decide(&hub.db, &authority, &[id], ReviewDecision::Discard, Some(reason)).await?;
    Ok(Json(Decided::about(id, &decided)))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Decisions {
    ids: Vec<CaptureId>,
    decision: ReviewDecision,
    /// Needed for a discard.
    reason: Option<Remark>,
}

async fn decide_many(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    JsonBody(asked): JsonBody<Decisions>,
) -> OpResult<Page<Decided>> {
    let decided = quarantine::decide(&hub.db, &authority, &asked.ids, asked.decision, asked.reason).await?;
    Ok(Page::whole(asked.ids).map(|id| Decided::about(id, &decided)))
}

async fn download(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    Path((id, sha256)): Path<(CaptureId, String)>,
) -> OpResult<Download> {
    quarantine::download(&hub.field, &authority, id, &sha256).await.map(Download::from)
}

async fn follow(
    State(hub): State<Arc<Hub>>,
    service: Service,
    Path(app): Path<AppId>,
    paging: Paging,
    Query(wait): Query<FeedWait>,
) -> OpResult<Page<CaptureView>> {
    service.must_be(&app)?;
    feed::read(&hub, &service, &paging, &wait).await
}

async fn follow_events(
    State(hub): State<Arc<Hub>>,
    service: Service,
    Path(app): Path<AppId>,
    paging: Paging,
    Query(wait): Query<FeedWait>,
) -> OpResult<Page<AppEvent>> {
    service.must_be(&app)?;
    events::read(&hub, &service, &paging, &wait).await
}

async fn download_delivered(
    State(hub): State<Arc<Hub>>,
    service: Service,
    Path((app, id, sha256)): Path<(AppId, CaptureId, String)>,
) -> OpResult<Download> {
    service.must_be(&app)?;
    feed::download(&hub.field, &service, id, &sha256).await.map(Download::from)
}
