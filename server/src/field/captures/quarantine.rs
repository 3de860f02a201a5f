//! Held captures, and a reviewer's decision on each.

use fieldpass_protocol::ids::{CaptureId, DeviceId, PlantId, UserId};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::receipt::HoldReason;
use fieldpass_protocol::review::ReviewState;
use fieldpass_protocol::words;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::CaptureStatus;
use super::reviews::{self, NewReview, Review};
use super::stored::{self, CapturePage, CaptureView, StoredCapture};
use crate::access::apps;
use crate::base::db::{Conn, Db, DbResult, Sql, sql};
use crate::base::text::Remark;
use crate::field::attachments::IfInfected;
use crate::field::attachments::download::OpenAttachment;
use crate::field::state::FieldState;
use crate::platform::audit::Event;
use crate::platform::authority::PlantAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::paging::{Page, Paging};
use crate::platform::state::Platform;

pub(super) const MAX_DECISIONS: usize = 1000;
const BASE: &str = "/api/v1/admin/quarantine";

/// Appends the conditions that keep a query to the captures that this reviewer may see.
fn visible_to(query: Sql, authority: &PlantAuthority) -> Sql {
    authority.limit_to_plants(query.push(" org_id = ").value(&authority.org), " AND plant_id")
}

fn select_one(authority: &PlantAuthority, id: CaptureId) -> Sql {
    visible_to(sql!("SELECT * FROM captures WHERE listed AND id = $1 AND", id), authority)
}

#[derive(Default, Deserialize, JsonSchema)]
pub struct QuarantineFilter {
    pub device_id: Option<DeviceId>,
    pub plant: Option<PlantId>,
    pub operator_id: Option<UserId>,
    pub reason: Option<HoldReason>,
    /// `held` unless given.
    pub status: Option<CaptureStatus>,
}

#[derive(Serialize, JsonSchema)]
pub struct HeldCapture {
    #[serde(flatten)]
    pub capture: CaptureView,
    /// Who discarded it, and why.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub review: Option<Review>,
}

impl HeldCapture {
    async fn of(platform: &Platform, conn: &mut Conn, stored: &StoredCapture) -> OpResult<Self> {
        let review = reviews::discard_of(conn, stored).await?;
        Ok(Self { capture: stored.show(&platform.issuer, conn, BASE).await?, review })
    }
}

/// In order of arrival.
pub async fn list(
    platform: &Platform,
    authority: &PlantAuthority,
    filter: &QuarantineFilter,
    paging: &Paging,
) -> OpResult<Page<HeldCapture>> {
    let conn = &mut platform.db.snapshot().await?;
    let page = page(conn, authority, filter, paging).await?;
    let mut items = Vec::with_capacity(page.items.len());
    for capture in &page.items {
        items.push(HeldCapture::of(platform, conn, capture).await?);
    }
    Ok(Page { items, next_cursor: page.next_cursor })
}

