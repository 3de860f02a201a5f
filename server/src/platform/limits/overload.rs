//! Load shedding. When the database cannot keep up, the hub refuses new work at once. So the work that it accepts
//! stays quick, and a revocation still gets through. Agents keep their work and retry.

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

fn refuse_beyond(rates: &Rates, most_requests: usize, longest_wait: Duration) -> OpResult<()> {
    let backlog = rates.db.waiters.backlog();
    if backlog.requests < most_requests && backlog.longest_wait <= longest_wait {
        return Ok(());
    }
    Err(OpError::new(Code::Overloaded, "The hub is too busy just now. Try again shortly."))
}
