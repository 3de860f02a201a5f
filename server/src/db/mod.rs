//! The database: SQLite or PostgreSQL behind one set of queries.
//!
//! This folder is the only code that knows which one is in use. It gives two kinds of transaction.
//! Ordinary ones run side by side. An *exclusive* one, used for every change to who may do what,
//! waits for those under way and keeps new ones out until it commits. So a refresh or an upload sees
//! a revocation either whole or not at all, and none that began before it can commit after it. On
//! SQLite both kinds are simply the single writer.

mod bus;
mod column;
pub mod facts;
mod migrate;
mod statement;

use std::collections::HashSet;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use fieldpass_protocol::secret::Secret;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection, PgPool, Postgres, Sqlite, SqlitePool, Transaction};
use thiserror::Error;

pub use self::bus::{Bus, Topic};
pub use self::column::{Column, FromRow, Json, Row};
pub(crate) use self::column::{convert, hub_id, record, text_column, word_column};
pub use self::statement::Sql;
pub(crate) use self::statement::sql;
use crate::files;

/// How long a request waits for a connection or a lock before it is told to come back later.
const PATIENCE: Duration = Duration::from_secs(10);
/// For an insert of many rows. SQLite's time to bind grows with the square of a statement's parameters.
pub const ROWS_AT_ONCE: usize = 32;
const SHARED_LOCK: &str = "BEGIN; SELECT pg_advisory_xact_lock_shared(7368690)";
const EXCLUSIVE_LOCK: &str = "BEGIN; SELECT pg_advisory_xact_lock(7368690)";

#[derive(Debug, Error)]
pub enum DbError {
    #[error("{0}")]
    Driver(#[from] sqlx::Error),
    #[error("the database holds a value that this hub cannot read, in column {0}")]
    Unreadable(String),
    #[error("the database is at schema version {found}, from a later hub; this one knows up to {known}")]
    TooNew { found: i64, known: i64 },
    #[error("database_url must start with postgres://, postgresql:// or sqlite:")]
    Scheme,
}

pub type DbResult<T> = Result<T, DbError>;

pub enum Location {
    Sqlite(PathBuf),
    Postgres(Secret),
}

impl Location {
    pub fn new(data: &Path, url: Option<&Secret>) -> DbResult<Self> {
        let Some(url) = url else { return Ok(Self::Sqlite(data.join("hub.db"))) };
        match url.expose().split_once(':') {
            Some(("postgres" | "postgresql", _)) => Ok(Self::Postgres(url.clone())),
            Some(("sqlite", _)) => {
                Ok(Self::Sqlite(SqliteConnectOptions::from_str(url.expose())?.get_filename().into()))
            }
            _ => Err(DbError::Scheme),
        }
    }
}

#[derive(Clone)]
enum Pools {
    Sqlite { readers: SqlitePool, writer: SqlitePool },
    Postgres(PgPool),
}

pub struct Db {
    pools: Pools,
    pub bus: Bus,
}

impl Db {
    /// Connects, and brings the schema up to date.
    pub async fn open(location: &Location) -> DbResult<Self> {
        let pools = match location {
            Location::Sqlite(path) => open_sqlite(path).await?,
            Location::Postgres(url) => open_postgres(url).await?,
        };
        let db = Self { pools, bus: Bus::default() };
        migrate::run(&db).await?;
        Ok(db)
    }

    /// For single reads. Each statement sees what was committed when it began.
    pub fn read(&self) -> Conn {
        Conn(match &self.pools {
            Pools::Sqlite { readers, .. } => Handle::SqlitePool(readers.clone()),
            Pools::Postgres(pool) => Handle::PostgresPool(pool.clone()),
        })
    }

    /// For reads that must all see the same moment.
    pub async fn snapshot(&self) -> DbResult<Conn> {
        Ok(Conn(match &self.pools {
            Pools::Sqlite { readers, .. } => Handle::Sqlite(readers.begin().await?),
            Pools::Postgres(pool) => {
                Handle::Postgres(pool.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?)
            }
        }))
    }

