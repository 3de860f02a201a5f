//! The queue in which requests wait for the database.
//!
//! Urgent work skips it, and some connections are reserved for that work. How long the first request in the queue
//! has waited is the hub's measure of overload.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

use super::{BUSY_TIMEOUT, DbError, DbResult};
use crate::base::request;

/// When each waiting request joined one of a database's queues, by its sequence number.
#[derive(Default)]
pub struct Waiters(Mutex<BTreeMap<u64, Instant>>);

impl Waiters {
    pub fn backlog(&self) -> Backlog {
        let all = self.all();
        let longest_wait = all.first_key_value().map_or(Duration::ZERO, |(_, since)| since.elapsed());
        Backlog { requests: all.len(), longest_wait }
    }

    fn join(&self) -> Waiter<'_> {
        let mut all = self.all();
        let number = all.last_key_value().map_or(0, |(last, _)| last + 1);
        all.insert(number, Instant::now());
        Waiter { waiters: self, number }
    }

    fn all(&self) -> MutexGuard<'_, BTreeMap<u64, Instant>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The requests that are waiting for the database now.
pub struct Backlog {
    pub requests: usize,
    pub longest_wait: Duration,
}

/// Counts among the waiters until it is dropped.
struct Waiter<'a> {
    waiters: &'a Waiters,
    number: u64,
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.waiters.all().remove(&self.number);
    }
}

/// Held for as long as the connection is in use. Urgent work has none.
pub type Permit = Option<OwnedSemaphorePermit>;

pub struct Queue {
    permits: Arc<Semaphore>,
    waiters: Arc<Waiters>,
}

impl Queue {
    pub fn new(permits: usize, waiters: &Arc<Waiters>) -> Self {
        Self { permits: Semaphore::new(permits).into(), waiters: waiters.clone() }
    }

    pub async fn enter(&self) -> DbResult<Permit> {
        if request::is_urgent() {
            return Ok(None);
        }
        if let Ok(permit) = self.permits.clone().try_acquire_owned() {
            return Ok(Some(permit));
        }
        let _waiter = self.waiters.join();
        let permit =
            timeout(BUSY_TIMEOUT, self.permits.clone().acquire_owned()).await.or(Err(DbError::Busy))?;
        permit.map(Some).or(Err(DbError::Closed))
    }
}
