//! PostgreSQL, which any number of nodes may share.

mod listener;
mod locks;
mod risks;

use std::sync::Arc;
use std::time::Duration;

use fieldpass_protocol::random;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::Timestamp;
use futures_util::TryStreamExt;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{AssertSqlSafe, ConnectOptions, Either, Executor, PgConnection, PgPool, Transaction};

use super::bus::Bus;
use super::column::{Row, Value};
use super::queue::{Permit, Queue, Waiters};
use super::statement::Sql;
use super::{BUSY_TIMEOUT, Conn, Connector, DbError, DbResult, Engine, Executed, Handle, Topic, TxKind, sql};

/// Each node adds a name of its own to this.
const HUB_APPLICATION_NAME: &str = "fieldpass hub";
/// Pooled connections that queued requests cannot take. They are for revocations and background jobs.
const KEPT_FOR_URGENT_WORK: u32 = 3;
/// A connection that has been idle for less than this is used without a test.
const RECENTLY_USED: Duration = Duration::from_millis(100);
/// An idle connection that takes longer than this to answer is replaced. A firewall may have forgotten it.
const PING_TIMEOUT: Duration = Duration::from_millis(500);

/// Set on each connection:
///
/// - Commits are synchronous whatever the server's default, because a reply must follow a durable commit.
/// - An idle transaction times out, so that a lost node releases its locks even if no other node ends it.
/// - Sequential scans are off, so that a plan made for a small table does not keep scanning it as it grows.
/// - A query uses one core, so that counting an export's records leaves the others to the phones.
const SETTINGS: &str = "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
    SET idle_in_transaction_session_timeout = '20s'; SET enable_seqscan = off; SET jit = off;
    SET max_parallel_workers_per_gather = 0";

/// For a transaction that waits on a file or a store.
pub const NO_TIMEOUTS: &str =
    "SET LOCAL idle_in_transaction_session_timeout = 0; SET LOCAL statement_timeout = 0";

pub struct Postgres {
    pub pool: PgPool,
    queue: Queue,
    /// A pooler in front of the server passes one client's statements to different sessions.
    shares_sessions: bool,
}

impl Postgres {
    pub async fn open(url: &Secret, connector: Connector, waiters: &Arc<Waiters>) -> DbResult<Self> {
        let (name, connections) = match connector {
            // The listener has a connection outside the pool.
            Connector::Hub(connections) => {
                (format!("{HUB_APPLICATION_NAME} {}", random::text::<9>()), connections.saturating_sub(1))
            }
            Connector::Command => ("fieldpass command".into(), KEPT_FOR_URGENT_WORK + 2),
        };
        let options = url.expose().parse::<PgConnectOptions>()?.application_name(&name);
        // PgBouncer refuses this start-up parameter, and the hub stores no floats.
        let options = options.extra_float_digits(None);
        let options = options.statement_cache_capacity(256).disable_statement_logging();
        // This also finds a connection's fault. A pool would retry in silence, and then report only a timeout.
        let probe = tokio::time::timeout(BUSY_TIMEOUT, risks::shares_sessions(&options)).await;
        let shares_sessions = probe.unwrap_or(Err(sqlx::Error::PoolTimedOut))?;
        if shares_sessions && matches!(connector, Connector::Hub(_)) {
            tracing::error!("the database is not safe to use: {}", risks::SHARED_SESSIONS);
        }

        let pool = PgPoolOptions::new()
            .max_connections(connections)
            .acquire_timeout(BUSY_TIMEOUT)
            .after_connect(|conn, _| Box::pin(async { conn.execute(SETTINGS).await.map(drop) }))
            // The pool tests each connection when it is returned. Only one that has been idle since needs another
            // test.
            .test_before_acquire(false)
            .before_acquire(|conn, since| Box::pin(is_alive(conn, since.idle_for)));
        let permits = connections.saturating_sub(KEPT_FOR_URGENT_WORK).max(1);
        Ok(Self {
            pool: pool.connect_lazy_with(options),
            queue: Queue::new(permits as usize, waiters),
            shares_sessions,
        })
    }

    pub async fn execute(&self, sql: Sql) -> DbResult<Executed> {
        let _permit = self.queue.enter().await?;
        execute(&mut *self.pool.acquire().await?, sql).await
    }

    pub async fn begin(&self, kind: TxKind) -> DbResult<PostgresTx> {
        self.begin_with(locks::begin(kind)).await
    }

    pub async fn snapshot(&self) -> DbResult<PostgresTx> {
        self.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY".into()).await
    }

    async fn begin_with(&self, begin: String) -> DbResult<PostgresTx> {
        let permit = self.queue.enter().await?;
        let tx = with_timeout(Box::pin(self.pool.begin_with(AssertSqlSafe(begin)))).await?;
        Ok(PostgresTx { tx, _permit: permit })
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
            "SELECT COUNT(*) FROM pg_stat_activity WHERE datname = current_database() AND application_name LIKE $1",
            format!("{HUB_APPLICATION_NAME}%")
        );
        hubs.one(&mut self.conn()).await.map(|(count,): (i64,)| count > 0)
    }
}

/// An error makes the pool drop the connection without a word to the server, which may not be listening.
async fn is_alive(conn: &mut PgConnection, idle_for: Duration) -> sqlx::Result<bool> {
    if idle_for >= RECENTLY_USED {
        let ping = tokio::time::timeout(PING_TIMEOUT, sqlx::Connection::ping(conn)).await;
        ping.map_err(std::io::Error::from)??;
    }
    Ok(true)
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

    pub async fn commit(mut self, bus: &Bus, topics: &[Topic]) -> DbResult<()> {
        with_timeout(listener::notify(&mut self.tx, bus, topics)).await?;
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
