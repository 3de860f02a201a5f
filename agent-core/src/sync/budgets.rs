//! Adapts the size of requests to what the connection has recently carried in a few seconds.
//!
//! Short requests waste little when the connection breaks. They also let a revocation or a plain capture
//! through in the middle of a long upload.

use std::time::Duration;

use fieldpass_protocol::limits::{CHUNK_BYTES, KIB, MIB, PULL_BYTES};

use super::traffic::Traffic;

pub const MIN_CHUNK_BYTES: usize = 16 * KIB;
const QUICK: Duration = Duration::from_millis(400);
const SLOW: Duration = Duration::from_secs(2);

/// The budget for each kind of traffic. Records and documents count before compression.
pub struct Budgets {
    pub captures: Budget,
    pub documents: Budget,
    pub attachments: Budget,
}

impl Default for Budgets {
    fn default() -> Self {
        Self {
            captures: Budget::new(KIB, 64 * KIB, MIB),
            documents: Budget::new(KIB, 64 * KIB, PULL_BYTES),
            attachments: Budget::new(MIN_CHUNK_BYTES, 64 * KIB, CHUNK_BYTES / 2),
        }
    }
}

impl Budgets {
    pub(super) fn of(&mut self, traffic: Traffic) -> &mut Budget {
        match traffic {
            Traffic::Captures => &mut self.captures,
            Traffic::Documents => &mut self.documents,
            Traffic::Attachments => &mut self.attachments,
        }
    }
}

pub struct Budget {
    bytes: usize,
    min: usize,
    max: usize,
    /// The budget doubles up to this size, and grows slowly beyond it. A failure lowers it.
    slow_growth_from: usize,
}

impl Budget {
    fn new(min: usize, bytes: usize, max: usize) -> Self {
        Self { bytes, min, max, slow_growth_from: max }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// A request that did not use most of the budget says nothing about a larger one.
    pub fn succeeded(&mut self, used: usize, took: Duration) {
        if used * 2 < self.bytes {
            return;
        }
        let next = match took {
            took if took > SLOW && used > self.min => self.bytes / 2,
            took if took > QUICK => self.bytes,
            _ if self.bytes < self.slow_growth_from => (self.bytes * 2).min(self.slow_growth_from),
            _ => self.bytes + self.bytes / 8,
        };
        self.bytes = next.clamp(self.min, self.max);
    }

    /// Returns whether the next request can be smaller than this one was.
    pub fn failed(&mut self, used: usize) -> bool {
        let failed = used.min(self.bytes);
        if failed <= self.min {
            return false;
        }
        self.bytes = (failed / 2).max(self.min);
        self.slow_growth_from = self.bytes;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn budget(bytes: usize, slow_growth_from: usize) -> Budget {
        Budget { bytes, min: 100, max: 8000, slow_growth_from }
    }

    #[test]
    fn a_budget_follows_the_speed_of_requests_that_fill_it() {
        let quick = Duration::from_millis(100);
        let middling = Duration::from_secs(1);
        let slow = Duration::from_secs(3);
        let cases = [
            ("quick: doubles", budget(800, 8000), 800, quick, 1600),
            ("doubles only up to the threshold", budget(800, 1000), 800, quick, 1000),
            ("grows by an eighth beyond it", budget(800, 800), 800, quick, 900),
            ("never passes the most", budget(8000, 8000), 8000, quick, 8000),
            ("middling: stays", budget(800, 8000), 800, middling, 800),
            ("slow: halves", budget(800, 8000), 800, slow, 400),
            ("never falls below the least", budget(150, 8000), 150, slow, 100),
            ("under half used: stays", budget(800, 8000), 399, quick, 800),
        ];
        for (case, mut budget, used, took, expected) in cases {
            budget.succeeded(used, took);
            assert_eq!(budget.bytes(), expected, "{case}");
        }
    }

    #[test]
    fn a_failure_halves_what_was_sent_until_it_can_be_no_smaller() {
        for (used, can_shrink, expected) in
            [(800, true, 400), (5000, true, 400), (300, true, 150), (101, true, 100), (100, false, 800)]
        {
            let mut budget = budget(800, 8000);
            assert_eq!(budget.failed(used), can_shrink, "{used} bytes");
            assert_eq!(budget.bytes(), expected, "{used} bytes");
        }
    }
}
