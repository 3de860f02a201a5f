//! The database: SQLite or PostgreSQL behind one set of queries.
//!
//! This folder is the only code that knows which one is in use. Ordinary transactions ([`Tx`]) run side by side.
//! A change to who may do what needs an [`ExclusiveTx`], which runs alone. On SQLite there is one writer, so every
//! transaction runs alone.

mod bus;
mod cache;
mod column;
pub mod dump;
pub mod facts;
pub mod load;
mod location;
mod migrate;
mod postgres;
mod queue;
mod sqlite;
mod statement;

use std::collections::HashSet;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use fieldpass_protocol::time::Timestamp;
use thiserror::Error;

pub use self::bus::{Bus, Topic};
pub use self::column::{Cell, Column, FromRow, Json, Row};
pub(crate) use self::column::{convert, hub_id, record, text_column, word_column};
pub use self::location::Location;
pub use self::migrate::VERSION;
use self::postgres::Postgres;
pub use self::queue::Waiters;
use self::sqlite::Sqlite;
pub use self::statement::Sql;
pub(crate) use self::statement::sql;

/// How long a request waits for a connection or a lock before it is told to come back later.
const BUSY_TIMEOUT: Duration = Duration::from_secs(10);
/// For an insert of many rows. Few sizes of statement keep them all prepared.
pub const ROWS_AT_ONCE: usize = 32;
/// For a list after `IN`.
pub const IDS_AT_ONCE: usize = 512;

#[derive(Debug, Error)]
pub enum DbError {
    #[error("{0}")]
    Postgres(#[from] sqlx::Error),
    /// Shared, because one failed commit is the failure of its whole group.
    #[error("{0}")]
    Sqlite(Arc<rusqlite::Error>),
    #[error("{0}")]
    File(#[from] std::io::Error),
    #[error("it stayed busy for {} seconds", BUSY_TIMEOUT.as_secs())]
    Busy,
    #[error("the connection has been closed, or its transaction was rolled back")]
    Closed,
    #[error("a row that must be there is not")]
    NoRow,
    #[error("the database holds a value that this hub cannot read, in column {0}")]
    Unreadable(String),
    #[error("the database is at schema version {0}, from a later hub; this one knows up to {VERSION}")]
    TooNew(i64),
    #[error(
        "migration {0} in this build is not the one that was applied to the database; use an unchanged release"
    )]
    MigrationChanged(i64),
    #[error("database_url must start with postgres://, postgresql:// or sqlite:")]
    Scheme,
}

impl From<rusqlite::Error> for DbError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sqlite(Arc::new(error))
    }
}

pub type DbResult<T> = Result<T, DbError>;

pub enum DatabaseRisk {
    Unusable(String),
    Risky(String),
}

/// Who is connecting.
#[derive(Clone, Copy)]
pub enum Connector {
    /// With at most so many connections to PostgreSQL.
    Hub(u32),
    Command,
}

#[derive(Clone)]
enum Engine {
    Sqlite(Arc<Sqlite>),
    Postgres(Arc<Postgres>),
}

#[derive(Clone, Copy, PartialEq)]
enum TxKind {
    Grouped,
    Ordinary,
    Alone,
    Exclusive,
}

#[derive(Clone)]
pub struct Db {
    engine: Engine,
    pub bus: Bus,
    pub waiting: Arc<Waiters>,
    cache: cache::Cache,
}

impl Db {
    /// Connects, and brings the schema up to date.
    pub async fn open(location: &Location, client: Connector) -> DbResult<Self> {
        let db = Self::connect(location, client).await?;
        let mut tx = db.begin_exclusive().await?;
        migrate::up_to_date(&mut tx).await?;
        tx.commit().await.map(|()| db)
    }

