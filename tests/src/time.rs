//! Time that a test sets.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use fieldpass_protocol::time::Timestamp;

/// The true time. It moves only when told to, and by a millisecond at each reading, so that no two
/// events share a moment.
#[derive(Clone)]
pub struct World(Arc<AtomicI64>);

impl Default for World {
    fn default() -> Self {
        Self(Arc::new(AtomicI64::new("2031-03-03T06:00:00Z".parse::<Timestamp>().unwrap().millis())))
    }
}

impl World {
    pub fn now(&self) -> Timestamp {
        Timestamp::from_millis(self.0.fetch_add(1, Ordering::SeqCst))
    }

    pub fn after(&self, time: Duration) -> Timestamp {
        self.now() + time
    }

    pub fn pass(&self, time: Duration) {
        self.0.fetch_add(time.as_millis() as i64, Ordering::SeqCst);
    }

    /// For a hub whose clock is wrong, or is corrected. Give phones a `World` of their own.
    pub fn turn_back(&self, time: Duration) {
        self.0.fetch_sub(time.as_millis() as i64, Ordering::SeqCst);
    }
}

impl fieldpass::Clock for World {
    fn now(&self) -> Timestamp {
        World::now(self)
    }
}
