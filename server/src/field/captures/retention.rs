//! Erases the content of captures that were delivered or discarded longer ago than the settings keep them.
//!
//! The row stays, without its record, so that a resend is still recognised and a cursor still holds. A capture
//! that is held, or that waits for a file, is never erased.

use std::collections::BTreeMap;

use fieldpass_protocol::capture::Record;
use fieldpass_protocol::ids::{AppId, CaptureId, DeviceId, OrgId};
use fieldpass_protocol::time::{DAY, MINUTE, Timestamp};
use serde_json::json;
use tokio::time::Instant;

use super::{CaptureStatus, reviews};
use crate::access::apps;
use crate::base::db::{Conn, DbResult, Sql, Tx, record, sql};
use crate::field::attachments::expiry;
use crate::field::documents::review_notes;
use crate::field::state::FieldState;
use crate::field::{alerts, events};
use crate::platform::audit::{Actor, Event};
use crate::platform::error::OpResult;
use crate::platform::state::Platform;

/// How many captures one transaction erases. The organisation's phones wait for it.
const BATCH_SIZE: u32 = 200;

const COLUMNS: &str =
    "SELECT id, org_id, device_id, seq, batch_id, COALESCE(settled_at, received_at) AS settled_at,
    CASE WHEN names_files THEN record END AS record FROM captures WHERE ";

record! {
    struct SettledCapture {
        id: CaptureId,
        org_id: OrgId,
        device_id: DeviceId,
        seq: u64,
        batch_id: String,
        settled_at: Timestamp,
        /// Read only if the capture counts as a reference to attachments.
        record: Option<Vec<u8>>,
    }
}

fn counter(app: &AppId) -> String {
    format!("erased {app}")
}

/// The app's feed starts after this position.
pub async fn erased_to(conn: &mut Conn, app: &AppId) -> DbResult<i64> {
    conn.last_position(&counter(app)).await
}

pub async fn erase_old(state: &FieldState) -> OpResult<()> {
    if state.retention.capture_days > 0 {
        let time = state.steady_time.read();
        let cutoff = time.before(DAY * state.retention.capture_days);
        let apps = sql!(
            "SELECT id, org_id FROM apps WHERE org_id IS NOT NULL UNION SELECT app_id, org_id FROM devices"
        );
        for (app, org) in apps.all::<(AppId, OrgId)>(&mut state.db.read()).await? {
            // Whatever is not erased by the deadline is left for the next run, a minute later.
            let deadline = Instant::now() + MINUTE / 6;
            let mut erased = 0;
            while let count @ 1.. = erase_some(state, org, &app, cutoff, time.latest()).await? {
                erased += count;
                if Instant::now() > deadline {
                    break;
                }
            }
            if erased > 0 {
                let mut tx = state.db.begin().await?;
                let details = json!({ "count": erased, "settled_before": cutoff });
                Actor::the_hub(org, state.now())
                    .did(Event::CapturesErased)
                    .app(&app)
                    .details(details)
                    .record(&mut tx)
                    .await?;
                tx.commit().await?;
            }
        }
    }
    Ok(())
}

/// One batch of an app's captures that are past their retention.
struct DueCaptures {
    /// From the start of the app's feed.
    delivered: Vec<SettledCapture>,
    discarded: Vec<SettledCapture>,
}

async fn due(
    conn: &mut Conn,
    org: OrgId,
    app: &AppId,
    cutoff: Timestamp,
    latest: Timestamp,
) -> DbResult<DueCaptures> {
    let from = erased_to(conn, app).await?;
    let feed = Sql::new(COLUMNS).push("app_id = ").value(app).push(" AND position > ").value(&from);
    // The feed belongs to the organisation that owns the app, even if others' devices filled it.
    let mut feed = match apps::load(conn, app).await?.org_id == Some(org) {
        true => feed.push(" ORDER BY position LIMIT ").value(&BATCH_SIZE).all::<SettledCapture>(conn).await?,
        false => Vec::new(),
    };
    correct_future_dates(conn, app, from, &mut feed, latest).await?;
    let discarded = Sql::new(COLUMNS)
        .push("position IS NULL AND size > 0 AND org_id = $1 AND status = $2 AND received_at < $3 AND settled_at < $3")
        .push(" AND app_id || '' = $4 LIMIT $5");
    let discarded = discarded
        .bind(&org)
        .bind(&CaptureStatus::Discarded)
        .bind(&cutoff)
        .bind(app)
        .bind(&BATCH_SIZE)
        .all(conn)
        .await?;
    let delivered = feed.into_iter().take_while(|capture| capture.settled_at < cutoff).collect();
    Ok(DueCaptures { delivered, discarded })
}