    /// Leaves the schema as it is, so that the hub's earlier release can go on using it.
    pub async fn connect(location: &Location, client: Connector) -> DbResult<Self> {
        let waiting = Arc::<Waiters>::default();
        let engine = match location {
            Location::Sqlite(path) => Engine::Sqlite(Sqlite::open(path, &waiting).await?.into()),
            Location::Postgres(url) => Engine::Postgres(Postgres::open(url, client, &waiting).await?.into()),
        };
        Ok(Self { engine, bus: Bus::default(), waiting, cache: cache::Cache::default() })
    }

    /// Zero for a database that no hub has used.
    pub async fn version(&self) -> DbResult<i64> {
        migrate::version(&mut self.read()).await
    }

    /// For single reads. Each statement sees what was committed when it began.
    pub fn read(&self) -> Conn {
        Conn::new(Handle::Any(self.engine.clone()))
    }

    /// For reads that must all see the same moment.
    pub async fn snapshot(&self) -> DbResult<Conn> {
        Ok(Conn::new(match &self.engine {
            Engine::Sqlite(sqlite) => Handle::SqliteReader(sqlite.snapshot().await?),
            Engine::Postgres(postgres) => Handle::Postgres(postgres.snapshot().await?),
        }))
    }

    pub async fn begin(&self) -> DbResult<Tx> {
        self.begin_as(TxKind::Ordinary).await
    }

    /// An ordinary transaction for what every phone does at once. It shares its write to disk with others, as
    /// PostgreSQL's all do. It may read what they have yet to commit, so it must commit before it reports success.
    pub async fn begin_grouped(&self) -> DbResult<Tx> {
        self.begin_as(TxKind::Grouped).await
    }

    /// Keeps every other transaction out, but may not change access. It is for work on the rows of many writers.
    pub async fn begin_alone(&self) -> DbResult<Tx> {
        self.begin_as(TxKind::Alone).await
    }

    pub async fn begin_exclusive(&self) -> DbResult<ExclusiveTx> {
        self.begin_as(TxKind::Exclusive).await.map(ExclusiveTx)
    }

    async fn begin_as(&self, kind: TxKind) -> DbResult<Tx> {
        let handle = match &self.engine {
            Engine::Sqlite(sqlite) => Handle::SqliteWriter(sqlite.writer.begin(kind).await?),
            Engine::Postgres(postgres) => Handle::Postgres(postgres.begin(kind).await?),
        };
        let cache = (kind == TxKind::Grouped).then(|| self.cache.view());
        Ok(Tx { conn: Conn { handle, cache }, bus: self.bus.clone(), topics: HashSet::new() })
    }

    /// Adds to a count that all nodes share until `minute` is over, and returns it. `None` if there can be no
    /// other node.
    pub async fn count_across_nodes(&self, key: &[u8], minute: Timestamp, add: u32) -> DbResult<Option<u32>> {
        match &self.engine {
            Engine::Sqlite(_) => Ok(None),
            Engine::Postgres(postgres) => postgres.count(key, minute, add).await.map(Some),
        }
    }

    pub async fn forget_counts(&self, before: Timestamp) -> DbResult<()> {
        match &self.engine {
            Engine::Sqlite(_) => Ok(()),
            Engine::Postgres(postgres) => postgres.forget_counts(before).await,
        }
    }

    /// Whether a hub on any machine is connected. A file lock tells that for SQLite.
    pub async fn has_hubs(&self) -> DbResult<bool> {
        match &self.engine {
            Engine::Sqlite(_) => Ok(false),
            Engine::Postgres(postgres) => postgres.has_hubs().await,
        }
    }

    /// What in the database's own state or settings puts its data at risk.
    pub async fn faults(&self, now: Timestamp) -> DbResult<Vec<DatabaseRisk>> {
        match &self.engine {
            Engine::Sqlite(_) => {
                let found = sql!("PRAGMA quick_check(3)").all(&mut self.read()).await?.into_iter();
                Ok(found
                    .filter(|(line,): &(String,)| line != "ok")
                    .map(|(line,)| DatabaseRisk::Unusable(format!("it is damaged: {line}")))
                    .collect())
            }
            Engine::Postgres(postgres) => postgres.faults(now).await,
        }
    }

