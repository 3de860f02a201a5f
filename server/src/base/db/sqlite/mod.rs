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
use crate::base::heavy;

const READERS: u32 = 8;
const KEPT_FOR_URGENT_WORK: u32 = 2;

pub struct Sqlite {
    pub path: PathBuf,
    pub writer: SqliteWriter,
    queue: Queue,
    readers: Arc<Semaphore>,
    /// The most recently used is taken first, so that the others' page caches stay empty.
    idle: Mutex<Vec<SqliteConnection>>,
}

impl Sqlite {
    pub async fn open(path: &Path, waiters: &Arc<Waiters>) -> DbResult<Self> {
        Ok(Self {
            path: path.into(),
            writer: SqliteWriter::open(path, waiters).await?,
            queue: Queue::new((READERS - KEPT_FOR_URGENT_WORK) as usize, waiters),
            readers: Semaphore::new(READERS as usize).into(),
            idle: Mutex::default(),
        })
    }

    pub async fn reader(self: &Arc<Self>) -> DbResult<PooledReader> {
        let queue_permit = self.queue.enter().await?;
        let permit =
            timeout(BUSY_TIMEOUT, self.readers.clone().acquire_owned()).await.or(Err(DbError::Busy))?;
        let permit = permit.or(Err(DbError::Closed))?;
        let idle = self.idle().pop();
        let connection = idle.map_or_else(|| SqliteConnection::for_reading(&self.path), Ok)?;
        Ok(PooledReader {
            connection: Some(connection),
            pool: self.clone(),
            _queue_permit: queue_permit,
            _reader_permit: permit,
        })
    }

    pub async fn snapshot(self: &Arc<Self>) -> DbResult<PooledReader> {
        let reader = self.reader().await?;
        reader.connection.as_ref().ok_or(DbError::Closed)?.control("BEGIN")?;
        Ok(reader)
    }

    /// Copies the write-ahead log into the database on a reader. Otherwise the writer would stop to copy all of it
    /// once it is full.
    pub fn checkpoint_soon(self: Arc<Self>) {
        tokio::spawn(async move {
            let checkpoint = |connection: &mut SqliteConnection| {
                Ok(connection.raw.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |_| Ok(()))?)
            };
            if let Err(error) =
                async { spawn_blocking(&mut self.reader().await?.connection, checkpoint).await }.await
            {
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
    /// `None` while a statement runs on another thread.
    connection: Option<SqliteConnection>,
    pool: Arc<Sqlite>,
    _queue_permit: Permit,
    _reader_permit: OwnedSemaphorePermit,
}

impl PooledReader {
    pub async fn execute(&mut self, sql: Sql) -> DbResult<Executed> {
        let connection = self.connection.as_ref().ok_or(DbError::Closed)?;
        if heavy::is_on_own_thread() {
            let executed = connection.execute(&sql)?;
            // Such work reads much, and only once. It would fill the page cache of each connection in turn.
            connection.raw.release_memory()?;
            return Ok(executed);
        }
        match connection.execute_if_brief(&sql, false)? {
            Some(executed) => Ok(executed),
            None => spawn_blocking(&mut self.connection, move |connection| connection.execute(&sql)).await,
        }
    }
}

impl Drop for PooledReader {
    fn drop(&mut self) {
        let connection = self
            .connection
            .take()
            .filter(|connection| !connection.is_in_transaction() || connection.control("ROLLBACK").is_ok());
        self.pool.idle().extend(connection);
    }
}

/// Runs `work` on a blocking thread with the value from `slot`, then puts the value back. If the caller is
/// cancelled, that thread drops it.
async fn spawn_blocking<T: Send + 'static, R: Send + 'static>(
    slot: &mut Option<T>,
    work: impl FnOnce(&mut T) -> DbResult<R> + Send + 'static,
) -> DbResult<R> {
    let mut value = slot.take().ok_or(DbError::Closed)?;
    let task = tokio::task::spawn_blocking(move || (work(&mut value), value));
    let (result, value) = task.await.or(Err(DbError::Closed))?;
    *slot = Some(value);
    result
}
