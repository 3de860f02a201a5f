//! The database: SQLite or PostgreSQL behind one set of queries.
//!
//! This folder is the only code that knows which one is in use. Ordinary transactions ([`Tx`]) run side by side.
//! A change to who may do what needs an [`ExclusiveTx`], which keeps out whatever acts on that organisation's access.
//! On SQLite there is one writer, so all transactions take turns.
//!
//! So every transaction must be short, or a revocation waits for it. Long work is planned outside any transaction,
//! and written in steps: see [`Db::begin_bulk`].

mod bus;
mod cache;
mod column;
pub mod dump;
mod error;
pub mod facts;
mod feeds;
pub mod load;
mod location;
mod migrate;
mod postgres;
mod queue;
mod sqlite;
mod statement;
#[cfg(test)]
mod tests;
mod transaction;

use std::sync::Arc;
use std::time::Duration;

use fieldpass_protocol::ids::OrgId;
use fieldpass_protocol::time::Timestamp;
use tokio::sync::Semaphore;

pub use self::bus::{Bus, Subscription, Topic};
pub use self::column::{Cell, Column, FromRow, Json, Row};
pub(crate) use self::column::{convert, hub_id, record, text_column, word_column};
pub use self::error::{DbError, DbResult};
pub use self::feeds::FIRST_POSITION;
pub use self::location::Location;
pub use self::migrate::VERSION;
use self::postgres::Postgres;
pub use self::queue::Waiters;
use self::sqlite::Sqlite;
pub use self::statement::Sql;
pub(crate) use self::statement::sql;
use self::transaction::{ACCESS_TABLES, Executed, Handle, SHARED_TABLES, TxKind};
pub use self::transaction::{Conn, ExclusiveTx, Tx};

/// How long a request waits for a connection or a lock before it is told to come back later.
const BUSY_TIMEOUT: Duration = Duration::from_secs(10);
/// How long bulk work waits for its turn.
const BULK_TIMEOUT: Duration = Duration::from_secs(60);
/// The most rows in one insert. With few sizes of statement, all of them stay prepared.
pub const ROWS_AT_ONCE: usize = 32;
/// The most ids in one list after `IN`.
pub const IDS_AT_ONCE: usize = 512;

/// Something in the database's state or settings that puts its data at risk.
pub enum DatabaseRisk {
    Unusable(String),
    Risky(String),
}

/// Who is connecting.
#[derive(Clone, Copy)]
pub enum Connector {
    /// A running hub, with the most connections that it may open to PostgreSQL.
    Hub(u32),
    Command,
}

#[derive(Clone)]
enum Engine {
    Sqlite(Arc<Sqlite>),
    Postgres(Arc<Postgres>),
}

#[derive(Clone)]
pub struct Db {
    engine: Engine,
    pub bus: Bus,
    pub waiters: Arc<Waiters>,
    cache: cache::Cache,
    /// Its one permit is for the step of bulk work that is under way on this node.
    bulk_turn: Arc<Semaphore>,
}

impl Db {
    /// Connects, and brings the schema up to date.
    pub async fn open(location: &Location, connector: Connector) -> DbResult<Self> {
        let db = Self::connect(location, connector).await?;
        let mut tx = db.begin_exclusive().await?;
        migrate::up_to_date(&mut tx).await?;
        tx.commit().await.map(|()| db)
    }

