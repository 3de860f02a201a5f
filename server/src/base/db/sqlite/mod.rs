//! SQLite: one writer, and a few readers beside it.

mod access_guard;
mod connection;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

pub use self::connection::{SqliteConnection, cell};
use self::writer::SqliteWriter;
pub use self::writer::WriteTx;
use super::queue::{Permit, Queue, Waiters};
use super::statement::Sql;
use super::{BUSY_TIMEOUT, DbError, DbResult, Executed};

const READERS: u32 = 8;
const KEPT_FOR_URGENT_WORK: u32 = 2;

pub struct Sqlite {
    pub path: PathBuf,
    pub writer: SqliteWriter,
    line: Queue,
    readers: Arc<Semaphore>,
    /// The last one used is taken first, so that the others' caches stay empty.
    idle: Mutex<Vec<SqliteConnection>>,
}

impl Sqlite {
    pub async fn open(path: &Path, waiting: &Arc<Waiters>) -> DbResult<Self> {
        Ok(Self {
            path: path.into(),
            writer: SqliteWriter::open(path, waiting).await?,
            line: Queue::new((READERS - KEPT_FOR_URGENT_WORK) as usize, waiting),
            readers: Semaphore::new(READERS as usize).into(),
            idle: Mutex::default(),
        })
    }

    pub async fn reader(self: &Arc<Self>) -> DbResult<PooledReader> {
        let place = self.line.enter().await?;
        let permit =
            timeout(BUSY_TIMEOUT, self.readers.clone().acquire_owned()).await.or(Err(DbError::Busy))?;
        let permit = permit.or(Err(DbError::Closed))?;
        let idle = self.idle().pop();
        let link = idle.map_or_else(|| SqliteConnection::for_reading(&self.path), Ok)?;
        Ok(PooledReader { link: Some(link), pool: self.clone(), _held: (place, permit) })
    }

    pub async fn snapshot(self: &Arc<Self>) -> DbResult<PooledReader> {
        let reader = self.reader().await?;
        reader.link.as_ref().ok_or(DbError::Closed)?.control("BEGIN")?;
        Ok(reader)
    }

    /// Copies the log into the database beside the writer, which would otherwise stop for all of it when it is full.
    pub fn checkpoint_soon(self: Arc<Self>) {
        tokio::spawn(async move {
            let copy = |link: &mut SqliteConnection| {
                Ok(link.connection.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |_| Ok(()))?)
            };
            if let Err(error) = async { spawn_blocking(&mut self.reader().await?.link, copy).await }.await {
                tracing::debug!(%error, "the writer will copy the log itself");
            }
        });
    }

    pub async fn close(&self) {
        let _all = self.readers.acquire_many(READERS).await;
        self.readers.close();
        self.idle().clear();
        self.writer.close().await;
    }

    fn idle(&self) -> MutexGuard<'_, Vec<SqliteConnection>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct PooledReader {
    /// Away while a statement runs on another thread.
    link: Option<SqliteConnection>,
    pool: Arc<Sqlite>,
    _held: (Permit, OwnedSemaphorePermit),
}

impl PooledReader {
    pub async fn execute(&mut self, sql: Sql) -> DbResult<Executed> {
        let done = self.link.as_ref().ok_or(DbError::Closed)?.if_brief(&sql, false)?;
        match done {
            Some(done) => Ok(done),
            None => spawn_blocking(&mut self.link, move |link| link.execute(&sql)).await,
        }
    }
}

impl Drop for PooledReader {
    fn drop(&mut self) {
        let link =
            self.link.take().filter(|link| !link.is_in_transaction() || link.control("ROLLBACK").is_ok());
        self.pool.idle().extend(link);
    }
}

/// Lends what is in `slot` to a thread that may block. If the caller gives up, that thread drops it.
async fn spawn_blocking<T: Send + 'static, R: Send + 'static>(
    slot: &mut Option<T>,
    work: impl FnOnce(&mut T) -> DbResult<R> + Send + 'static,
) -> DbResult<R> {
    let mut lent = slot.take().ok_or(DbError::Closed)?;
    let task = tokio::task::spawn_blocking(move || (work(&mut lent), lent));
    let (result, lent) = task.await.or(Err(DbError::Closed))?;
    *slot = Some(lent);
    result
}
