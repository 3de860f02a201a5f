//! What a statement runs on: a connection for reading, a write transaction, or an exclusive one.

use std::collections::HashSet;
use std::ops::{Deref, DerefMut};

use fieldpass_protocol::ids::OrgId;
use tokio::sync::OwnedSemaphorePermit;

use super::feeds::DeferredRows;
use super::{Bus, DbError, DbResult, Engine, Row, Sql, Topic, cache, postgres, sqlite};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum TxKind {
    /// With the organisation whose access it holds from the start, if any.
    Ordinary(Option<OrgId>),
    Grouped(Option<OrgId>),
    Bulk,
    /// `None` is the whole hub.
    Exclusive(Option<OrgId>),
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
    pub(super) deferred: DeferredRows,
    holds_access: bool,
    pub(super) bulk_turn: Option<OwnedSemaphorePermit>,
}

impl Sql {
    /// Keeps access as it is until `tx` ends, in the organisation that this query finds as `org_id`. Call it before
    /// anything else, for a transaction that could not name its organisation as it began.
    pub async fn hold_access(self, tx: &mut Tx) -> DbResult<()> {
        if let Handle::Postgres(postgres) = &mut tx.conn.handle {
            Box::pin(postgres.share_org_lock(self)).await?;
        }
        tx.holds_access = true;
        Ok(())
    }
}

impl Tx {
    pub(super) fn new(conn: Conn, kind: TxKind, bus: Bus) -> Self {
        let holds_access =
            matches!(kind, TxKind::Ordinary(Some(_)) | TxKind::Grouped(Some(_)) | TxKind::Exclusive(_));
        Self {
            conn,
            bus,
            topics: HashSet::new(),
            deferred: DeferredRows::default(),
            holds_access,
            bulk_turn: None,
        }
    }

    /// For a write that a revocation must win its race with. Forgetting the lock then fails every test, and not one
    /// race in a million.
    pub fn must_hold_access(&self) -> DbResult<()> {
        if self.holds_access { Ok(()) } else { Err(DbError::AccessNotHeld) }
    }

    /// Waits for any other transaction that has the lock of this name, and keeps it until this one ends.
    pub async fn lock(&mut self, name: &str) -> DbResult<()> {
        match &mut self.conn.handle {
            Handle::Postgres(postgres) => postgres.take_named_lock(name).await,
            _ => Ok(()),
        }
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
    pub async fn commit(mut self) -> DbResult<()> {
        if !self.deferred.is_empty() {
            Box::pin(self.write_feeds()).await?;
        }
        let topics = Vec::from_iter(self.topics);
        match self.conn.handle {
            Handle::SqliteWriter(tx) => tx.commit().await?,
            Handle::Postgres(tx) => Box::pin(tx.commit(&self.bus, &topics)).await?,
            Handle::Any(_) | Handle::SqliteReader(_) => return Err(DbError::Closed),
        }
        topics.iter().for_each(|topic| self.bus.wake(topic));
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
pub(super) const ACCESS_TABLES: [&str; 11] = [
    "app_offers",
    "apps",
    "bulk_changes",
    "exclusions",
    "grants",
    "group_members",
    "orgs",
    "policies",
    "positions",
    "templates",
    "terms",
];

/// The access tables that organisations share. Only a transaction that is exclusive in the whole hub may write them.
pub(super) const SHARED_TABLES: [&str; 3] = ["app_offers", "apps", "policies"];

/// A transaction that may change access. Every function that changes access takes one.
///
/// It waits for the transactions that hold access in its organisation, and keeps new ones out until it ends. So a
/// refresh or an upload that began before a revocation can never commit after it.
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
