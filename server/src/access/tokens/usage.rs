//! How much each token is used. A node counts in memory and saves every few seconds, so a use costs no write.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fieldpass_protocol::ids::Uuid;
use fieldpass_protocol::time::{DAY, Timestamp};
use schemars::JsonSchema;
use serde::Serialize;

use crate::access::state::AccessState;
use crate::base::db::{Conn, Db, DbResult, Tx, record, sql};
use crate::platform::steady_time::TimeReading;

const SAVE_INTERVAL: Duration = Duration::from_secs(10);
/// Longer than any token lasts, and than the longest idle time that an organisation can set.
const KEPT: Duration = DAY.saturating_mul(740);
pub const BURST_WINDOW: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Count {
    calls: u64,
    refused: u64,
    last: Timestamp,
}

#[derive(Default)]
struct Burst {
    window: Timestamp,
    refusals: u32,
}

#[derive(Default)]
struct Counts {
    unsaved: HashMap<(Uuid, Timestamp), Count>,
    /// Refusals in each token's latest burst window.
    bursts: HashMap<Uuid, Burst>,
}

#[derive(Default)]
pub struct Meter(Mutex<Counts>);

impl Meter {
    fn counts(&self) -> MutexGuard<'_, Counts> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn count(&self, token: Uuid, now: Timestamp) {
        let mut counts = self.counts();
        let count = counts.unsaved.entry((token, now.rounded_down(DAY))).or_default();
        count.calls += 1;
        count.last = now;
    }

    /// Returns how many times this node has refused the token in the current burst window.
    pub fn count_refusal(&self, token: Uuid, now: Timestamp) -> u32 {
        let mut counts = self.counts();
        let window = now.rounded_down(BURST_WINDOW);
        let count = counts.unsaved.entry((token, now.rounded_down(DAY))).or_default();
        count.refused += 1;
        count.last = now;
        let burst = counts.bursts.entry(token).or_default();
        if burst.window != window {
            *burst = Burst { window, refusals: 0 };
        }
        burst.refusals += 1;
        burst.refusals
    }

    /// These are only statistics, so counts that cannot be saved are dropped.
    pub async fn save(&self, db: &Db) {
        let mut unsaved = Vec::from_iter(std::mem::take(&mut self.counts().unsaved));
        // In one order, so that two nodes never wait for each other.
        unsaved.sort_by_key(|(key, _)| *key);
        let saving = async {
            let mut tx = db.begin().await?;
            for ((token, day), Count { calls, refused, last }) in &unsaved {
                sql!(
                    "INSERT INTO token_usage (token_id, day, calls, refused, last_used_at) VALUES ($1, $2, $3, $4, $5)
                     ON CONFLICT (token_id, day) DO UPDATE SET calls = token_usage.calls + $3, refused = token_usage.refused + $4, last_used_at = $5",
                    token.to_string(),
                    *day,
                    *calls,
                    *refused,
                    *last
                )
                .run(&mut tx)
                .await?;
            }
            tx.commit().await
        };
        if !unsaved.is_empty()
            && let Err(error) = saving.await
        {
            tracing::warn!(%error, "some tokens' usage figures were not saved");
        }
    }
}

pub async fn keep_saving(state: &AccessState) {
    loop {
        tokio::time::sleep(SAVE_INTERVAL).await;
        state.meter.save(&state.db).await;
    }
}

record! {
    /// Days are UTC. Other nodes' last few seconds may be missing.
    #[derive(Default, Serialize, JsonSchema)]
    pub struct Usage {
        pub today: u64,
        pub last_30_days: u64,
        /// For being over its rate, in those 30 days.
        pub refused: u64,
        pub last_used_at: Option<Timestamp>,
    }
}

pub async fn of(conn: &mut Conn, token: Uuid, now: Timestamp) -> DbResult<Usage> {
    let query = sql!(
        "SELECT CAST(COALESCE(SUM(CASE WHEN day = $2 THEN calls END), 0) AS BIGINT) AS today,
                CAST(COALESCE(SUM(CASE WHEN day > $3 THEN calls END), 0) AS BIGINT) AS last_30_days,
                CAST(COALESCE(SUM(CASE WHEN day > $3 THEN refused END), 0) AS BIGINT) AS refused,
                MAX(last_used_at) AS last_used_at
         FROM token_usage WHERE token_id = $1",
        token.to_string(),
        now.rounded_down(DAY),
        now - 30 * DAY
    );
    query.one(conn).await
}

pub async fn sweep(tx: &mut Tx, time: TimeReading) -> DbResult<()> {
    sql!("DELETE FROM token_usage WHERE day < $1", time.before(KEPT)).run(tx).await.map(drop)
}
