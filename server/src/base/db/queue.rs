//! The line in which requests wait for the database. Urgent work does not join it, and there are always
//! connections that the line cannot take. How long its head has waited is the hub's measure of overload.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

use super::{BUSY_TIMEOUT, DbError, DbResult};
use crate::base::request;

/// Since when each request has waited, in any of a database's lines, by its ticket.
#[derive(Default)]
pub struct Waiters(Mutex<BTreeMap<u64, Instant>>);

impl Waiters {
    /// How many wait, and the longest that one has.
    pub fn look(&self) -> (usize, Duration) {
        let all = self.all();
        (all.len(), all.first_key_value().map_or(Duration::ZERO, |(_, since)| since.elapsed()))
    }

    fn join(&self) -> Waiter<'_> {
        let mut all = self.all();
        let number = all.last_key_value().map_or(0, |(last, _)| last + 1);
        all.insert(number, Instant::now());
        Waiter(self, number)
    }

    fn all(&self) -> MutexGuard<'_, BTreeMap<u64, Instant>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Waiter<'a>(&'a Waiters, u64);

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.all().remove(&self.1);
    }
}

/// Held for as long as the connection is.
pub type Permit = Option<OwnedSemaphorePermit>;

pub struct Queue {
    places: Arc<Semaphore>,
    waiting: Arc<Waiters>,
}

impl Queue {
    pub fn new(places: usize, waiting: &Arc<Waiters>) -> Self {
        Self { places: Semaphore::new(places).into(), waiting: waiting.clone() }
    }

    pub async fn enter(&self) -> DbResult<Permit> {
        if request::is_urgent() {
            return Ok(None);
        }
        if let Ok(place) = self.places.clone().try_acquire_owned() {
            return Ok(Some(place));
        }
        let _ticket = self.waiting.join();
        let place =
            timeout(BUSY_TIMEOUT, self.places.clone().acquire_owned()).await.or(Err(DbError::Busy))?;
        place.map(Some).or(Err(DbError::Closed))
    }
}
