//! The advisory locks that keep transactions apart. Each is held until its transaction ends.
//!
//! | Lock | Shared by | Held alone by |
//! |---|---|---|
//! | the hub's | every transaction but a bulk one | a change that concerns several organisations |
//! | an organisation's | whatever acts on its people's access, such as a refresh or an upload | a change to their access |
//! | a named one | | one job, such as sealing the audit log |
//!
//! They are taken in that order, and before any row's lock.

use std::sync::Arc;
use std::time::Duration;

use sqlx::Executor;
use sqlx::postgres::PgListener;
use tokio::time::Instant;

use super::{Postgres, PostgresTx};
use crate::base::db::{BUSY_TIMEOUT, DbError, DbResult, Sql, TxKind, sql};

/// Nodes of every release must agree on these keys.
const HUB: i32 = 7368690;
const ORG: i32 = 7368691;
const NAMED: i32 = 7368692;
/// Nothing takes this one alone. It only shows that a bulk transaction is open.
const BULK: i32 = 7368693;

/// Begins a transaction and takes its locks, in one round trip. An organisation's id is a UUID, so it needs no
/// escaping.
pub fn begin(kind: TxKind) -> String {
    let share_hub = format!("pg_advisory_xact_lock_shared({HUB})");
    let locks = match kind {
        TxKind::Ordinary(None) | TxKind::Grouped(None) => share_hub,
        TxKind::Ordinary(Some(org)) | TxKind::Grouped(Some(org)) => {
            format!("{share_hub}, pg_advisory_xact_lock_shared({ORG}, hashtext('{org}'))")
        }
        TxKind::Bulk => format!("pg_advisory_xact_lock_shared({BULK})"),
        TxKind::Exclusive(Some(org)) => {
            format!("{share_hub}, pg_advisory_xact_lock({ORG}, hashtext('{org}'))")
        }
        TxKind::Exclusive(None) => format!("pg_advisory_xact_lock({HUB})"),
    };
    // Phones' queries are lookups, whose best plan is the same for any argument. So each is planned only once.
    let planning = match kind {
        TxKind::Grouped(_) => "SET LOCAL plan_cache_mode = force_generic_plan;",
        _ => "",
    };
    format!("BEGIN; {planning} SELECT {locks}")
}

impl PostgresTx {
    /// Shares the lock of the organisation in the `org_id` column of `query`.
    pub async fn share_org_lock(&mut self, query: Sql) -> DbResult<()> {
        let text = format!(
            "SELECT 1 FROM ({}) found, pg_advisory_xact_lock_shared({ORG}, hashtext(found.org_id))",
            query.text
        );
        super::execute(&mut self.tx, Sql { text: text.into(), arguments: query.arguments }).await.map(drop)
    }

    pub async fn take_named_lock(&mut self, name: &str) -> DbResult<()> {
        let lock = sql!(
            "SELECT 1 FROM pg_advisory_xact_lock(CAST($1 AS INTEGER), hashtext($2))",
            i64::from(NAMED),
            name.to_owned()
        );
        self.execute(lock).await.map(drop)
    }
}

impl Postgres {
    /// Returns once every write transaction that is open now has ended. It holds none of them up.
    pub async fn wait_for_open_writers(self: &Arc<Self>) -> DbResult<()> {
        let deadline = Instant::now() + BUSY_TIMEOUT;
        let mut awaited = self.open_writers().await?;
        let mut pause = Duration::from_millis(1);
        while !awaited.is_empty() {
            if Instant::now() >= deadline {
                return Err(DbError::Busy);
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(Duration::from_millis(100));
            let still_open = self.open_writers().await?;
            awaited.retain(|writer| still_open.contains(writer));
        }
        Ok(())
    }

    /// Every write transaction holds an advisory lock from its start.
    async fn open_writers(self: &Arc<Self>) -> DbResult<Vec<(String,)>> {
        let holders = sql!(
            "SELECT DISTINCT virtualtransaction FROM pg_locks WHERE locktype = 'advisory' AND granted
               AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"
        );
        holders.all(&mut self.conn()).await
    }
}

/// A node whose link has died leaves its transactions open, and the server would keep their locks for a long time.
/// This ends each hub's write transaction that makes another wait, if it has been abandoned for three seconds:
///
/// - its own connection has been silent for that long, or
/// - all of its node's connections have. That finds those that are still queued for a lock, which would otherwise
///   each get it in turn. A live node's listener is never silent.
const END_ABANDONED: &str = "
    WITH hubs AS (
        SELECT pid, wait_event_type, state_change, MAX(query_start) OVER (PARTITION BY application_name) AS node_heard
        FROM pg_stat_activity
        WHERE datname = current_database() AND usename = current_user AND application_name LIKE 'fieldpass hub%'
    )
    SELECT pg_terminate_backend(pid) FROM hubs
    WHERE CASE WHEN LEAST(node_heard, CASE wait_event_type WHEN 'Client' THEN state_change END) < now() - INTERVAL '3 s'
        THEN pid IN (SELECT unnest(pg_blocking_pids(pid)) FROM hubs WHERE wait_event_type = 'Lock')
         AND pid IN (SELECT pid FROM pg_locks WHERE locktype = 'advisory')
    END";

/// It runs on the listener's connection, because the pool's may all be waiting for the abandoned locks.
pub async fn end_abandoned_transactions(listener: &mut PgListener) -> sqlx::Result<()> {
    let ended = listener.fetch_all(sqlx::query(END_ABANDONED)).await?.len();
    if ended > 0 {
        tracing::warn!(ended, "ended transactions that a silent node had left open");
    }
    Ok(())
}
