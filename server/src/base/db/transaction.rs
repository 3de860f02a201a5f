//! What a statement runs on: a connection for reading, a write transaction, or an exclusive one.

use std::collections::HashSet;
use std::ops::{Deref, DerefMut};

use super::{Bus, DbError, DbResult, Engine, Row, Sql, Topic, cache, postgres, sql, sqlite};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum TxKind {
    Grouped,
    Ordinary,
    Alone,
    Exclusive,
}

pub(super) enum Handle {
    /// Whichever connection is free.
    Any(Engine),
    SqliteReader(sqlite::PooledReader),
    SqliteWriter(sqlite::WriteTx),
    Postgres(postgres::PostgresTx),
}

/// What a statement did.
#[derive(Default)]
pub(super) struct Executed {
    pub(super) changed: u64,
    pub(super) rows: Vec<Row>,
}

/// A connection, a snapshot or a transaction to read from.
pub struct Conn {
    pub(super) handle: Handle,
    /// Only a grouped transaction reads through the cache.
    pub(super) cache: Option<cache::CacheView>,
}

impl Conn {
    pub(super) fn new(handle: Handle) -> Self {
        Self { handle, cache: None }
    }

    pub(super) async fn execute(&mut self, sql: Sql) -> DbResult<Executed> {
        // PostgreSQL's futures are boxed, which costs little on that slower path. Otherwise every handler's future
        // would be as large as the driver's.
        match &mut self.handle {
            Handle::Any(Engine::Sqlite(sqlite)) => sqlite.reader().await?.execute(sql).await,
            Handle::SqliteReader(reader) => reader.execute(sql).await,
            Handle::SqliteWriter(tx) => tx.execute(sql).await,
            Handle::Any(Engine::Postgres(postgres)) => Box::pin(postgres.execute(sql)).await,
            Handle::Postgres(tx) => Box::pin(tx.execute(sql)).await,
        }
    }

    pub(super) fn is_postgres(&self) -> bool {
        matches!(self.handle, Handle::Any(Engine::Postgres(_)) | Handle::Postgres(_))
    }
}

/// A write transaction. Dropping it rolls it back.
pub struct Tx {
    pub(super) conn: Conn,
    bus: Bus,
    topics: HashSet<Topic>,
}

impl Tx {
    pub(super) fn new(conn: Conn, bus: Bus) -> Self {
        Self { conn, bus, topics: HashSet::new() }
    }

    /// Wakes whoever waits on `topic`, on every node, once this commits.
    pub fn announce(&mut self, topic: Topic) {
        self.topics.insert(topic);
    }

    /// Says that a grouped transaction has much to write. Its writes then run on a blocking thread, and do not
    /// hold up other requests.
    pub fn expect_large_write(&mut self) {
        if let Handle::SqliteWriter(tx) = &mut self.conn.handle {
            tx.is_brief = false;
        }
    }

    /// Returns once the change is on disk.
    pub async fn commit(self) -> DbResult<()> {
        match self.conn.handle {
            Handle::SqliteWriter(tx) => tx.commit().await?,
            Handle::Postgres(tx) => Box::pin(tx.commit(&self.bus, &self.topics)).await?,
            Handle::Any(_) | Handle::SqliteReader(_) => return Err(DbError::Closed),
        }
        self.topics.iter().for_each(|topic| self.bus.wake(topic));
        Ok(())
    }

    /// Runs several statements that take no arguments.
    pub(super) async fn script(&mut self, text: String) -> DbResult<()> {
        match &mut self.conn.handle {
            Handle::SqliteWriter(tx) => tx.script(text).await,
            Handle::Postgres(tx) => tx.script(text).await,
            Handle::Any(_) | Handle::SqliteReader(_) => Err(DbError::Closed),
        }
    }

    /// Takes `count` positions from a counter and returns the first. Other writers of the same counter
    /// wait for this commit, so a reader never finds a position filled in behind its cursor.
    pub async fn take_positions(&mut self, counter: &str, count: i64) -> DbResult<i64> {
        let (last,): (i64,) = sql!(
            "INSERT INTO counters (name, value) VALUES ($1, $2)
             ON CONFLICT (name) DO UPDATE SET value = counters.value + $2 RETURNING value",
            counter.to_owned(),
            count
        )
        .one(self)
        .await?;
        Ok(last - count + 1)
    }
}

impl Deref for Tx {
    type Target = Conn;

    fn deref(&self) -> &Conn {
        &self.conn
    }
}

impl DerefMut for Tx {
    fn deref_mut(&mut self) -> &mut Conn {
        &mut self.conn
    }
}

/// The tables of apps, roles and organisations' rules. Only an [`ExclusiveTx`] may write them. On SQLite the database itself
/// refuses any other writer, and every statement is tested there, so the rule holds on PostgreSQL too.
pub(super) const ACCESS_TABLES: [&str; 10] = [
    "app_offers",
    "apps",
    "exclusions",
    "grants",
    "group_members",
    "orgs",
    "policies",
    "positions",
    "templates",
    "terms",
];

/// A transaction that may change access. Every function that changes access takes one.
///
/// It waits for the transactions under way, and keeps new ones out until it ends. So a refresh or an upload that
/// began before a revocation can never commit after it.
pub struct ExclusiveTx(pub(super) Tx);

impl ExclusiveTx {
    /// Returns once the change is on disk. Every node then drops what it has cached.
    pub async fn commit(mut self) -> DbResult<()> {
        cache::invalidate(&mut self).await?;
        self.0.commit().await
    }
}

impl Deref for ExclusiveTx {
    type Target = Tx;

    fn deref(&self) -> &Tx {
        &self.0
    }
}

impl DerefMut for ExclusiveTx {
    fn deref_mut(&mut self) -> &mut Tx {
        &mut self.0
    }
}
