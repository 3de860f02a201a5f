//! PostgreSQL, which any number of nodes may share.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::Timestamp;
use futures_util::TryStreamExt;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Either, Executor, PgConnection, PgPool, Transaction};

use super::bus::{Bus, Topic};
use super::column::{Row, Value};
use super::queue::{Permit, Queue, Waiters};
use super::statement::Sql;
use super::{
    BUSY_TIMEOUT, Conn, Connector, DatabaseRisk, DbError, DbResult, Engine, Executed, Handle, TxKind, sql,
};

const BEGIN_ORDINARY: &str = "BEGIN; SELECT pg_advisory_xact_lock_shared(7368690)";

/// Phones' queries are lookups, whose best plan is the same for any argument. So each is planned only once.
const BEGIN_GROUPED: &str =
    "BEGIN; SET LOCAL plan_cache_mode = force_generic_plan; SELECT pg_advisory_xact_lock_shared(7368690)";

const BEGIN_ALONE: &str = "BEGIN; SELECT pg_advisory_xact_lock(7368690)";
const HUB_APPLICATION_NAME: &str = "fieldpass hub";
/// Connections that queued requests cannot take. One listens to other nodes. The rest are for revocations and
/// background jobs.
const KEPT_FOR_URGENT_WORK: u32 = 4;

/// Set on each connection:
///
/// - Commits are synchronous whatever the server's default, because a reply must follow a durable commit.
/// - An idle transaction times out, so that a frozen or disconnected node releases its locks.
/// - Sequential scans are off, so that a plan made for a small table does not keep scanning it as it grows.
const SETTINGS: &str = "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
    SET idle_in_transaction_session_timeout = '20s'; SET enable_seqscan = off; SET jit = off";

/// For a transaction that waits on a file or a store.
pub const NO_TIMEOUTS: &str =
    "SET LOCAL idle_in_transaction_session_timeout = 0; SET LOCAL statement_timeout = 0";

pub struct Postgres {
    pub pool: PgPool,
    queue: Queue,
}

impl Postgres {
    pub async fn open(url: &Secret, connector: Connector, waiters: &Arc<Waiters>) -> DbResult<Self> {
        let (name, connections) = match connector {
            Connector::Hub(connections) => (HUB_APPLICATION_NAME, connections),
            Connector::Command => ("fieldpass command", KEPT_FOR_URGENT_WORK + 1),
        };
        let options = url.expose().parse::<PgConnectOptions>()?.application_name(name);
        let options = options.statement_cache_capacity(256).disable_statement_logging();
        // A pool would retry in silence and then report a timeout, not the cause.
        let probe = tokio::time::timeout(BUSY_TIMEOUT, options.connect()).await;
        probe.unwrap_or(Err(sqlx::Error::PoolTimedOut))?.close().await?;

        let pool = PgPoolOptions::new()
            .max_connections(connections)
            .acquire_timeout(BUSY_TIMEOUT)
            .after_connect(|conn, _| Box::pin(async { conn.execute(SETTINGS).await.map(drop) }))
            // The pool tests each connection when it is returned. Only one that has been idle since needs another
            // test.
            .test_before_acquire(false)
            .before_acquire(|conn, since| {
                Box::pin(async move {
                    Ok(since.idle_for < Duration::from_millis(100) || conn.ping().await.is_ok())
                })
            });
        let permits = connections.saturating_sub(KEPT_FOR_URGENT_WORK).max(1);
        Ok(Self { pool: pool.connect_lazy_with(options), queue: Queue::new(permits as usize, waiters) })
    }

    pub async fn execute(&self, sql: Sql) -> DbResult<Executed> {
        let _permit = self.queue.enter().await?;
        execute(&mut *self.pool.acquire().await?, sql).await
    }

    pub async fn begin(&self, kind: TxKind) -> DbResult<PostgresTx> {
        let begin = match kind {
            TxKind::Grouped => BEGIN_GROUPED,
            TxKind::Ordinary => BEGIN_ORDINARY,
            TxKind::Alone | TxKind::Exclusive => BEGIN_ALONE,
        };
        self.begin_with(begin).await
    }

    pub async fn snapshot(&self) -> DbResult<PostgresTx> {
        self.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await
    }

    async fn begin_with(&self, begin: &'static str) -> DbResult<PostgresTx> {
        let permit = self.queue.enter().await?;
        Ok(PostgresTx { tx: with_timeout(Box::pin(self.pool.begin_with(begin))).await?, _permit: permit })
    }

