//! What a plant is to hear of: held work, silent phones, and answers that cross its thresholds.
//!
//! An alert is raised in the transaction of its cause. `workflows::alerts` then tells the plant, several in one message.

pub mod acknowledging;
pub mod channels;

use std::time::Duration;

use fieldpass_protocol::ids::{AppId, CaptureId, DeviceId, OrgId, PlantId};
use fieldpass_protocol::time::{DAY, Timestamp};
use fieldpass_protocol::words;

use crate::base::db::{DbResult, Tx, hub_id, sql, word_column};
use crate::platform::steady_time::TimeReading;

/// A phone that stays silent for this long is reported again.
const KEPT: Duration = DAY.saturating_mul(30);

hub_id!(AlertId, "an alert's id");

words! {
    /// The most urgent comes first.
    pub enum AlertKind {
        /// Someone must acknowledge it.
        Threshold = "threshold",
        HeldWork = "held_work",
        /// A record has two corrections.
        Rivals = "rivals",
        SilentWithBacklog = "silent_with_backlog",
        LeaseEnding = "lease_ending",
    }
}
word_column!(AlertKind);

pub struct NewAlert<'a> {
    pub org: OrgId,
    pub plant: &'a PlantId,
    pub app: &'a AppId,
    pub kind: AlertKind,
    /// A second alert of the same kind and subject is not raised.
    pub subject: String,
    pub summary: String,
    pub capture: Option<CaptureId>,
}

pub async fn raise(tx: &mut Tx, alert: NewAlert<'_>, now: Timestamp) -> DbResult<()> {
    sql!(
        "INSERT INTO alerts (id, org_id, plant_id, app_id, kind, subject, summary, capture_id, raised_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT DO NOTHING",
        AlertId::generate(now),
        alert.org,
        *alert.plant,
        *alert.app,
        alert.kind,
        alert.subject,
        alert.summary,
        alert.capture,
        now
    )
    .run(tx)
    .await
    .map(drop)
}

/// Each call adds a row, so that one upload never waits for another's.
pub async fn raise_for_held_work(tx: &mut Tx, device: DeviceId, now: Timestamp) -> DbResult<()> {
    sql!(
        "INSERT INTO alerts (id, org_id, plant_id, app_id, kind, subject, summary, raised_at)
         SELECT $1, org_id, plant_id, app_id, $2, $1, '', $3 FROM devices WHERE id = $4",
        AlertId::generate(now),
        AlertKind::HeldWork,
        now,
        device
    )
    .run(tx)
    .await
    .map(drop)
}

pub async fn erase_about(tx: &mut Tx, captures: &[CaptureId]) -> DbResult<()> {
    sql!("DELETE FROM alerts WHERE capture_id IS NOT NULL AND capture_id")
        .within(captures)
        .run(tx)
        .await
        .map(drop)
}

/// A crossed threshold is kept, with its acknowledgement, for as long as its capture.
pub async fn sweep(tx: &mut Tx, time: TimeReading) -> DbResult<()> {
    sql!(
        "DELETE FROM alerts WHERE kind IN ('held_work', 'rivals', 'silent_with_backlog', 'lease_ending') AND told_at < $1",
        time.before(KEPT)
    )
    .run(tx)
    .await
    .map(drop)
}