    /// Leaves the schema as it is, so that the hub's earlier release can go on using it.
    pub async fn connect(location: &Location, connector: Connector) -> DbResult<Self> {
        let waiters = Arc::<Waiters>::default();
        let engine = match location {
            Location::Sqlite(path) => Engine::Sqlite(Sqlite::open(path, &waiters).await?.into()),
            Location::Postgres(url) => {
                Engine::Postgres(Postgres::open(url, connector, &waiters).await?.into())
            }
        };
        let bulk_turn = Semaphore::new(1).into();
        Ok(Self { engine, bus: Bus::default(), waiters, cache: cache::Cache::default(), bulk_turn })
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

    /// For a write that does not depend on anyone's access staying as it is.
    pub async fn begin(&self) -> DbResult<Tx> {
        self.begin_as(TxKind::Ordinary(None)).await
    }

    /// For a write that acts on someone's access. Access in `org` stays as it is until the transaction ends.
    pub async fn begin_in(&self, org: OrgId) -> DbResult<Tx> {
        self.begin_as(TxKind::Ordinary(Some(org))).await
    }

    /// An ordinary transaction with group commit, for requests that every phone makes at once. It shares its write
    /// to disk with other transactions, as all do on PostgreSQL.
    ///
    /// It may read what those have not yet committed, so it must commit before it reports success.
    pub async fn begin_grouped(&self) -> DbResult<Tx> {
        self.begin_as(TxKind::Grouped(None)).await
    }

    /// Both [`Self::begin_grouped`] and [`Self::begin_in`].
    pub async fn begin_grouped_in(&self, org: OrgId) -> DbResult<Tx> {
        self.begin_as(TxKind::Grouped(Some(org))).await
    }

    /// For a large write that has nothing to do with access. A node runs one at a time. So on SQLite another writer
    /// finds at most one ahead of it, and on PostgreSQL no change to access waits for it.
    pub async fn begin_bulk(&self) -> DbResult<Tx> {
        self.begin_in_turn(TxKind::Bulk).await
    }

    /// For a change to access in one organisation.
    pub async fn begin_exclusive_in(&self, org: OrgId) -> DbResult<ExclusiveTx> {
        self.begin_as(TxKind::Exclusive(Some(org))).await.map(ExclusiveTx)
    }

    /// For one step of a change to many people. It takes turns with other bulk work, as [`Self::begin_bulk`] does.
    pub async fn begin_bulk_in(&self, org: OrgId) -> DbResult<ExclusiveTx> {
        self.begin_in_turn(TxKind::Exclusive(Some(org))).await.map(ExclusiveTx)
    }

    /// For a change to what organisations share: an app, an account, the keys or the schema.
    pub async fn begin_exclusive(&self) -> DbResult<ExclusiveTx> {
        self.begin_as(TxKind::Exclusive(None)).await.map(ExclusiveTx)
    }

    async fn begin_in_turn(&self, kind: TxKind) -> DbResult<Tx> {
        let turn = tokio::time::timeout(BULK_TIMEOUT, self.bulk_turn.clone().acquire_owned()).await;
        let turn = turn.or(Err(DbError::Busy))?.or(Err(DbError::Closed))?;
        let mut tx = self.begin_as(kind).await?;
        tx.bulk_turn = Some(turn);
        Ok(tx)
    }

    async fn begin_as(&self, kind: TxKind) -> DbResult<Tx> {
        let handle = match &self.engine {
            Engine::Sqlite(sqlite) => Handle::SqliteWriter(sqlite.writer.begin(kind).await?),
            Engine::Postgres(postgres) => Handle::Postgres(postgres.begin(kind).await?),
        };
        let cache = matches!(kind, TxKind::Grouped(_)).then(|| self.cache.view());
        Ok(Tx::new(Conn { handle, cache }, kind, self.bus.clone()))
    }

    /// Returns once no transaction that is open now can commit a row with a lower id than one that is visible now.
    /// SQLite's one writer gives out ids in commit order, so there it has nothing to wait for.
    pub async fn wait_for_open_writers(&self) -> DbResult<()> {
        match &self.engine {
            Engine::Sqlite(_) => Ok(()),
            Engine::Postgres(postgres) => postgres.wait_for_open_writers().await,
        }
    }

    /// Adds to a counter that all nodes share until `minute` is over, and returns the total. Returns `None` on
    /// SQLite, which has no other nodes.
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

    /// Whether a hub on any machine is connected. It is always false on SQLite, where the folder lock answers
    /// this.
    pub async fn has_hubs(&self) -> DbResult<bool> {
        match &self.engine {
            Engine::Sqlite(_) => Ok(false),
            Engine::Postgres(postgres) => postgres.has_hubs().await,
        }
    }

    /// What is wrong with a connection pooler in front of the database. Any statement may then fail in a way that
    /// hides the cause, so ask this first.
    pub fn pooler_fault(&self) -> Option<&'static str> {
        match &self.engine {
            Engine::Sqlite(_) => None,
            Engine::Postgres(postgres) => postgres.pooler_fault(),
        }
    }

    /// What in the database's own state or settings puts its data at risk.
    pub async fn risks(&self, now: Timestamp) -> DbResult<Vec<DatabaseRisk>> {
        match &self.engine {
            Engine::Sqlite(_) => {
                let report: Vec<(String,)> = sql!("PRAGMA quick_check(3)").all(&mut self.read()).await?;
                let damage = report.into_iter().filter(|(line,)| line != "ok");
                Ok(damage.map(|(line,)| DatabaseRisk::Unusable(format!("it is damaged: {line}"))).collect())
            }
            Engine::Postgres(postgres) => postgres.risks(now).await,
        }
    }

    /// Copies SQLite's write-ahead log into the database, in the background. Call it after a large commit, so that
    /// the next large one does not wait.
    pub fn checkpoint_wal(&self) {
        if let Engine::Sqlite(sqlite) = &self.engine {
            sqlite.clone().checkpoint_soon();
        }
    }

    /// Passes other nodes' announcements to this node's bus, until the bus closes.
    pub async fn relay(&self) {
        if let Engine::Postgres(postgres) = &self.engine {
            postgres.relay(&self.bus).await;
        }
    }

    /// False if other nodes' announcements have stopped reaching this one.
    pub fn hears_other_nodes(&self) -> bool {
        matches!(self.engine, Engine::Sqlite(_)) || self.bus.has_recent_heartbeat()
    }

    pub async fn close(&self) {
        match &self.engine {
            Engine::Sqlite(sqlite) => sqlite.close().await,
            Engine::Postgres(postgres) => postgres.pool.close().await,
        }
    }
}