    pub async fn begin(&self) -> DbResult<Tx> {
        self.begin_with(SHARED_LOCK).await
    }

    pub async fn begin_exclusive(&self) -> DbResult<Tx> {
        self.begin_with(EXCLUSIVE_LOCK).await
    }

    async fn begin_with(&self, postgres: &'static str) -> DbResult<Tx> {
        let handle = match &self.pools {
            Pools::Sqlite { writer, .. } => Handle::Sqlite(writer.begin_with("BEGIN IMMEDIATE").await?),
            Pools::Postgres(pool) => Handle::Postgres(pool.begin_with(postgres).await?),
        };
        Ok(Tx { conn: Conn(handle), bus: self.bus.clone(), topics: HashSet::new() })
    }

    /// Passes on what other nodes announce, until the bus closes.
    pub async fn relay(&self) {
        if let Pools::Postgres(pool) = &self.pools {
            self.bus.relay(pool).await;
        }
    }

    pub async fn close(&self) {
        match &self.pools {
            Pools::Sqlite { readers, writer } => {
                readers.close().await;
                writer.close().await;
            }
            Pools::Postgres(pool) => pool.close().await,
        }
    }
}

async fn open_sqlite(path: &Path) -> DbResult<Pools> {
    // SQLite gives its journal the permissions of the database.
    files::private().create(true).append(true).open(path).map_err(sqlx::Error::from)?;
    let options = SqliteConnectOptions::new()
        .filename(path)
        .synchronous(SqliteSynchronous::Full)
        .busy_timeout(PATIENCE)
        .statement_cache_capacity(256)
        // In KiB. It holds the index that a search of 100,000 people reads.
        .pragma("cache_size", "-16384")
        .disable_statement_logging();
    let pool = |size| {
        SqlitePoolOptions::new()
            .max_connections(size)
            .acquire_timeout(PATIENCE)
            .test_before_acquire(false)
            .idle_timeout(None)
            .max_lifetime(None)
    };
    let mut tries = 0;
    let writer = loop {
        // The switch to WAL ignores the busy timeout, and another process may be making it too.
        match pool(1).connect_with(options.clone().journal_mode(SqliteJournalMode::Wal)).await {
            Err(sqlx::Error::Database(error)) if error.code().as_deref() == Some("5") && tries < 100 => {
                tries += 1
            }
            result => break result?,
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    };
    Ok(Pools::Sqlite { writer, readers: pool(4).connect_lazy_with(options.pragma("query_only", "on")) })
}

async fn open_postgres(url: &Secret) -> DbResult<Pools> {
    let options =
        PgConnectOptions::from_str(url.expose())?.statement_cache_capacity(256).disable_statement_logging();
    // A pool would retry in silence and then report a timeout, not the cause.
    let probe = tokio::time::timeout(PATIENCE, options.connect()).await;
    probe.unwrap_or(Err(sqlx::Error::PoolTimedOut))?.close().await?;
    Ok(Pools::Postgres(
        PgPoolOptions::new().max_connections(12).acquire_timeout(PATIENCE).connect_lazy_with(options),
    ))
}

enum Handle {
    SqlitePool(SqlitePool),
    PostgresPool(PgPool),
    Sqlite(Transaction<'static, Sqlite>),
    Postgres(Transaction<'static, Postgres>),
}

/// Something to read from.
pub struct Conn(Handle);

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

    /// Returns once the change is on disk.
    pub async fn commit(self) -> DbResult<()> {
        match self.conn.0 {
            Handle::Sqlite(tx) => tx.commit().await?,
            Handle::Postgres(mut tx) => {
                self.bus.send_to_other_nodes(&mut tx, &self.topics).await?;
                tx.commit().await?;
            }
            Handle::SqlitePool(_) | Handle::PostgresPool(_) => {}
        }
        self.topics.iter().for_each(|topic| self.bus.wake(topic));
        Ok(())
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
