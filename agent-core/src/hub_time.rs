//! The hub's time, reckoned offline.
//!
//! It is the hub's time at the last contact plus the time elapsed, so the wall clock can say anything.
//! A restart breaks the count. Until the next contact, time is then uncertain: it runs on by the new
//! count or by the wall clock, whichever is later, and never goes back.

use std::time::Duration;

use fieldpass_protocol::time::{MINUTE, Timestamp};
use serde::{Deserialize, Serialize};

use crate::host::Reading;

/// A moment in one boot of the device.
#[derive(Clone, Serialize, Deserialize)]
pub struct Uptime {
    boot: String,
    elapsed_ms: u64,
}

impl Uptime {
    pub fn of(clock: &Reading) -> Self {
        Self {
            boot: clock.boot.clone(),
            elapsed_ms: u64::try_from(clock.elapsed.as_millis()).unwrap_or(u64::MAX),
        }
    }

    /// `None` if the device has restarted since.
    pub fn age(&self, clock: &Reading) -> Option<Duration> {
        let now = Self::of(clock);
        now.elapsed_ms
            .checked_sub(self.elapsed_ms)
            .filter(|_| now.boot == self.boot)
            .map(Duration::from_millis)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub at: Timestamp,
    pub is_certain: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Anchor {
    hub_ms: i64,
    uptime: Uptime,
    /// The hub's time minus the wall clock, when time was last certain. It is not updated while time is
    /// uncertain, so a phone that wakes in 1970 and is then corrected does not leap decades ahead.
    wall_offset_ms: i64,
    is_certain: bool,
}

impl Anchor {
    pub fn certain(hub: Timestamp, clock: &Reading) -> Self {
        Self {
            hub_ms: hub.millis(),
            uptime: Uptime::of(clock),
            wall_offset_ms: hub.millis() - clock.wall.millis(),
            is_certain: true,
        }
    }

    /// For a store that has lost its anchor.
    pub fn guessed(at_least: Timestamp, clock: &Reading) -> Self {
        Self { hub_ms: at_least.millis(), uptime: Uptime::of(clock), wall_offset_ms: 0, is_certain: false }
    }

    fn counted(&self, clock: &Reading) -> Timestamp {
        Timestamp::from_millis(self.hub_ms) + self.uptime.age(clock).unwrap_or(clock.elapsed)
    }

    pub fn now(&self, clock: &Reading) -> Now {
        let is_certain = self.is_certain && self.uptime.age(clock).is_some();
        let counted = self.counted(clock);
        Now {
            at: if is_certain { counted } else { counted.max(clock.wall.shifted(self.wall_offset_ms)) },
            is_certain,
        }
    }

    /// The same reckoning, with the present as a floor that no later clock can undo.
    pub fn advanced(&self, clock: &Reading) -> Self {
        match self.now(clock) {
            Now { at, is_certain: true } => Self::certain(at, clock),
            Now { at, .. } => {
                Self { hub_ms: at.millis(), uptime: Uptime::of(clock), is_certain: false, ..*self }
            }
        }
    }

    /// Whether what the clock shows would be forgotten if it were set back, or the device restarted.
    pub fn is_behind(&self, clock: &Reading) -> bool {
        let now = self.now(clock);
        now.at.since(self.counted(clock)) > MINUTE
            || self.uptime.age(clock).is_none_or(|age| age > 10 * MINUTE)
    }

    /// The hub read `hub` at some point between `sent` and `clock`. A reckoning that fits is kept, so a
    /// reply that was delayed, or that waited through a sleep, cannot turn time back.
    pub fn corrected(&self, hub: Timestamp, sent: &Reading, clock: &Reading) -> Self {
        let round_trip = Uptime::of(sent).age(clock).unwrap_or_default();
        Self::certain(self.now(clock).at.clamp(hub, hub + round_trip), clock)
    }
}