/// A date after `latest` is from a clock that was ahead, and would hold up the erasure of the whole feed. Such a capture
/// came before the next one in the feed, so it takes that one's date. `feed` begins after the position `from`.
async fn correct_future_dates(
    conn: &mut Conn,
    app: &AppId,
    from: i64,
    feed: &mut [SettledCapture],
    latest: Timestamp,
) -> DbResult<()> {
    let mut next_date = None;
    if feed.last().is_some_and(|last| last.settled_at > latest) {
        let next = sql!(
            "SELECT COALESCE(settled_at, received_at) FROM captures
             WHERE app_id = $1 AND position > $2 AND COALESCE(settled_at, received_at) <= $3 ORDER BY position LIMIT 1",
            *app,
            from + feed.len() as i64,
            latest
        );
        next_date = next.optional::<(Timestamp,)>(conn).await?.map(|(date,)| date);
    }
    for capture in feed.iter_mut().rev() {
        if capture.settled_at <= latest {
            next_date = Some(capture.settled_at);
        }
        capture.settled_at = next_date.unwrap_or(capture.settled_at);
    }
    Ok(())
}

async fn erase_some(
    platform: &Platform,
    org: OrgId,
    app: &AppId,
    cutoff: Timestamp,
    latest: Timestamp,
) -> DbResult<usize> {
    let DueCaptures { delivered, discarded } = due(&mut platform.db.read(), org, app, cutoff, latest).await?;
    if delivered.is_empty() && discarded.is_empty() {
        return Ok(0);
    }
    // It is exclusive because it locks the rows of many devices, and a second node must not count the same
    // captures.
    let mut tx = platform.db.begin_exclusive_in(org).await?;
    let DueCaptures { delivered, discarded } = due(&mut tx, org, app, cutoff, latest).await?;
    // A feed's positions have no gaps, so its start moves on by the number erased.
    tx.take_positions(&counter(app), delivered.len() as i64).await?;
    let mut batches = BTreeMap::<&String, i64>::new();
    let mut by_org = BTreeMap::<OrgId, Vec<CaptureId>>::new();
    for capture in delivered.iter().chain(&discarded) {
        by_org.entry(capture.org_id).or_default().push(capture.id);
        erase(&mut tx, capture).await?;
        *batches.entry(&capture.batch_id).or_default() += 1;
    }
    for (org, ids) in by_org {
        reviews::erase(&mut tx, &ids).await?;
        review_notes::take_back(&mut tx, app, org, &ids, platform.now()).await?;
        events::erase_about(&mut tx, &ids).await?;
        alerts::erase_about(&mut tx, &ids).await?;
    }
    for (batch, count) in batches {
        sql!("UPDATE batches SET captures = captures - $2 WHERE id = $1", *batch, count).run(&mut tx).await?;
        sql!("DELETE FROM batches WHERE id = $1 AND captures = 0", *batch).run(&mut tx).await?;
    }
    tx.commit().await?;
    Ok(delivered.len() + discarded.len())
}

async fn erase(tx: &mut Tx, capture: &SettledCapture) -> DbResult<()> {
    if let Some(Ok(record)) = capture.record.as_deref().map(Record::parse) {
        expiry::release(tx, capture.device_id, capture.id, &record.header.attachments).await?;
    }
    sql!(
        "UPDATE captures SET record = $4, size = 0, operator_email = NULL WHERE device_id = $1 AND seq = $2 AND id = $3",
        capture.device_id, capture.seq, capture.id, Vec::<u8>::new()
    )
    .run(tx)
    .await
    .map(drop)
}
