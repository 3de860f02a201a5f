//! The hub's time, which every agent takes as true.

use std::time::SystemTime;

use fieldpass_protocol::time::Timestamp;

pub trait Clock: Send + Sync {
    fn now(&self) -> Timestamp;
}

pub struct SystemClock;

impl Clock for SystemClock {
    #[expect(clippy::disallowed_methods, reason = "this is the one place")]
    fn now(&self) -> Timestamp {
        SystemTime::now().into()
    }
}