    /// Follows a commit that wrote much, so that the next such one is not kept waiting.
    pub fn checkpoint_wal(&self) {
        if let Engine::Sqlite(sqlite) = &self.engine {
            sqlite.clone().checkpoint_soon();
        }
    }

    /// Passes on what other nodes announce, until the bus closes.
    pub async fn relay(&self) {
        if let Engine::Postgres(postgres) = &self.engine {
            self.bus.relay(&postgres.pool).await;
        }
    }

    pub async fn close(&self) {
        match &self.engine {
            Engine::Sqlite(sqlite) => sqlite.close().await,
            Engine::Postgres(postgres) => postgres.pool.close().await,
        }
    }
}

enum Handle {
    /// Whichever connection is free.
    Any(Engine),
    SqliteReader(sqlite::PooledReader),
    SqliteWriter(sqlite::WriteTx),
    Postgres(postgres::PostgresTx),
}

/// What a statement did.
#[derive(Default)]
struct Executed {
    changed: u64,
    rows: Vec<Row>,
}

/// Something to read from.
pub struct Conn {
    handle: Handle,
    /// Only a grouped transaction reads through the cache.
    cache: Option<cache::CacheView>,
}

impl Conn {
    fn new(handle: Handle) -> Self {
        Self { handle, cache: None }
    }

    async fn execute(&mut self, sql: Sql) -> DbResult<Executed> {
        // Boxed where that is the slower path, or every handler's future would be as large as the driver's.
        match &mut self.handle {
            Handle::Any(Engine::Sqlite(sqlite)) => sqlite.reader().await?.execute(sql).await,
            Handle::SqliteReader(reader) => reader.execute(sql).await,
            Handle::SqliteWriter(turn) => turn.execute(sql).await,
            Handle::Any(Engine::Postgres(postgres)) => Box::pin(postgres.execute(sql)).await,
            Handle::Postgres(session) => Box::pin(session.execute(sql)).await,
        }
    }

    fn is_postgres(&self) -> bool {
        matches!(self.handle, Handle::Any(Engine::Postgres(_)) | Handle::Postgres(_))
    }
}

/// A write transaction. Dropping it rolls it back.
pub struct Tx {
    conn: Conn,
    bus: Bus,
    topics: HashSet<Topic>,
}

impl Tx {
    /// Wakes whoever waits on `topic`, on every node, once this commits.
    pub fn announce(&mut self, topic: Topic) {
        self.topics.insert(topic);
    }

    /// Says that a grouped transaction has much to write, so that it keeps out of other requests' way.
    pub fn expect_large_write(&mut self) {
        if let Handle::SqliteWriter(turn) = &mut self.conn.handle {
            turn.is_brief = false;
        }
    }

    /// Returns once the change is on disk.
    pub async fn commit(self) -> DbResult<()> {
        match self.conn.handle {
            Handle::SqliteWriter(turn) => turn.commit().await?,
            Handle::Postgres(session) => Box::pin(session.commit(&self.bus, &self.topics)).await?,
            Handle::Any(_) | Handle::SqliteReader(_) => return Err(DbError::Closed),
        }
        self.topics.iter().for_each(|topic| self.bus.wake(topic));
        Ok(())
    }

    /// Several statements, with no arguments.
    async fn script(&mut self, text: String) -> DbResult<()> {
        match &mut self.conn.handle {
            Handle::SqliteWriter(turn) => turn.script(text).await,
            Handle::Postgres(session) => session.script(text).await,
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

/// The tables that say who may do what. Only an [`ExclusiveTx`] may write them. On SQLite the database itself
/// refuses any other writer, and every statement is tested there, so the rule holds on PostgreSQL too.
const ACCESS_TABLES: [&str; 10] = [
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
pub struct ExclusiveTx(Tx);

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
