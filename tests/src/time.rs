//! Time that a test sets.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use fieldpass_protocol::time::{DAY, Timestamp};

/// The true time. It moves only when told to, and by a millisecond at each reading, so that no two
/// events share a moment.
#[derive(Clone)]
pub struct World {
    millis: Arc<AtomicI64>,
    /// How far the hub's clock is ahead, in milliseconds.
    hub_error: Arc<AtomicI64>,
}

impl Default for World {
    fn default() -> Self {
        let start = "2031-03-03T06:00:00Z".parse::<Timestamp>().unwrap();
        Self { millis: Arc::new(start.millis().into()), hub_error: Arc::default() }
    }
}

impl World {
    pub fn now(&self) -> Timestamp {
        Timestamp::from_millis(self.millis.fetch_add(1, Ordering::SeqCst))
    }

    pub fn after(&self, time: Duration) -> Timestamp {
        self.now() + time
    }

    pub fn pass(&self, time: Duration) {
        self.millis.fetch_add(time.as_millis() as i64, Ordering::SeqCst);
    }

    /// Sets the hub's clock ahead, or behind if `days` is negative. Zero corrects it.
    pub fn set_hub_error(&self, days: i64) {
        self.hub_error.store(days * DAY.as_millis() as i64, Ordering::SeqCst);
    }

    /// For a hub whose clock is wrong, or is corrected. Give phones a `World` of their own.
    pub fn turn_back(&self, time: Duration) {
        self.millis.fetch_sub(time.as_millis() as i64, Ordering::SeqCst);
    }
}

impl fieldpass::Clock for World {
    fn now(&self) -> Timestamp {
        World::now(self).shifted(self.hub_error.load(Ordering::SeqCst))
    }

    fn elapsed(&self) -> Duration {
        Duration::from_millis(self.millis.load(Ordering::SeqCst) as u64)
    }
}
