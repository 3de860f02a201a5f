//! Estimates the hub's time while the device is offline.
//!
//! The estimate is the hub's time at the last contact plus the time elapsed since, so the wall clock can be
//! wrong. A restart resets the elapsed time, and the estimate is then uncertain until the next contact. An
//! uncertain estimate follows the time since boot or the wall clock, whichever gives the later time. It never
//! goes back.
//!
//! The hub's word always replaces the estimate, in either direction, since the hub's clock can have been wrong too.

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

    /// The time since this moment, or `None` if the device may have restarted since.
    pub fn age(&self, clock: &Reading) -> Option<Duration> {
        let now = Self::of(clock);
        now.elapsed_ms
            .checked_sub(self.elapsed_ms)
            .filter(|_| now.boot == self.boot)
            .map(Duration::from_millis)
    }

    /// The least time that can have passed since this moment.
    ///
    /// A new boot id does not prove a restart. Apple's boot time changes when the clock is set, and a host with no
    /// boot id makes one up at each launch. Only a new id with a shorter uptime proves it.
    fn least_age(&self, clock: &Reading) -> Duration {
        let then = Duration::from_millis(self.elapsed_ms);
        let has_restarted = clock.boot != self.boot && clock.elapsed < then;
        if has_restarted { clock.elapsed } else { clock.elapsed.saturating_sub(then) }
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
    /// How far the hub's clock has leapt ahead of both a certain estimate and the wall clock.
    #[serde(default)]
    leap_ms: i64,
}

impl TimeAnchor {
    pub fn certain(hub: Timestamp, clock: &Reading) -> Self {
        Self {
            hub_ms: hub.millis(),
            uptime: Uptime::of(clock),
            wall_offset_ms: hub.millis() - clock.wall.millis(),
            is_certain: true,
            leap_ms: 0,
        }
    }

    /// For a store that has lost its anchor.
    pub fn guessed(at_least: Timestamp, clock: &Reading) -> Self {
        Self {
            hub_ms: at_least.millis(),
            uptime: Uptime::of(clock),
            wall_offset_ms: 0,
            is_certain: false,
            leap_ms: 0,
        }
    }

    fn counted(&self, clock: &Reading) -> Timestamp {
        Timestamp::from_millis(self.hub_ms) + self.uptime.least_age(clock)
    }

    pub fn now(&self, clock: &Reading) -> HubTime {
        let is_certain = self.is_certain && self.uptime.age(clock).is_some();
        let counted = self.counted(clock);
        HubTime {
            at: if is_certain { counted } else { counted.max(clock.wall.shifted(self.wall_offset_ms)) },
            is_certain,
        }
    }

    /// The estimate, less any leap of the hub's clock that two other clocks contradict. Leases follow the hub, right
    /// or wrong. Certificates and clean-ups follow the true time, and this is the better guess at that.
    ///
    /// Setting the wall clock back cannot lower it, since only the hub's signed time can make a leap.
    pub fn corroborated(&self, clock: &Reading) -> Timestamp {
        self.now(clock).at.shifted(-self.leap_ms)
    }

    /// Moves the anchor to the present, so that no later change of clock can turn the estimate back.
    pub fn advanced(&self, clock: &Reading) -> Self {
        match self.now(clock) {
            HubTime { at, is_certain: true } => Self { leap_ms: self.leap_ms, ..Self::certain(at, clock) },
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
        let estimate = self.now(clock);
        let at = estimate.at.clamp(hub, hub + round_trip);
        let anchor = Self::certain(at, clock);
        // An uncertain estimate rests on the wall clock, so it is no second witness.
        let moved_ms = if estimate.is_certain { at.millis() - estimate.at.millis() } else { 0 };
        Self { leap_ms: (self.leap_ms + moved_ms).min(anchor.wall_offset_ms).max(0), ..anchor }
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
    fn a_new_boot_id_without_a_restart_adds_only_the_time_that_passed() {
        const TEN_DAYS: u64 = 864_000;
        let mut anchor = TimeAnchor::certain(Timestamp::from_seconds(10_000), &reading("0", TEN_DAYS, 7000));
        for launch in 1..=3 {
            // The wall clock has been set back, so only the uptime can tell.
            let clock = reading(&launch.to_string(), TEN_DAYS + launch * 60, 0);
            let now = anchor.now(&clock);
            assert_eq!(now.at.seconds(), 10_000 + launch as i64 * 60);
            assert!(!now.is_certain);
            anchor = anchor.advanced(&clock);
        }
    }

    #[test]
    fn a_date_set_forward_counts_until_the_next_contact_if_the_boot_id_changes_with_it() {
        let clock = reading("changed by the date", 160, 90_000);
        assert_eq!(anchor().now(&clock).at.seconds(), 93_000);
        let corrected = anchor().corrected(Timestamp::from_seconds(10_060), &clock, &clock);
        assert_eq!(corrected.now(&clock).at.seconds(), 10_060);
    }

    #[test]
    fn a_restart_with_a_longer_uptime_is_counted_in_full_by_the_wall_clock() {
        assert_eq!(anchor().now(&reading("second", 400, 7500)).at.seconds(), 10_500);
    }

    /// Another task can advance the anchor between a reading of the clock and its use.
    #[test]
    fn a_reading_from_before_the_anchor_adds_no_time() {
        assert_eq!(anchor().now(&reading("first", 99, 6999)).at.seconds(), 10_000);
    }

    #[test]
    fn a_hub_that_was_ahead_leaves_no_trace_once_it_is_corrected() {
        let clock = reading("first", 160, 7060);
        let misled = anchor().corrected(Timestamp::from_seconds(96_460), &clock, &clock);
        let corrected = misled.corrected(Timestamp::from_seconds(10_060), &clock, &clock);
        assert_eq!(corrected.now(&reading("second", 30, 7500)).at.seconds(), 10_500);
    }

    #[test]
    fn a_leap_of_the_hubs_clock_is_doubted_only_while_uptime_and_wall_clock_both_contradict_it() {
        let start = TimeAnchor::certain(Timestamp::from_seconds(10_000), &reading("first", 100, 10_000));
        let hear = |anchor: &TimeAnchor, hub, clock: &Reading| {
            anchor.corrected(Timestamp::from_seconds(hub), clock, clock).advanced(clock)
        };
        let cases = [
            ("the hub leapt", reading("first", 160, 10_060), 90_000, 10_060),
            ("and the wall clock was set back", reading("first", 160, 0), 90_000, 10_060),
            ("the wall clock agrees with the hub", reading("first", 160, 90_000), 90_000, 90_000),
            ("only the wall clock was set back", reading("first", 160, 0), 10_060, 10_060),
            ("a restart hid the time that passed", reading("second", 30, 10_060), 90_000, 90_000),
        ];
        for (case, clock, hub, expected) in cases {
            assert_eq!(hear(&start, hub, &clock).corroborated(&clock).seconds(), expected, "{case}");
        }

        let clock = reading("first", 160, 10_060);
        let corrected = hear(&hear(&start, 90_000, &clock), 10_060, &clock);
        assert_eq!(corrected.corroborated(&clock).seconds(), 10_060);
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
