//! SQLite's one writer, with group commit.
//!
//! A grouped transaction is a savepoint in a transaction that stays open for those behind it. The commit
//! joins the same first-come line, so a group is whoever was waiting, and it grows with the load. Nobody hears
//! of success before that commit is on disk. Any other transaction first commits the open group, then runs alone.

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

/// The most that urgent work can find ahead of it.
const QUEUE_PERMITS: usize = 32;
/// How long a group stays open for each member of the one before, beyond the first. So a lone caller never waits.
const LINGER_EACH: Duration = Duration::from_micros(500);
const LINGER_MOST: Duration = Duration::from_millis(10);

/// The larger log lets a page that is written often be copied to the database once.
const SETTINGS: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON; PRAGMA temp_store = MEMORY;
    PRAGMA wal_autocheckpoint = 4000; PRAGMA journal_size_limit = 67108864;";

type CommitResult = Result<(), Arc<rusqlite::Error>>;

struct CommitGroup {
    verdict: watch::Sender<Option<CommitResult>>,
    members: u32,
}

struct WriterState {
    /// `None` once closed.
    link: Option<SqliteConnection>,
    group: Option<CommitGroup>,
    last_members: u32,
}

impl WriterState {
    fn link(&self) -> DbResult<&SqliteConnection> {
        self.link.as_ref().ok_or(DbError::Closed)
    }

    /// After a full disk or a failed write SQLite rolls back by itself, and would commit each later statement.
    fn open_link(&self) -> DbResult<&SqliteConnection> {
        self.link.as_ref().filter(|link| link.is_in_transaction()).ok_or(DbError::Closed)
    }

    /// Blocks until the disk has it.
    fn commit(&mut self) -> DbResult<()> {
        let group = self.group.take();
        let link = self.link.as_ref().ok_or(DbError::Closed)?;
        let verdict = link.control("COMMIT").map_err(Arc::new);
        if let Some(group) = group {
            self.last_members = group.members;
            group.verdict.send_replace(Some(verdict.clone()));
        }
        if verdict.is_err() {
            self.roll_back();
        }
        verdict.map_err(DbError::Sqlite)
    }

    /// A group that is dropped fails its members.
    fn roll_back(&mut self) {
        self.group = None;
        if let Ok(Err(error)) = self.open_link().map(|link| link.control("ROLLBACK")) {
            tracing::error!(%error, "cannot roll back");
        }
    }
}

pub struct SqliteWriter {
    desk: Arc<Mutex<WriterState>>,
    line: Queue,
    guard: Arc<AccessGuard>,
}

impl SqliteWriter {
    pub async fn open(path: &Path, waiting: &Arc<Waiters>) -> DbResult<Self> {
        // SQLite gives its log the permissions of the database. Closing an existing file would drop this
        // process's locks on it.
        if !path.exists() {
            files::private().create(true).append(true).open(path)?;
        }
        let mut link = SqliteConnection::open(path)?;
        link.connection.busy_timeout(Duration::ZERO)?;
        when_free(&mut link, |link| link.connection.execute_batch(SETTINGS)).await?;
        let guard = AccessGuard::install(&mut link.connection)?;
        let desk = WriterState { link: Some(link), group: None, last_members: 0 };
        Ok(Self { desk: Mutex::new(desk).into(), line: Queue::new(QUEUE_PERMITS, waiting), guard })
    }

    pub async fn begin(&self, kind: TxKind) -> DbResult<WriteTx> {
        let is_grouped = kind == TxKind::Grouped;
        let place = self.line.enter().await?;
        let mut desk = timeout(BUSY_TIMEOUT, self.desk.clone().lock_owned()).await.or(Err(DbError::Busy))?;
        if !is_grouped && desk.group.is_some() {
            let mut slot = Some(desk);
            // The group's members hear how it went.
            let _ = spawn_blocking(&mut slot, |desk| desk.commit()).await;
            desk = slot.ok_or(DbError::Closed)?;
        }
        if desk.group.is_none() {
            when_free(desk.link.as_mut().ok_or(DbError::Closed)?, |link| link.control("BEGIN IMMEDIATE"))
                .await?;
            if is_grouped {
                let (verdict, own) = watch::channel(None);
                desk.group = Some(CommitGroup { verdict, members: 0 });
                let linger = (LINGER_EACH * desk.last_members.saturating_sub(1)).min(LINGER_MOST);
                tokio::spawn(commit_group(self.desk.clone(), own, linger));
            }
        }
        self.guard.set_exclusive(&desk.link()?.connection, kind == TxKind::Exclusive);
        if is_grouped {
            desk.open_link()?.control("SAVEPOINT member")?;
        }
        Ok(WriteTx { hold: Some(WriterGuard { desk, is_open: true, _place: place }), is_brief: is_grouped })
    }

