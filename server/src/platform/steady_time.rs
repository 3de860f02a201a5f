//! A time that does not follow the clock when that jumps, for the work that cannot be undone.
//!
//! The hub issues and checks by its clock, whatever that says, so a correction takes effect at once. But it deletes
//! and disables by the steady time. That moves with the time that has really passed, and takes up a jump only when the
//! clock has kept to it for days. Time that the hub was stopped looks like a jump too, and only delays such work.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fieldpass_protocol::json;
use fieldpass_protocol::time::{MINUTE, Timestamp};
use serde::{Deserialize, Serialize};

use crate::base::clock::Clock;
use crate::base::db::{Conn, DbResult, Tx, facts, sql};

/// A smaller difference is drift or a restart, and is followed at once.
const TOLERANCE: Duration = MINUTE.saturating_mul(5);
/// The clocks of two nodes may differ by this much.
const SKEW: Duration = MINUTE;
const FACT: &str = "steady time";
/// The steady time alone, where a statement can read it.
pub const COUNTER: &str = "steady time";

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Jump {
    /// The least that the clock has differed by since, in milliseconds. It is negative if the clock is behind.
    offset: i64,
    /// By the steady time.
    seen_at: Timestamp,
}

/// The clock was behind, so some stored times are too early.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct TimeBehind {
    earliest_shown: Timestamp,
    /// By the steady time.
    until: Timestamp,
}

impl TimeBehind {
    fn merged(self, other: Option<Self>) -> Self {
        let other = other.unwrap_or(self);
        Self {
            earliest_shown: self.earliest_shown.min(other.earliest_shown),
            until: self.until.max(other.until),
        }
    }
}

/// The clock and the steady time at one moment.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct TimeReading {
    pub clock: Timestamp,
    steady: Timestamp,
    jump: Option<Jump>,
    behind: Option<TimeBehind>,
}

impl TimeReading {
    fn first(clock: Timestamp) -> Self {
        Self { clock, steady: clock, jump: None, behind: None }
    }

    /// A time that has surely come.
    pub fn earliest(self) -> Timestamp {
        self.clock.min(self.steady)
    }

    /// The clock, unless that has jumped back.
    pub fn never_behind(self) -> Timestamp {
        self.clock.max(self.steady)
    }

    /// A stored time that is later than this was written while the clock was ahead.
    pub fn latest(self) -> Timestamp {
        self.never_behind() + SKEW
    }

    /// Whatever has a stored time before this is surely older than `age`.
    pub fn before(self, age: Duration) -> Timestamp {
        let cutoff = self.earliest() - age;
        self.behind
            .filter(|behind| behind.until >= cutoff)
            .map_or(cutoff, |behind| cutoff.min(behind.earliest_shown))
    }

    /// How far the clock is ahead of the steady time. It is zero unless the clock has jumped.
    pub fn jump_seconds(self) -> i64 {
        self.clock.seconds() - self.steady.seconds()
    }

    fn next(self, clock: Timestamp, elapsed: Duration, trust_after: Duration) -> Self {
        let steady = self.steady + elapsed;
        let offset = clock.millis() - steady.millis();
        if Duration::from_millis(offset.unsigned_abs()) <= TOLERANCE {
            return Self { behind: self.behind, ..Self::first(clock) };
        }
        let now_behind = TimeBehind { earliest_shown: clock, until: steady }.merged(self.behind);
        let behind = if offset < 0 { Some(now_behind) } else { self.behind };
        let jump = match self.jump.filter(|jump| jump.offset.signum() == offset.signum()) {
            Some(jump) if jump.offset.abs() <= offset.abs() => jump,
            Some(jump) => Jump { offset, ..jump },
            None => Jump { offset, seen_at: steady },
        };
        match steady.since(jump.seen_at) >= trust_after {
            true => Self { clock, steady: steady.shifted(jump.offset), jump: None, behind },
            false => Self { clock, steady, jump: Some(jump), behind },
        }
    }
}

struct State {
    last: TimeReading,
    /// What the clock gave as elapsed at that reading.
    elapsed: Duration,
    has_stepped_back: bool,
    has_jumped: bool,
}

pub struct SteadyTime {
    clock: Arc<dyn Clock>,
    trust_after: Duration,
    state: Mutex<State>,
}

async fn stored(conn: &mut Conn) -> DbResult<Option<TimeReading>> {
    Ok(facts::get(conn, FACT).await?.and_then(|text| serde_json::from_slice(&text).ok()))
}

