//! When the database cannot keep up, the hub turns new work away at the door, so that what it takes is quick
//! and a revocation still gets through. Agents keep their work and come back.

use std::time::Duration;

use fieldpass_protocol::problem::Code;

use super::rates::Rates;
use crate::platform::error::{OpError, OpResult};

/// Bounds the memory of waiting requests, however briefly they have waited.
const MOST_WAITING: usize = 2048;

pub fn check_queue_wait(rates: &Rates) -> OpResult<()> {
    refuse_beyond(rates, MOST_WAITING, rates.settings.overload_after())
}

pub fn check_queue_length(rates: &Rates) -> OpResult<()> {
    refuse_beyond(rates, 2 * MOST_WAITING, Duration::MAX)
}

/// For an address that keeps failing, which is the first to be turned away.
pub fn check_queue_is_idle(rates: &Rates) -> OpResult<()> {
    refuse_beyond(rates, MOST_WAITING, rates.settings.overload_after() / 10)
}

fn refuse_beyond(rates: &Rates, most: usize, longest: Duration) -> OpResult<()> {
    let (waiting, waited) = rates.db.waiting.look();
    if waiting < most && waited <= longest {
        return Ok(());
    }
    Err(OpError::new(Code::Overloaded, "The hub is too busy just now. Try again shortly."))
}
