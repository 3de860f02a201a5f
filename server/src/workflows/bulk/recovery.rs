//! Finishes the bulk changes of a node that has died, and those that a restored backup holds.
//!
//! Whoever works on a change counts a heartbeat in the database. Others watch that count by their own timers, so it
//! does not matter what any clock says.

use std::collections::HashMap;
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use super::finishing;
use crate::base::db::{Db, DbResult, sql};
use crate::base::heavy;
use crate::directory::bulk_changes::{self, BulkChange, BulkStage};
use crate::platform::error::OpResult;
use crate::platform::ids::BulkChangeId;
use crate::platform::state::Platform;

const INTERVAL: Duration = Duration::from_secs(1);

/// How long a change may go without a heartbeat. Taking over one that is being staged undoes it, so that waits
/// longer.
fn patience(stage: BulkStage) -> Duration {
    if stage == BulkStage::Staging { 10 * INTERVAL } else { 2 * INTERVAL }
}

fn counter(change: &BulkChange) -> String {
    format!("bulk heartbeats {}", change.org_id)
}

/// It beats until it is dropped.
pub struct Heartbeat(JoinHandle<()>);

impl Heartbeat {
    pub fn start(db: &Db, change: &BulkChange) -> Self {
        let db = db.clone();
        let counter = counter(change);
        Self(tokio::spawn(async move {
            loop {
                sleep(INTERVAL).await;
                if let Err(error) = beat(&db, &counter).await {
                    tracing::debug!(%error, "a bulk change missed a heartbeat");
                }
            }
        }))
    }
}

impl Drop for Heartbeat {
    fn drop(&mut self) {
        self.0.abort();
    }
}

async fn beat(db: &Db, counter: &str) -> DbResult<()> {
    let mut tx = db.begin().await?;
    tx.take_positions(counter, 1).await?;
    tx.commit().await
}

struct LastBeat {
    count: Option<(i64,)>,
    seen_at: Instant,
}

/// It never returns.
pub async fn watch(platform: &Platform) {
    let mut beats = HashMap::new();
    loop {
        if let Err(error) = finish_silent(platform, &mut beats).await {
            tracing::debug!(%error, "cannot finish a bulk change; trying again");
        }
        sleep(INTERVAL).await;
    }
}

async fn finish_silent(platform: &Platform, beats: &mut HashMap<BulkChangeId, LastBeat>) -> OpResult<()> {
    let conn = &mut platform.db.read();
    // After a failure, the wait starts again. The database may have been away for everyone.
    let mut earlier = std::mem::take(beats);
    for change in bulk_changes::all(conn).await? {
        let count =
            sql!("SELECT value FROM counters WHERE name = $1", counter(&change)).optional(conn).await?;
        let last = earlier.remove(&change.id).filter(|last| last.count == count);
        let last = last.unwrap_or(LastBeat { count, seen_at: Instant::now() });
        if last.seen_at.elapsed() < patience(change.stage) {
            beats.insert(change.id, last);
            continue;
        }
        tracing::warn!(org = %change.org_id, stage = %change.stage, "finishing a bulk change that was interrupted");
        let _heartbeat = Heartbeat::start(&platform.db, &change);
        heavy::run(finishing::finish(platform, &change)).await?;
    }
    Ok(())
}