    fn conn(self: &Arc<Self>) -> Conn {
        Conn::new(Handle::Any(Engine::Postgres(self.clone())))
    }

    /// The table is unlogged, so this waits for no disk.
    pub async fn count(self: &Arc<Self>, key: &[u8], minute: Timestamp, add: u32) -> DbResult<u32> {
        let count = sql!(
            "INSERT INTO rate_counts (minute, key, taken) VALUES ($1, $2, $3)
             ON CONFLICT (minute, key) DO UPDATE SET taken = rate_counts.taken + $3 RETURNING taken",
            minute,
            key.to_vec(),
            add
        );
        count.one(&mut self.conn()).await.map(|(taken,)| taken)
    }

    pub async fn forget_counts(&self, before: Timestamp) -> DbResult<()> {
        self.execute(sql!("DELETE FROM rate_counts WHERE minute < $1", before)).await.map(drop)
    }

    pub async fn has_hubs(self: &Arc<Self>) -> DbResult<bool> {
        let hubs = sql!(
            "SELECT COUNT(*) FROM pg_stat_activity WHERE datname = current_database() AND application_name = $1",
            HUB_APPLICATION_NAME.to_owned()
        );
        hubs.one(&mut self.conn()).await.map(|(count,): (i64,)| count > 0)
    }

    pub async fn risks(self: &Arc<Self>, now: Timestamp) -> DbResult<Vec<DatabaseRisk>> {
        let state = sql!(
            "SELECT current_setting('fsync') = 'on', pg_is_in_recovery(), current_setting('server_encoding'),
                    CAST(EXTRACT(EPOCH FROM clock_timestamp()) AS BIGINT)"
        );
        let (has_fsync, is_standby, encoding, time): (bool, bool, String, i64) =
            state.one(&mut self.conn()).await?;
        let skew = time.abs_diff(now.seconds());
        let risks = [
            (!has_fsync).then(|| {
                DatabaseRisk::Risky(
                    "its fsync setting is off, so a power cut can lose acknowledged work".into(),
                )
            }),
            is_standby.then(|| DatabaseRisk::Unusable("it is a standby, which takes no writes".into())),
            (encoding != "UTF8").then(|| {
                DatabaseRisk::Risky(format!(
                    "its encoding is {encoding}, so it may refuse some people's names; use UTF8"
                ))
            }),
            (skew > 30).then(|| {
                DatabaseRisk::Risky(format!(
                    "its clock and this machine's are {skew} seconds apart; run NTP on both"
                ))
            }),
        ];
        Ok(risks.into_iter().flatten().collect())
    }
}

/// A transaction, on a connection of its own.
pub struct PostgresTx {
    pub tx: Transaction<'static, sqlx::Postgres>,
    _permit: Permit,
}

impl PostgresTx {
    pub async fn execute(&mut self, sql: Sql) -> DbResult<Executed> {
        execute(&mut self.tx, sql).await
    }

    pub async fn script(&mut self, text: String) -> DbResult<()> {
        Ok(self.tx.execute(AssertSqlSafe(text)).await.map(drop)?)
    }

    pub async fn commit(mut self, bus: &Bus, topics: &HashSet<Topic>) -> DbResult<()> {
        with_timeout(bus.send_to_other_nodes(&mut self.tx, topics)).await?;
        with_timeout(self.tx.commit()).await
    }
}

/// A server that vanishes closes no connection, and TCP would wait a quarter of an hour for it.
async fn with_timeout<T>(reply: impl Future<Output = sqlx::Result<T>>) -> DbResult<T> {
    let timed_out = |_| std::io::Error::other("it gave no answer for a minute");
    Ok(tokio::time::timeout(Duration::from_secs(60), reply).await.map_err(timed_out)??)
}

async fn execute(conn: &mut PgConnection, sql: Sql) -> Result<Executed, DbError> {
    let query =
        sql.arguments.into_iter().fold(sqlx::query(AssertSqlSafe(sql.text)), |query, value| match value {
            Value::Integer(value) => query.bind(value),
            Value::Boolean(value) => query.bind(value),
            Value::Text(value) => query.bind(value),
            Value::Bytes(value) => query.bind(value),
        });
    let mut results = conn.fetch_many(query);
    let mut executed = Executed::default();
    while let Some(result) = with_timeout(results.try_next()).await? {
        match result {
            Either::Left(result) => executed.changed += result.rows_affected(),
            Either::Right(row) => executed.rows.push(Row::Postgres(row)),
        }
    }
    Ok(executed)
}