/// `conn` should be a snapshot.
pub async fn page(
    conn: &mut Conn,
    authority: &PlantAuthority,
    filter: &QuarantineFilter,
    paging: &Paging,
) -> OpResult<Page<StoredCapture>> {
    let status = filter.status.unwrap_or(CaptureStatus::Held);
    if status == CaptureStatus::Delivered {
        return Err(OpError::invalid(
            "status must be held, incomplete or discarded. Delivered captures are in the app's feed.",
        ));
    }
    let after: Option<StoredCapture> = match paging.after()? {
        Some(id) => Some(
            select_one(authority, id)
                .optional(conn)
                .await?
                .ok_or_else(|| OpError::new(Code::InvalidCursor, "after names no capture."))?,
        ),
        None => None,
    };
    let query = |select| {
        let query = visible_to(
            Sql::new(select).push(" FROM captures WHERE position IS NULL AND size > 0 AND"),
            authority,
        )
        .push(" AND status = ")
        .value(&status)
        .filter(" AND device_id = ", &filter.device_id)
        .filter(" AND plant_id = ", &filter.plant)
        .filter(" AND operator_id = ", &filter.operator_id)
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
    let CapturePage { captures, has_more } = stored::page(conn, paging.limit(), query).await?;
    let next_cursor = captures.last().filter(|_| has_more).map(|last| last.id.to_string());
    Ok(Page { items: captures, next_cursor })
}

pub async fn undelivered(
    conn: &mut Conn,
    authority: &PlantAuthority,
    id: CaptureId,
) -> OpResult<StoredCapture> {
    select_one(authority, id)
        .push(" AND position IS NULL AND size > 0")
        .optional(conn)
        .await?
        .ok_or_else(|| OpError::not_found("held capture"))
}

pub async fn show(platform: &Platform, authority: &PlantAuthority, id: CaptureId) -> OpResult<HeldCapture> {
    let conn = &mut platform.db.read();
    let capture = undelivered(conn, authority, id).await?;
    HeldCapture::of(platform, conn, &capture).await
}

pub async fn download(
    state: &FieldState,
    authority: &PlantAuthority,
    id: CaptureId,
    sha256: &str,
) -> OpResult<OpenAttachment> {
    undelivered(&mut state.db.read(), authority, id).await?.download(state, sha256, IfInfected::Serve).await
}

/// The number of held captures for each reason, largest first. The filter's own reason and status are ignored.
pub async fn counts(
    conn: &mut Conn,
    authority: &PlantAuthority,
    filter: &QuarantineFilter,
) -> DbResult<Vec<(HoldReason, u64)>> {
    let query = visible_to(
        sql!(
            "SELECT reason, COUNT(*) FROM captures WHERE position IS NULL AND size > 0 AND status = $1 AND",
            CaptureStatus::Held
        ),
        authority,
    );
    query
        .filter(" AND device_id = ", &filter.device_id)
        .filter(" AND plant_id = ", &filter.plant)
        .filter(" AND operator_id = ", &filter.operator_id)
        .push(" GROUP BY reason ORDER BY COUNT(*) DESC, reason")
        .all(conn)
        .await
}

words! {
    #[derive(JsonSchema)]
    #[schemars(rename = "Decision")]
    pub enum ReviewDecision {
        Release = "release",
        Discard = "discard",
    }
}

pub struct Decided {
    pub status: CaptureStatus,
    /// The captures that were released while a file was still to come.
    pub without_files: Vec<CaptureId>,
}

/// What a reviewer is told about each of those.
pub const RELEASED_WITHOUT_FILES: &str =
    "The app gets it without the files that are still to come. It is told if one arrives.";

/// Applies the decision to all of the captures, or to none. The first decision on a capture is final:
/// repeating it changes nothing, and the opposite one is refused.
pub async fn decide(
    db: &Db,
    authority: &PlantAuthority,
    ids: &[CaptureId],
    decision: ReviewDecision,
    reason: Option<Remark>,
) -> OpResult<Decided> {
    if !(1..=MAX_DECISIONS).contains(&ids.len()) {
        return Err(OpError::invalid(format!("Choose from 1 to {MAX_DECISIONS} captures.")));
    }
    let (status, state, event) = match (decision, &reason) {
        (ReviewDecision::Release, _) => {
            (CaptureStatus::Delivered, ReviewState::Released, Event::CaptureReleased)
        }
        (ReviewDecision::Discard, Some(_)) => {
            authority.must_have_stepped_up()?;
            (CaptureStatus::Discarded, ReviewState::Discarded, Event::CaptureDiscarded)
        }
        (ReviewDecision::Discard, None) => return Err(OpError::invalid("Give a reason for discarding.")),
    };
    // No other writer runs meanwhile. Otherwise two reviewers, or a reviewer and an upload, could deadlock on
    // each other's captures.
    let mut tx = db.begin_exclusive_in(authority.org).await?;
    let mut without_files = Vec::new();
    for id in ids {
        let capture: StoredCapture = select_one(authority, *id)
            .optional(&mut tx)
            .await?
            .ok_or_else(|| OpError::not_found("held capture"))?;
        match (capture.status, decision) {
            (CaptureStatus::Held | CaptureStatus::Incomplete, ReviewDecision::Release) => {
                if capture.amendment().is_some() && !apps::load(&mut tx, &capture.app_id).await?.amendments {
                    return Err(OpError::conflict(format!(
                        "The capture {id} is a correction, and its app takes none. The app's admin can turn them on."
                    )));
                }
                super::deliver(&mut tx, &capture.app_id, *id, authority.now).await?;
                without_files.extend((capture.missing > 0).then_some(*id));
            }
            (CaptureStatus::Held | CaptureStatus::Incomplete, ReviewDecision::Discard) => {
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
                return Err(OpError::conflict(format!("The capture {id} has been {settled} already.")));
            }
        }
        reviews::add(
            &mut tx,
            authority,
            &capture,
            NewReview { state, comment: reason.as_ref(), corrected: None },
        )
        .await?;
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
    Ok(Decided { status, without_files })
}
