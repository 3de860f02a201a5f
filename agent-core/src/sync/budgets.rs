//! How much to put in one request: as much as the link has shown that it carries in a few seconds.
//!
//! Short requests waste little when the link breaks, and let a revocation or a plain capture through
//! in the middle of a long upload.

use std::time::Duration;

use fieldpass_protocol::limits::{CHUNK_BYTES, KIB, MIB, PULL_BYTES};

use super::traffic::Lane;

pub const LEAST_CHUNK: usize = 16 * KIB;
const QUICK: Duration = Duration::from_millis(400);
const SLOW: Duration = Duration::from_secs(2);

/// Records and documents count before compression.
pub struct Pace {
    pub push: Budget,
    pub pull: Budget,
    pub chunk: Budget,
}

impl Default for Pace {
    fn default() -> Self {
        Self {
            push: Budget::new(KIB, 64 * KIB, MIB),
            pull: Budget::new(KIB, 64 * KIB, PULL_BYTES),
            chunk: Budget::new(LEAST_CHUNK, 64 * KIB, CHUNK_BYTES / 2),
        }
    }
}

impl Pace {
    pub(super) fn of(&mut self, lane: Lane) -> &mut Budget {
        match lane {
            Lane::Push => &mut self.push,
            Lane::Pull => &mut self.pull,
            Lane::Files => &mut self.chunk,
        }
    }
}

pub struct Budget {
    bytes: usize,
    least: usize,
    most: usize,
    /// Up to here the budget grows fast. Beyond it, where a request once failed, it creeps.
    proven: usize,
}

impl Budget {
    fn new(least: usize, bytes: usize, most: usize) -> Self {
        Self { bytes, least, most, proven: most }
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
            took if took > SLOW && used > self.least => self.bytes / 2,
            took if took > QUICK => self.bytes,
            _ if self.bytes < self.proven => (self.bytes * 2).min(self.proven),
            _ => self.bytes + self.bytes / 8,
        };
        self.bytes = next.clamp(self.least, self.most);
    }

    /// Returns whether the next request can be smaller than this one was.
    pub fn failed(&mut self, used: usize) -> bool {
        let failed = used.min(self.bytes);
        if failed <= self.least {
            return false;
        }
        self.bytes = (failed / 2).max(self.least);
        self.proven = self.bytes;
        true
    }
}
