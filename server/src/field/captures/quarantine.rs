//! Held captures, and a reviewer's decision on each.

use fieldpass_protocol::ids::{CaptureId, DeviceId, PlantId};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::receipt::HoldReason;
use fieldpass_protocol::words;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use super::Status;
use super::stored::{self, Shown, Stored};
use crate::base::db::{Conn, DbResult, Sql, sql};
use crate::base::text::Remark;
use crate::field::attachments::IfInfected;
use crate::fronts::hub::Hub;
use crate::fronts::web::openapi::Download;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::Event;
use crate::platform::authority::PlantAuthority;
use crate::platform::paging::{Page, Paging};

const AT_ONCE: usize = 1000;
const BASE: &str = "/api/v1/admin/quarantine";

/// Appends the conditions that keep a query to the captures that this reviewer may see.
fn within_reach(query: Sql, authority: &PlantAuthority) -> Sql {
    authority.limit_to_plants(query.push(" org_id = ").value(&authority.org), " AND plant_id")
}

fn one(authority: &PlantAuthority, id: CaptureId) -> Sql {
    within_reach(sql!("SELECT * FROM captures WHERE listed AND id = $1 AND", id), authority)
}

#[derive(Default, Deserialize, JsonSchema)]
pub struct Filter {
    pub device_id: Option<DeviceId>,
    pub plant: Option<PlantId>,
    pub reason: Option<HoldReason>,
    /// `held` unless given.
    pub status: Option<Status>,
}

/// In order of arrival.
pub async fn list(
    hub: &Hub,
    authority: &PlantAuthority,
    filter: &Filter,
    paging: &Paging,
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
            one(authority, id)
                .optional(conn)
                .await?
                .ok_or_else(|| Problem::new(Code::InvalidCursor, "after names no capture."))?,
        ),
        None => None,
    };
    let query = |select| {
        let query = within_reach(
            Sql::new(select).push(" FROM captures WHERE position IS NULL AND size > 0 AND"),
            authority,
        )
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
        items.push(capture.show(hub, conn, BASE).await?);
    }
    Ok(Page { items, next_cursor })
}

async fn undelivered(conn: &mut Conn, authority: &PlantAuthority, id: CaptureId) -> Outcome<Stored> {
    one(authority, id)
        .push(" AND position IS NULL AND size > 0")
        .optional(conn)
        .await?
        .ok_or_else(|| Problem::not_found("held capture"))
}

pub async fn show(hub: &Hub, authority: &PlantAuthority, id: CaptureId) -> Outcome<Shown> {
    let conn = &mut hub.db.read();
    undelivered(conn, authority, id).await?.show(hub, conn, BASE).await
}

pub async fn download(
    hub: &Hub,
    authority: &PlantAuthority,
    id: CaptureId,
    sha256: &str,
) -> Outcome<Download> {
    undelivered(&mut hub.db.read(), authority, id).await?.download(hub, sha256, IfInfected::Serve).await
}

/// Most first.
pub async fn counts(
    conn: &mut Conn,
    authority: &PlantAuthority,
    device: Option<DeviceId>,
) -> DbResult<Vec<(HoldReason, u64)>> {
    let query = within_reach(
        sql!(
            "SELECT reason, COUNT(*) FROM captures WHERE position IS NULL AND status = $1 AND",
            Status::Held
        ),
        authority,
    );
    query
        .filter(" AND device_id = ", &device)
        .push(" GROUP BY reason ORDER BY COUNT(*) DESC, reason")
        .all(conn)
        .await
}

words! {
    #[derive(JsonSchema)]
    pub enum Decision {
        Release = "release",
        Discard = "discard",
    }
}

/// All of them or none. The first decision stands: repeating it changes nothing, and the opposite one is refused.
pub async fn decide(
    hub: &Hub,
    authority: &PlantAuthority,
    ids: &[CaptureId],
    decision: Decision,
    reason: Option<Remark>,
) -> Outcome<Status> {
    if !(1..=AT_ONCE).contains(&ids.len()) {
        return Err(Problem::invalid(format!("Choose from 1 to {AT_ONCE} captures.")));
    }
    let (status, event) = match (decision, &reason) {
        (Decision::Release, _) => (Status::Delivered, Event::CaptureReleased),
        (Decision::Discard, Some(_)) => {
            authority.must_have_stepped_up().map(|()| (Status::Discarded, Event::CaptureDiscarded))?
        }
        (Decision::Discard, None) => return Err(Problem::invalid("Give a reason for discarding.")),
    };
    // Exclusive, so that two reviewers, or a reviewer and an upload, cannot lock each other's captures.
    let mut tx = hub.db.begin_exclusive().await?;
    for id in ids {
        let capture: Stored =
            one(authority, *id).optional(&mut tx).await?.ok_or_else(|| Problem::not_found("held capture"))?;
        match (capture.status, decision) {
            (Status::Held | Status::Incomplete, Decision::Release) => {
                super::deliver(&mut tx, &capture.app_id, *id, authority.now).await?
            }
            (Status::Held | Status::Incomplete, Decision::Discard) => {
                sql!(
                    "UPDATE captures SET status = $2, settled_at = $3 WHERE listed AND id = $1",
                    *id,
                    status,
                    authority.now
                )
                .run(&mut tx)
                .await?;
            }
            (settled, _) if settled == status => continue,
            (settled, _) => {
                return Err(Problem::conflict(format!("The capture {id} has been {settled} already.")));
            }
        }
        let details = json!({
            "capture_id": id, "held_for": capture.reason, "reason": reason, "before": { "status": capture.status }, "after": { "status": status },
        });
        authority
            .did(event)
            .user(capture.operator_id)
            .app(&capture.app_id)
            .device(capture.device_id)
            .details(details)
            .record(&mut tx)
            .await?;
    }
    tx.commit().await?;
    Ok(status)
}
