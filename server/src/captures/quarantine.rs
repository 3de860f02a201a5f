//! Held captures, and a reviewer's decision on each.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::Response;
use fieldpass_protocol::ids::{CaptureId, DeviceId, PlantId};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::receipt::HoldReason;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Status;
use super::stored::{self, Shown, Stored};
use crate::access::authority::PlantAuthority;
use crate::attachments::IfInfected;
use crate::audit::Event;
use crate::db::{Sql, sql};
use crate::hub::Hub;
use crate::text::Remark;
use crate::web::extract::{JsonBody, Path, Query, WithReason};
use crate::web::paging::{Page, Paging};
use crate::web::problem::{Outcome, Problem};

const BASE: &str = "/api/v1/admin/quarantine";

/// Appends the conditions that keep a query to the captures that this reviewer may see.
fn within_reach(query: Sql, authority: &PlantAuthority) -> Sql {
    authority.limit(query.push(" org_id = ").value(&authority.org), " AND plant_id")
}

fn one(authority: &PlantAuthority, id: CaptureId) -> Sql {
    within_reach(sql!("SELECT * FROM captures WHERE id = $1 AND", id), authority)
}

#[derive(Deserialize)]
pub struct Filter {
    device_id: Option<DeviceId>,
    plant: Option<PlantId>,
    reason: Option<HoldReason>,
    status: Option<Status>,
}

/// In order of arrival.
pub async fn list(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    paging: Paging,
    Query(filter): Query<Filter>,
) -> Outcome<Page<Shown>> {
    let status = filter.status.unwrap_or(Status::Held);
    if status == Status::Delivered {
        return Err(Problem::invalid(
            "status must be held, incomplete or discarded. Delivered captures are in the app's feed.",
        ));
    }
    let conn = &mut hub.db.snapshot().await?;
    let after: Option<Stored> = match paging.after()? {
        Some(id) => Some(
            one(&authority, id)
                .optional(conn)
                .await?
                .ok_or_else(|| Problem::new(Code::InvalidCursor, "after names no capture."))?,
        ),
        None => None,
    };
    let query = |select| {
        let query =
            within_reach(Sql::new(select).push(" FROM captures WHERE position IS NULL AND"), &authority)
                .push(" AND status = ")
                .value(&status)
                .filter(" AND device_id = ", &filter.device_id)
                .filter(" AND plant_id = ", &filter.plant)
                .filter(" AND reason = ", &filter.reason);
        let query = match &after {
            Some(last) => query
                .push(" AND (received_at, seq, id) > (")
                .value(&last.received_at)
                .and(&last.seq)
                .and(&last.id)
                .push(")"),
            None => query,
        };
        query.push(" ORDER BY received_at, seq, id")
    };
    let (captures, more) = stored::page(conn, paging.limit(), query).await?;
    let next_cursor = captures.last().filter(|_| more).map(|last| last.id.to_string());
    let mut items = Vec::with_capacity(captures.len());
    for capture in captures {
        items.push(capture.show(&hub, conn, BASE).await?);
    }
    Ok(Page { items, next_cursor })
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Release {
    reason: Option<Remark>,
}

pub async fn release(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    Path(id): Path<CaptureId>,
    JsonBody(Release { reason }): JsonBody<Release>,
) -> Outcome<Json<Value>> {
    decide(&hub, &authority, id, Status::Delivered, reason).await
}

pub async fn discard(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    Path(id): Path<CaptureId>,
    JsonBody(WithReason { reason }): JsonBody<WithReason>,
) -> Outcome<Json<Value>> {
    decide(&hub, &authority, id, Status::Discarded, Some(reason)).await
}

/// The first decision stands. Repeating it changes nothing, and the opposite one is refused.
async fn decide(
    hub: &Hub,
    authority: &PlantAuthority,
    id: CaptureId,
    decision: Status,
    reason: Option<Remark>,
) -> Outcome<Json<Value>> {
    let mut tx = hub.db.begin().await?;
    let lock = within_reach(sql!("UPDATE captures SET status = status WHERE id = $1 AND", id), authority)
        .push(" RETURNING *");
    let capture: Stored = lock.optional(&mut tx).await?.ok_or_else(|| Problem::not_found("held capture"))?;
    match capture.status {
        Status::Held | Status::Incomplete => {
            let event = if decision == Status::Delivered {
                super::deliver(&mut tx, &capture.app_id, id).await?;
                Event::CaptureReleased
            } else {
                sql!("UPDATE captures SET status = $2 WHERE id = $1", id, decision).run(&mut tx).await?;
                Event::CaptureDiscarded
            };
            let entry =
                authority.did(event).user(capture.operator_id).app(&capture.app_id).device(capture.device_id);
            entry
                .details(json!({ "capture_id": id, "held_for": capture.reason, "reason": reason }))
                .record(&mut tx)
                .await?;
            tx.commit().await?;
        }
        settled if settled == decision => {}
        settled => return Err(Problem::conflict(format!("This capture has been {settled} already."))),
    }
    Ok(Json(json!({ "id": id, "status": decision })))
}

pub async fn download(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    Path((id, sha256)): Path<(CaptureId, String)>,
) -> Outcome<Response> {
    let undelivered = one(&authority, id).push(" AND position IS NULL");
    let capture: Stored =
        undelivered.optional(&mut hub.db.read()).await?.ok_or_else(|| Problem::not_found("held capture"))?;
    capture.download(&hub, &sha256, IfInfected::Serve).await
}