impl SteadyTime {
    pub async fn load(conn: &mut Conn, clock: Arc<dyn Clock>, trust_after: Duration) -> DbResult<Self> {
        let last = stored(conn).await?.unwrap_or_else(|| TimeReading::first(clock.now()));
        let state = State { last, elapsed: clock.elapsed(), has_stepped_back: false, has_jumped: true };
        Ok(Self { clock, trust_after, state: state.into() })
    }

    pub fn read(&self) -> TimeReading {
        let mut state = self.state();
        let clock = self.clock.now();
        let elapsed = self.clock.elapsed();
        let passed = elapsed.saturating_sub(state.elapsed);
        let expected = state.last.clock + passed;
        state.has_stepped_back |= clock + SKEW < expected;
        if clock.millis().abs_diff(expected.millis()) > TOLERANCE.as_millis() as u64 {
            tracing::warn!(from = %expected, to = %clock, "the clock has jumped, or the hub was stopped");
            state.has_jumped = true;
        }
        state.last = state.last.next(clock, passed, self.trust_after);
        state.elapsed = elapsed;
        state.last
    }

    /// Whether the clock has gone back since [`Self::note_repaired`].
    pub fn has_stepped_back(&self) -> bool {
        self.read();
        self.state().has_stepped_back
    }

    pub fn note_repaired(&self) {
        self.state().has_stepped_back = false;
    }

    /// Whether the clock has jumped since the last save. A restart must then know of it.
    pub fn must_save(&self) -> bool {
        self.state().has_jumped
    }

    /// Also learns whether another node's clock has been behind.
    pub async fn save(&self, tx: &mut Tx) -> DbResult<TimeReading> {
        tx.lock(FACT).await?;
        let others_behind = stored(tx).await?.and_then(|stored| stored.behind);
        self.read();
        let reading = {
            let mut state = self.state();
            state.last.behind = state.last.behind.map(|own| own.merged(others_behind)).or(others_behind);
            state.has_jumped = false;
            state.last
        };
        facts::replace(tx, FACT, json::to_string(&reading).into_bytes()).await?;
        let publish = sql!(
            "INSERT INTO counters (name, value) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = $2",
            COUNTER.to_owned(),
            reading.steady
        );
        publish.run(tx).await.map(|_| reading)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use fieldpass_protocol::time::{DAY, HOUR};

    use super::*;

    const TRUST_AFTER: Duration = DAY.saturating_mul(3);
    const YEAR: Duration = DAY.saturating_mul(365);

    fn start() -> Timestamp {
        Timestamp::from_seconds(1_800_000_000)
    }

    fn after(reading: TimeReading, clock: Timestamp, elapsed: Duration) -> TimeReading {
        reading.next(clock, elapsed, TRUST_AFTER)
    }

    #[test]
    fn drift_is_followed_at_once() {
        let reading = after(TimeReading::first(start()), start() + HOUR + MINUTE, HOUR);
        assert_eq!((reading.earliest(), reading.jump_seconds()), (start() + HOUR + MINUTE, 0));
    }

    #[test]
    fn a_jump_that_is_corrected_leaves_no_trace() {
        let ahead = after(TimeReading::first(start()), start() + YEAR, HOUR);
        assert_eq!(ahead.before(DAY), start() + HOUR - DAY);
        let corrected = after(ahead, start() + 2 * HOUR, HOUR);
        assert_eq!(
            (corrected.earliest(), corrected.jump, corrected.behind),
            (start() + 2 * HOUR, None, None)
        );
    }

    #[test]
    fn only_as_much_of_a_jump_as_has_lasted_is_taken_up() {
        let stopped_for_a_day = after(TimeReading::first(start()), start() + DAY, Duration::ZERO);
        let then_a_year_ahead = after(stopped_for_a_day, start() + 3 * DAY + YEAR, 2 * DAY);
        assert_eq!(then_a_year_ahead.earliest(), start() + 2 * DAY);
        let a_day_later = after(then_a_year_ahead, start() + 4 * DAY + YEAR, DAY);
        assert_eq!(a_day_later.earliest(), start() + 4 * DAY);
    }

    #[test]
    fn what_was_dated_while_the_clock_was_behind_gets_its_full_age() {
        let behind = after(TimeReading::first(start()), start() - YEAR, Duration::ZERO);
        let corrected = after(behind, start() + HOUR, HOUR);
        assert_eq!(corrected.before(30 * DAY), start() - YEAR);
        let a_month_later = after(corrected, start() + HOUR + 30 * DAY, 30 * DAY);
        assert_eq!(a_month_later.before(30 * DAY), start() + HOUR);
    }
}