    pub async fn close(&self) {
        let close = |desk: &mut OwnedMutexGuard<WriterState>| {
            let committed = if desk.group.is_some() { desk.commit() } else { Ok(()) };
            desk.link = None;
            committed
        };
        // The group's members hear how it went.
        let _ = spawn_blocking(&mut Some(self.desk.clone().lock_owned().await), close).await;
    }
}

async fn commit_group(
    desk: Arc<Mutex<WriterState>>,
    own: watch::Receiver<Option<CommitResult>>,
    linger: Duration,
) {
    if !linger.is_zero() {
        sleep(linger).await;
    }
    let mut desk = desk.lock_owned().await;
    if desk.group.as_ref().is_some_and(|open| open.verdict.subscribe().same_channel(&own)) {
        tokio::task::spawn_blocking(move || desk.commit());
    }
}

/// Waits for another process's write to end, without blocking the thread.
async fn when_free(
    link: &mut SqliteConnection,
    work: impl Fn(&SqliteConnection) -> rusqlite::Result<()>,
) -> DbResult<()> {
    let deadline = Instant::now() + BUSY_TIMEOUT;
    loop {
        match work(link) {
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) => {}
            done => return Ok(done?),
        }
        if Instant::now() >= deadline {
            return Err(DbError::Busy);
        }
        sleep(Duration::from_millis(1)).await;
    }
}

/// Undoes its own work, and nobody else's, unless it was committed.
struct WriterGuard {
    desk: OwnedMutexGuard<WriterState>,
    is_open: bool,
    _place: Permit,
}

impl Drop for WriterGuard {
    fn drop(&mut self) {
        let undo = |link: &SqliteConnection| {
            link.control("ROLLBACK TO member").and_then(|()| link.control("RELEASE member")).is_ok()
        };
        if self.is_open && !(self.desk.group.is_some() && self.desk.open_link().is_ok_and(undo)) {
            self.desk.roll_back();
        }
    }
}

/// One transaction's turn at the writer.
pub struct WriteTx {
    /// Away while a statement runs on another thread.
    hold: Option<WriterGuard>,
    pub is_brief: bool,
}

impl WriteTx {
    pub async fn execute(&mut self, sql: Sql) -> DbResult<Executed> {
        let done =
            self.hold.as_ref().ok_or(DbError::Closed)?.desk.open_link()?.if_brief(&sql, self.is_brief)?;
        match done {
            Some(done) => Ok(done),
            None => spawn_blocking(&mut self.hold, move |hold| hold.desk.open_link()?.execute(&sql)).await,
        }
    }

    pub async fn script(&mut self, text: String) -> DbResult<()> {
        spawn_blocking(&mut self.hold, move |hold| {
            Ok(hold.desk.open_link()?.connection.execute_batch(&text)?)
        })
        .await
    }

    pub async fn commit(self) -> DbResult<()> {
        let mut hold = self.hold.ok_or(DbError::Closed)?;
        let Some(mut verdict) = hold.desk.group.as_ref().map(|group| group.verdict.subscribe()) else {
            hold.is_open = false;
            return spawn_blocking(&mut Some(hold), |hold| hold.desk.commit()).await;
        };
        hold.desk.link()?.control("RELEASE member")?;
        hold.desk.group.iter_mut().for_each(|group| group.members += 1);
        hold.is_open = false;
        drop(hold);
        let verdict = verdict.wait_for(Option::is_some).await.ok().and_then(|verdict| verdict.clone());
        verdict.ok_or(DbError::Closed)?.map_err(DbError::Sqlite)
    }
}
