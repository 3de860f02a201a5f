//! SQLite's one writer, with group commit.
//!
//! A grouped transaction is a savepoint inside one SQLite transaction, which stays open for the writers that are
//! queued behind it. The commit waits in the same first-come queue. So a group is whoever was waiting, and it
//! grows with the load. No member reports success before that commit is on disk.
//!
//! Any other transaction first commits the open group, then runs alone.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rusqlite::ErrorCode;
use tokio::sync::{Mutex, OwnedMutexGuard, watch};
use tokio::time::{Instant, sleep, timeout};

use super::access_guard::AccessGuard;
use super::connection::SqliteConnection;
use super::spawn_blocking;
use crate::base::db::queue::{Permit, Queue, Waiters};
use crate::base::db::statement::Sql;
use crate::base::db::{BUSY_TIMEOUT, DbError, DbResult, Executed, TxKind};
use crate::base::files;

/// The most transactions that urgent work can find ahead of it.
const QUEUE_PERMITS: usize = 32;
/// A group stays open this long for each member of the previous group, except the first. So a lone caller never
/// waits.
const LINGER_PER_MEMBER: Duration = Duration::from_micros(500);
const LONGEST_LINGER: Duration = Duration::from_millis(10);

/// With a larger write-ahead log, a page that is written often is copied to the database only once.
const SETTINGS: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON; PRAGMA temp_store = MEMORY;
    PRAGMA wal_autocheckpoint = 4000; PRAGMA journal_size_limit = 67108864;";

type CommitResult = Result<(), Arc<rusqlite::Error>>;

struct CommitGroup {
    result: watch::Sender<Option<CommitResult>>,
    members: u32,
}

struct WriterState {
    /// `None` once closed.
    connection: Option<SqliteConnection>,
    group: Option<CommitGroup>,
    last_group_size: u32,
}

impl WriterState {
    fn connection(&self) -> DbResult<&SqliteConnection> {
        self.connection.as_ref().ok_or(DbError::Closed)
    }

    /// The connection, if its transaction is still open. After a full disk or a failed write, SQLite rolls back by
    /// itself. It would then commit each later statement separately.
    fn open_transaction(&self) -> DbResult<&SqliteConnection> {
        self.connection.as_ref().filter(|connection| connection.is_in_transaction()).ok_or(DbError::Closed)
    }

    /// Blocks until the commit is on disk.
    fn commit(&mut self) -> DbResult<()> {
        let group = self.group.take();
        let connection = self.connection.as_ref().ok_or(DbError::Closed)?;
        let result = connection.control("COMMIT").map_err(Arc::new);
        if let Some(group) = group {
            self.last_group_size = group.members;
            group.result.send_replace(Some(result.clone()));
        }
        if result.is_err() {
            self.roll_back();
        }
        result.map_err(DbError::Sqlite)
    }

    /// Dropping the group makes every member's commit fail.
    fn roll_back(&mut self) {
        self.group = None;
        if let Ok(Err(error)) = self.open_transaction().map(|connection| connection.control("ROLLBACK")) {
            tracing::error!(%error, "cannot roll back");
        }
    }
}

pub struct SqliteWriter {
    state: Arc<Mutex<WriterState>>,
    queue: Queue,
    access_guard: Arc<AccessGuard>,
}

impl SqliteWriter {
    pub async fn open(path: &Path, waiters: &Arc<Waiters>) -> DbResult<Self> {
        // SQLite gives its log the permissions of the database. Closing an existing file would drop this
        // process's locks on it.
        if !path.exists() {
            files::private().create(true).append(true).open(path)?;
        }
        let mut connection = SqliteConnection::open(path)?;
        connection.raw.busy_timeout(Duration::ZERO)?;
        retry_while_busy(&mut connection, |connection| connection.raw.execute_batch(SETTINGS)).await?;
        let access_guard = AccessGuard::install(&mut connection.raw)?;
        let state = WriterState { connection: Some(connection), group: None, last_group_size: 0 };
        Ok(Self { state: Mutex::new(state).into(), queue: Queue::new(QUEUE_PERMITS, waiters), access_guard })
    }

