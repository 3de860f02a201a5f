//! Keeps one kind of traffic from holding up the others.
//!
//! Captures, documents and attachments each have a lane. When a request fails, the next carries none of
//! them: if that fails too the link is down, and if it works the agent has heard its standing and knows
//! to blame the lane. A lane's requests then shrink, and one that cannot shrink further is closed for the
//! rest of the sync.

use crate::error::{Error, Outage};

/// Failures in a row, with nothing left to shrink, before a lane or a whole sync gives up.
const STRIKES: u32 = 5;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    Push,
    Pull,
    Files,
}

#[derive(Default)]
struct Record {
    /// Failures since it last moved anything.
    failures: u32,
    strikes: u32,
    closed_by: Option<Error>,
}

#[derive(Default)]
pub struct Lanes {
    push: Record,
    pull: Record,
    files: Record,
    /// Failures in a row of requests that carried nothing.
    bare_failures: u32,
    /// The next request is to carry nothing.
    pub is_probing: bool,
    /// A request with captures has failed, so no later one also asks for documents.
    pub are_split: bool,
}

/// Whether a smaller or a repeated request might not meet this error.
fn may_be_size(error: &Error) -> bool {
    matches!(
        error,
        Error::DiskFull
            | Error::Unreachable { outage: Outage::Broken | Outage::TimedOut | Outage::Busy(None), .. }
    )
}

impl Lanes {
    fn record(&mut self, lane: Lane) -> &mut Record {
        match lane {
            Lane::Push => &mut self.push,
            Lane::Pull => &mut self.pull,
            Lane::Files => &mut self.files,
        }
    }

    pub fn closed_by(&self, lane: Lane) -> Option<&Error> {
        match lane {
            Lane::Push => self.push.closed_by.as_ref(),
            Lane::Pull => self.pull.closed_by.as_ref(),
            Lane::Files => self.files.closed_by.as_ref(),
        }
    }

    pub fn is_open(&self, lane: Lane) -> bool {
        self.closed_by(lane).is_none()
    }

    pub fn close(&mut self, lane: Lane, error: Error) {
        self.record(lane).closed_by.get_or_insert(error);
    }

    pub fn answered(&mut self) {
        (self.bare_failures, self.is_probing) = (0, false);
    }

    pub fn moved(&mut self, lane: Lane) {
        let record = self.record(lane);
        (record.failures, record.strikes) = (0, 0);
    }

    /// Gives the error back if the whole sync should end with it. `shrink` says whether it could.
    pub fn failed(
        &mut self,
        lane: Option<Lane>,
        error: Error,
        shrink: impl FnOnce() -> bool,
    ) -> Result<(), Error> {
        let is_broken = matches!(error, Error::Unreachable { outage: Outage::Broken, .. });
        let Some(lane) = lane else {
            self.bare_failures += 1;
            return if is_broken && self.bare_failures < STRIKES { Ok(()) } else { Err(error) };
        };
        match error {
            // The attachment store may be down while the rest of the hub is not.
            Error::Unreachable { outage: Outage::Busy(Some(_)), .. } if lane == Lane::Files => {}
            Error::Refused(_) => {}
            _ if may_be_size(&error) => {}
            _ => return Err(error),
        }
        self.is_probing = true;
        let has_split = lane == Lane::Push && !std::mem::replace(&mut self.are_split, true);
        let record = self.record(lane);
        record.failures += 1;
        // A link that drops requests at random would shrink them to nothing, so one break is not held
        // against their size.
        if may_be_size(&error) && ((is_broken && record.failures == 1) || shrink() || has_split) {
            return Ok(());
        }
        record.strikes += 1;
        if !is_broken || record.strikes >= STRIKES {
            self.close(lane, error);
        }
        Ok(())
    }
}
