//! Routes for an app's feed, and admin routes for held captures.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use fieldpass_protocol::ids::CaptureId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::text::Remark;
use crate::field::captures::quarantine::{self, Decision, Filter};
use crate::field::captures::stored::Shown;
use crate::field::captures::{Status, feed};
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{JsonBody, MaybeReason, Path, Query, WithReason};
use crate::fronts::web::openapi::{Api, Download};
use crate::fronts::web::problem::Outcome;
use crate::platform::authority::PlantAuthority;
use crate::platform::paging::{Page, Paging};

pub fn api() -> Api {
    Api::default()
        .get("/apps/{app}/captures", "Follow an app's delivered captures", feed::read)
        .get(
            "/apps/{app}/captures/{id}/attachments/{sha256}",
            "Download a delivered capture's attachment",
            feed::download,
        )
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
    Query(filter): Query<Filter>,
) -> Outcome<Page<Shown>> {
    quarantine::list(&hub, &authority, &filter, &paging).await
}

async fn show(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    Path(id): Path<CaptureId>,
) -> Outcome<Json<Shown>> {
    quarantine::show(&hub, &authority, id).await.map(Json)
}

#[derive(Serialize, JsonSchema)]
struct Decided {
    id: CaptureId,
    status: Status,
}

async fn release(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    Path(id): Path<CaptureId>,
    JsonBody(MaybeReason { reason }): JsonBody<MaybeReason>,
) -> Outcome<Json<Decided>> {
    Ok(Json(Decided {
        id,
        status: quarantine::decide(&hub, &authority, &[id], Decision::Release, reason).await?,
    }))
}

async fn discard(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    Path(id): Path<CaptureId>,
    JsonBody(WithReason { reason }): JsonBody<WithReason>,
) -> Outcome<Json<Decided>> {
    Ok(Json(Decided {
        id,
        status: quarantine::decide(&hub, &authority, &[id], Decision::Discard, Some(reason)).await?,
    }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Decisions {
    ids: Vec<CaptureId>,
    decision: Decision,
    /// Needed for a discard.
    reason: Option<Remark>,
}

async fn decide_many(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    JsonBody(asked): JsonBody<Decisions>,
) -> Outcome<Page<Decided>> {
    let status = quarantine::decide(&hub, &authority, &asked.ids, asked.decision, asked.reason).await?;
    Ok(Page::whole(asked.ids).map(|id| Decided { id, status }))
}

async fn download(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    Path((id, sha256)): Path<(CaptureId, String)>,
) -> Outcome<Download> {
    quarantine::download(&hub, &authority, id, &sha256).await
}
