//! The hub's time, which every agent takes as true.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use fieldpass_protocol::time::Timestamp;
use tokio::time::Instant;

/// A running hub reads its clock every second. After a longer silence the process was frozen, or its timer has been
/// moved together with its clock.
const LONGEST_TICK: Duration = Duration::from_secs(30);

pub trait Clock: Send + Sync {
    fn now(&self) -> Timestamp;

    /// Time that has surely passed, since some moment in this process. Setting the clock does not change it.
    fn elapsed(&self) -> Duration;
}

pub struct SystemClock;

impl Clock for SystemClock {
    #[expect(clippy::disallowed_methods, reason = "this is the one place")]
    fn now(&self) -> Timestamp {
        SystemTime::now().into()
    }

    fn elapsed(&self) -> Duration {
        static LAST_READING: Mutex<Option<(Instant, Duration)>> = Mutex::new(None);
        let mut last = LAST_READING.lock().unwrap_or_else(PoisonError::into_inner);
        let now = Instant::now();
        let (then, total) = last.unwrap_or((now, Duration::ZERO));
        let total = total + now.saturating_duration_since(then).min(LONGEST_TICK);
        *last = Some((now, total));
        total
    }
}
