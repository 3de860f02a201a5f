//! Captures once the hub has them: the app's feed, and quarantine.
//!
//! ```text
//! incomplete ---> delivered
//!     |              ^
//!     +---> held ----+--> discarded
//! ```
//!
//! Only a reviewer moves a capture out of `held`. Only [`retention`] erases anything.

pub mod amendments;
pub mod by_reviewers;
pub mod feed;
pub mod judge;
pub mod lookup;
pub mod quarantine;
pub mod retention;
pub mod reviews;
pub mod stored;
pub mod transferred;

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, CaptureId, DeviceId, UserId};
use fieldpass_protocol::lease::Lease;
use fieldpass_protocol::receipt::{HoldReason, Outcome, Review};
use fieldpass_protocol::time::{DAY, Timestamp};
use fieldpass_protocol::words;
use schemars::JsonSchema;
use serde_json::json;

use crate::access::apps;
use crate::access::change_tracker::gaps::LeaseIssue;
use crate::base::db::{Conn, DbResult, Json, Topic, Tx, record, sql, word_column};
use crate::directory::devices::Device;
use crate::field::alerts;
use crate::field::attachments::FileStatus;
use crate::field::events::{self, EventType, Feed};
use crate::platform::audit::{Actor, Event};
use crate::platform::state::Platform;

words! {
    #[derive(JsonSchema)]
    #[schemars(rename = "CaptureStatus")]
    pub enum CaptureStatus {
        /// It waits for an attachment.
        Incomplete = "incomplete",
        Delivered = "delivered",
        Held = "held",
        Discarded = "discarded",
    }
}
word_column!(CaptureStatus);

impl CaptureStatus {
    /// The status of a capture that no reviewer has decided on.
    pub fn of(held: Option<HoldReason>, lacks_attachments: bool) -> Self {
        match held {
            Some(_) => Self::Held,
            None if lacks_attachments => Self::Incomplete,
            None => Self::Delivered,
        }
    }

    pub fn outcome(self, held: Option<HoldReason>, incomplete: bool) -> Outcome {
        let review = match self {
            Self::Discarded => Some(Review::Discarded),
            Self::Delivered if held.is_some() => Some(Review::Released),
            _ => None,
        };
        Outcome { held, review, incomplete }
    }
}

/// Reserves positions in the app's feed. Other deliveries to the app then wait until this transaction
/// commits.
pub async fn take_feed_positions(tx: &mut Tx, app: &AppId, count: usize) -> DbResult<Range<i64>> {
    if count == 0 {
        return Ok(0..0);
    }
    tx.announce(Topic::captures(app));
    tx.must_hold_access()?;
    let first = tx.take_positions(&Feed::Captures.counter(app), count as i64).await?;
    Ok(first..first + count as i64)
}

async fn deliver(tx: &mut Tx, app: &AppId, id: CaptureId, now: Timestamp) -> DbResult<()> {
    let position = take_feed_positions(tx, app, 1).await?.start;
    sql!(
        "UPDATE captures SET status = $2, position = $3, settled_at = $4 WHERE listed AND id = $1",
        id,
        CaptureStatus::Delivered,
        position,
        now
    )
    .run(tx)
    .await
    .map(drop)
}

pub async fn count_arrivals(tx: &mut Tx, device: &Device, count: usize, now: Timestamp) -> DbResult<()> {
    sql!(
        "INSERT INTO capture_days (org_id, day, plant_id, captures) VALUES ($1, $2, $3, $4)
         ON CONFLICT (org_id, day, plant_id) DO UPDATE SET captures = capture_days.captures + $4",
        device.org_id,
        now.rounded_down(DAY),
        device.plant_id,
        count as u64
    )
    .run(tx)
    .await
    .map(drop)
}

pub async fn count_incomplete(conn: &mut Conn, devices: &[DeviceId]) -> DbResult<HashMap<DeviceId, u64>> {
    let counts = sql!(
        "SELECT device_id, COUNT(*) FROM captures WHERE position IS NULL AND status = $1 AND device_id",
        CaptureStatus::Incomplete
    );
    Ok(counts.within(devices).push(" GROUP BY device_id").all(conn).await?.into_iter().collect())
}

/// `counts` is by operator and reason, so that each person's audit trail has their own work.
pub async fn record_held(
    tx: &mut Tx,
    actor: &Actor,
    device: DeviceId,
    app: &AppId,
    counts: &BTreeMap<(Option<UserId>, HoldReason), usize>,
) -> DbResult<()> {
    if !counts.is_empty() {
        alerts::raise_for_held_work(tx, device, actor.now).await?;
    }
    for ((operator, reason), count) in counts {
        actor
            .did(Event::CapturesHeld)
            .user(*operator)
            .app(app)
            .device(device)
            .details(json!({ "reason": reason, "count": count }))
            .record(tx)
            .await?;
    }
    Ok(())
}