    pub async fn begin(&self, kind: TxKind) -> DbResult<WriteTx> {
        let is_grouped = matches!(kind, TxKind::Grouped(_));
        let permit = self.queue.enter().await?;
        let mut state =
            timeout(BUSY_TIMEOUT, self.state.clone().lock_owned()).await.or(Err(DbError::Busy))?;
        if !is_grouped && state.group.is_some() {
            let mut slot = Some(state);
            // The group's members get the result.
            let _ = spawn_blocking(&mut slot, |state| state.commit()).await;
            state = slot.ok_or(DbError::Closed)?;
        }
        if state.group.is_none() {
            retry_while_busy(state.connection.as_mut().ok_or(DbError::Closed)?, |connection| {
                connection.control("BEGIN IMMEDIATE")
            })
            .await?;
            if is_grouped {
                let (result, own_group) = watch::channel(None);
                state.group = Some(CommitGroup { result, members: 0 });
                let linger =
                    (LINGER_PER_MEMBER * state.last_group_size.saturating_sub(1)).min(LONGEST_LINGER);
                tokio::spawn(commit_group(self.state.clone(), own_group, linger));
            }
        }
        self.access_guard.begin(&state.connection()?.raw, kind);
        if is_grouped {
            state.open_transaction()?.control("SAVEPOINT member")?;
        }
        Ok(WriteTx {
            guard: Some(WriterGuard { state, is_open: true, _permit: permit }),
            is_brief: is_grouped,
        })
    }

    pub async fn close(&self) {
        let close = |state: &mut OwnedMutexGuard<WriterState>| {
            let committed = if state.group.is_some() { state.commit() } else { Ok(()) };
            state.connection = None;
            committed
        };
        // The group's members get the result.
        let _ = spawn_blocking(&mut Some(self.state.clone().lock_owned().await), close).await;
    }
}

async fn commit_group(
    state: Arc<Mutex<WriterState>>,
    own_group: watch::Receiver<Option<CommitResult>>,
    linger: Duration,
) {
    if !linger.is_zero() {
        sleep(linger).await;
    }
    let mut state = state.lock_owned().await;
    if state.group.as_ref().is_some_and(|open| open.result.subscribe().same_channel(&own_group)) {
        tokio::task::spawn_blocking(move || state.commit());
    }
}

/// Waits for another process's write to end, without blocking the thread.
async fn retry_while_busy(
    connection: &mut SqliteConnection,
    work: impl Fn(&SqliteConnection) -> rusqlite::Result<()>,
) -> DbResult<()> {
    let deadline = Instant::now() + BUSY_TIMEOUT;
    loop {
        match work(connection) {
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) => {}
            result => return Ok(result?),
        }
        if Instant::now() >= deadline {
            return Err(DbError::Busy);
        }
        sleep(Duration::from_millis(1)).await;
    }
}

/// Holds the writer's lock. If it is dropped uncommitted, it rolls back its own work and no other member's.
struct WriterGuard {
    state: OwnedMutexGuard<WriterState>,
    is_open: bool,
    _permit: Permit,
}

impl Drop for WriterGuard {
    fn drop(&mut self) {
        if !self.is_open {
            return;
        }
        let undo_savepoint = |connection: &SqliteConnection| {
            connection
                .control("ROLLBACK TO member")
                .and_then(|()| connection.control("RELEASE member"))
                .is_ok()
        };
        let is_undone = self.state.group.is_some() && self.state.open_transaction().is_ok_and(undo_savepoint);
        if !is_undone {
            self.state.roll_back();
        }
    }
}

/// A transaction on the writer.
pub struct WriteTx {
    /// `None` while a statement runs on another thread.
    guard: Option<WriterGuard>,
    /// Its writes are short enough to run on the calling thread.
    pub is_brief: bool,
}

impl WriteTx {
    pub async fn execute(&mut self, sql: Sql) -> DbResult<Executed> {
        let guard = self.guard.as_ref().ok_or(DbError::Closed)?;
        let executed = guard.state.open_transaction()?.execute_if_brief(&sql, self.is_brief)?;
        match executed {
            Some(executed) => Ok(executed),
            None => {
                spawn_blocking(&mut self.guard, move |guard| guard.state.open_transaction()?.execute(&sql))
                    .await
            }
        }
    }

    pub async fn script(&mut self, text: String) -> DbResult<()> {
        spawn_blocking(&mut self.guard, move |guard| {
            Ok(guard.state.open_transaction()?.raw.execute_batch(&text)?)
        })
        .await
    }

    pub async fn commit(self) -> DbResult<()> {
        let mut guard = self.guard.ok_or(DbError::Closed)?;
        let Some(mut result) = guard.state.group.as_ref().map(|group| group.result.subscribe()) else {
            guard.is_open = false;
            return spawn_blocking(&mut Some(guard), |guard| guard.state.commit()).await;
        };
        guard.state.connection()?.control("RELEASE member")?;
        guard.state.group.iter_mut().for_each(|group| group.members += 1);
        guard.is_open = false;
        drop(guard);
        let result = result.wait_for(Option::is_some).await.ok().and_then(|result| result.clone());
        result.ok_or(DbError::Closed)?.map_err(DbError::Sqlite)
    }
}
