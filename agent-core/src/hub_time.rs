//! Estimates the hub's time while the device is offline.
//!
//! The estimate is the hub's time at the last contact plus the time elapsed since, so the wall clock can be
//! wrong. A restart resets the elapsed time, and the estimate is then uncertain until the next contact. An
//! uncertain estimate follows the time since boot or the wall clock, whichever gives the later time. It never
//! goes back.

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

    /// The time since this moment, or `None` if the device has restarted since.
    pub fn age(&self, clock: &Reading) -> Option<Duration> {
        let now = Self::of(clock);
        now.elapsed_ms
            .checked_sub(self.elapsed_ms)
            .filter(|_| now.boot == self.boot)
            .map(Duration::from_millis)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct HubTime {
    pub at: Timestamp,
    pub is_certain: bool,
}

/// The hub's time at one moment of the device's uptime. Estimates count on from it.
#[derive(Clone, Serialize, Deserialize)]
pub struct TimeAnchor {
    hub_ms: i64,
    uptime: Uptime,
    /// The hub's time minus the wall clock, when time was last certain. It is not updated while time is
    /// uncertain, so a phone that wakes in 1970 and is then corrected does not leap decades ahead.
    wall_offset_ms: i64,
    is_certain: bool,
}

impl TimeAnchor {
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

    pub fn now(&self, clock: &Reading) -> HubTime {
        let is_certain = self.is_certain && self.uptime.age(clock).is_some();
        let counted = self.counted(clock);
        HubTime {
            at: if is_certain { counted } else { counted.max(clock.wall.shifted(self.wall_offset_ms)) },
            is_certain,
        }
    }

    /// Moves the anchor to the present, so that no later change of clock can turn the estimate back.
    pub fn advanced(&self, clock: &Reading) -> Self {
        match self.now(clock) {
            HubTime { at, is_certain: true } => Self::certain(at, clock),
            HubTime { at, .. } => {
                Self { hub_ms: at.millis(), uptime: Uptime::of(clock), is_certain: false, ..*self }
            }
        }
    }

    /// Whether the anchor should be advanced and stored. If it is not, setting the clock back or restarting
    /// would lose time that has passed.
    pub fn needs_advancing(&self, clock: &Reading) -> bool {
        let now = self.now(clock);
        now.at.since(self.counted(clock)) > MINUTE
            || self.uptime.age(clock).is_none_or(|age| age > 10 * MINUTE)
    }

    /// Corrects the estimate from `hub`, a time that the hub read between `sent` and `clock`.
    ///
    /// An estimate that is consistent with it is kept. So a reply that was delayed, or that waited while the
    /// device slept, cannot turn time back.
    pub fn corrected(&self, hub: Timestamp, sent: &Reading, clock: &Reading) -> Self {
        let round_trip = Uptime::of(sent).age(clock).unwrap_or_default();
        Self::certain(self.now(clock).at.clamp(hub, hub + round_trip), clock)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reading(boot: &str, elapsed: u64, wall: i64) -> Reading {
        Reading {
            wall: Timestamp::from_seconds(wall),
            elapsed: Duration::from_secs(elapsed),
            boot: boot.into(),
        }
    }

    /// The hub said 10,000 s, when the device had been up for 100 s and its wall clock said 7,000 s.
    fn anchor() -> TimeAnchor {
        TimeAnchor::certain(Timestamp::from_seconds(10_000), &reading("first", 100, 7000))
    }

    #[test]
    fn the_wall_clock_counts_only_after_a_restart_and_only_forwards() {
        let cases = [
            ("wall clock set back", reading("first", 160, 0), 10_060, true),
            ("wall clock set ahead", reading("first", 160, 90_000), 10_060, true),
            ("restart", reading("second", 30, 7500), 10_500, false),
            ("restart in 1970", reading("second", 30, 0), 10_030, false),
        ];
        for (case, clock, seconds, is_certain) in cases {
            let now = anchor().now(&clock);
            assert_eq!(now.at.seconds(), seconds, "{case}");
            assert_eq!(now.is_certain, is_certain, "{case}");
        }
    }

    #[test]
    fn an_advanced_anchor_keeps_its_time_when_the_clock_is_set_back() {
        let advanced = anchor().advanced(&reading("second", 30, 7500));
        assert_eq!(advanced.now(&reading("third", 5, 0)).at.seconds(), 10_505);
    }

    #[test]
    fn a_correction_moves_the_estimate_only_if_the_round_trip_cannot_explain_it() {
        // The round trip takes 10 s, and at its end the estimate is 10,060 s.
        let sent = reading("first", 150, 7050);
        let clock = reading("first", 160, 7060);
        for (hub, expected) in [(10_055, 10_060), (10_200, 10_200), (9000, 9010)] {
            let corrected = anchor().corrected(Timestamp::from_seconds(hub), &sent, &clock);
            assert_eq!(corrected.now(&clock).at.seconds(), expected, "the hub said {hub}");
        }
    }
}