pub enum CaptureSet {
    Device(DeviceId),
    Operator(UserId),
    Capture(CaptureId),
}

/// Holds for review the captures that still wait for attachments, since those files may never come.
pub async fn hold_incomplete(
    tx: &mut Tx,
    actor: &Actor,
    set: CaptureSet,
    reason: HoldReason,
) -> DbResult<()> {
    let update = sql!(
        "UPDATE captures SET status = $1, reason = $2 WHERE position IS NULL AND status = $3",
        CaptureStatus::Held,
        reason,
        CaptureStatus::Incomplete
    );
    let update = match set {
        CaptureSet::Device(device) => update.push(" AND device_id = ").value(&device),
        CaptureSet::Operator(user) => {
            update.push(" AND org_id = ").value(&actor.org).push(" AND operator_id = ").value(&user)
        }
        CaptureSet::Capture(id) => update.push(" AND listed AND id = ").value(&id),
    };
    let mut counts = BTreeMap::<(DeviceId, AppId, Option<UserId>), usize>::new();
    for key in update.push(" RETURNING device_id, app_id, operator_id").all(tx).await? {
        *counts.entry(key).or_default() += 1;
    }
    for ((device, app, operator), count) in counts {
        record_held(tx, actor, device, &app, &[((operator, reason), count)].into()).await?;
    }
    Ok(())
}

record! {
    struct WaitingCapture {
        id: CaptureId,
        seq: u64,
        status: CaptureStatus,
        missing: u32,
        operator_id: Option<UserId>,
        lease_issued_at: Option<Timestamp>,
        batch_id: String,
    }
}

/// Finds the lease among those that came with the capture's batch.
async fn lease_issue(
    platform: &Platform,
    tx: &mut Tx,
    batch: &str,
    author: UserId,
    issued_at: Timestamp,
) -> DbResult<LeaseIssue> {
    let sent = sql!("SELECT leases FROM batches WHERE id = $1", batch.to_owned());
    let (Json(sent),): (Json<Vec<String>>,) = sent.one(tx).await?;
    let mut leases = sent.iter().filter_map(|signed| platform.keys.verify::<Lease>(signed).ok());
    let own =
        leases.find(|lease| lease.statement.operator.id == author && lease.statement.issued_at == issued_at);
    Ok(own.map_or(LeaseIssue { at: issued_at, sign_in: None }, |lease| (&lease.statement).into()))
}

/// One attachment of each of these captures has arrived, or has failed. A capture that is now whole is
/// judged again, because access may have ended while it waited. `device` must be locked.
pub async fn attachment_settled(
    platform: &Platform,
    tx: &mut Tx,
    actor: &Actor,
    device: &Device,
    ids: &[CaptureId],
    (sha256, file_status): (Digest, FileStatus),
) -> DbResult<()> {
    let failure = file_status.failure();
    let app = apps::load(tx, &device.app_id).await?;
    let mut waiting: Vec<WaitingCapture> = Vec::new();
    for ids in ids.chunks(256) {
        let update = sql!("UPDATE captures SET missing = missing - 1 WHERE listed AND id").within(ids);
        waiting.extend(
            update
                .push(" RETURNING id, seq, status, missing, operator_id, lease_issued_at, batch_id")
                .all(tx)
                .await?,
        );
    }
    for released in waiting.iter().filter(|capture| capture.status == CaptureStatus::Delivered) {
        let attachment = json!({ "sha256": sha256.to_hex(), "status": file_status });
        let data = json!({ "attachment": attachment, "missing": released.missing });
        events::about_capture(tx, &app.id, EventType::CaptureCompleted, released.id, data, actor.now);
    }
    waiting.retain(|capture| {
        capture.status == CaptureStatus::Incomplete && (capture.missing == 0 || failure.is_some())
    });
    waiting.sort_by_key(|capture| capture.seq);
    for capture in waiting {
        let held = match (judge::device(device).or(failure), capture.operator_id.zip(capture.lease_issued_at))
        {
            (Some(reason), _) => Some(reason),
            (None, Some((author, issued_at))) => {
                let since = lease_issue(platform, tx, &capture.batch_id, author, issued_at).await?;
                judge::author(platform, tx, &app, device, author, since).await?.err()
            }
            (None, None) => Some(HoldReason::LeaseInvalid),
        };
        let held = match held {
            None => amendments::judge_again(tx, &app, capture.id).await?,
            held => held,
        };
        match held {
            Some(reason) => hold_incomplete(tx, actor, CaptureSet::Capture(capture.id), reason).await?,
            None => deliver(tx, &app.id, capture.id, actor.now).await?,
        }
    }
    Ok(())
}
