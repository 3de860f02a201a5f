//! Tracks failures by kind of traffic, so that one kind cannot hold up the others.
//!
//! After a request fails, the next is a probe that carries no captures, documents or attachments. If the
//! probe fails too, the network is down. If it works, the agent has learnt the device's standing, and blames
//! the kind of traffic that failed. Requests of that kind then shrink. When they cannot shrink further, that
//! kind is disabled for the rest of the sync.

use crate::error::{Error, Outage};

/// Failures in a row, with nothing left to shrink, before a kind of traffic or the whole sync gives up.
const MAX_FAILURES: u32 = 5;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Traffic {
    Captures,
    Documents,
    Attachments,
}

#[derive(Default)]
struct TrafficState {
    /// Failures since this traffic last made progress.
    failures: u32,
    /// Those of the failures after which its requests could not shrink.
    failures_at_min_size: u32,
    disabled_by: Option<Error>,
}

#[derive(Default)]
pub struct TrafficHealth {
    captures: TrafficState,
    documents: TrafficState,
    attachments: TrafficState,
    /// Failures in a row of requests that carried no traffic.
    empty_request_failures: u32,
    /// The next request is a probe.
    pub is_probing: bool,
    /// A request with captures has failed, so no later one also asks for documents.
    pub pulls_separately: bool,
}

/// Whether a smaller or a repeated request might succeed.
fn is_retryable(error: &Error) -> bool {
    matches!(
        error,
        Error::DiskFull
            | Error::Unreachable { outage: Outage::Broken | Outage::TimedOut | Outage::Busy(None), .. }
    )
}

impl TrafficHealth {
    fn state_of(&mut self, traffic: Traffic) -> &mut TrafficState {
        match traffic {
            Traffic::Captures => &mut self.captures,
            Traffic::Documents => &mut self.documents,
            Traffic::Attachments => &mut self.attachments,
        }
    }

    pub fn disabled_by(&self, traffic: Traffic) -> Option<&Error> {
        match traffic {
            Traffic::Captures => self.captures.disabled_by.as_ref(),
            Traffic::Documents => self.documents.disabled_by.as_ref(),
            Traffic::Attachments => self.attachments.disabled_by.as_ref(),
        }
    }

    pub fn is_enabled(&self, traffic: Traffic) -> bool {
        self.disabled_by(traffic).is_none()
    }

    pub fn disable(&mut self, traffic: Traffic, error: Error) {
        self.state_of(traffic).disabled_by.get_or_insert(error);
    }

    pub fn record_answer(&mut self) {
        self.empty_request_failures = 0;
        self.is_probing = false;
    }

    pub fn record_progress(&mut self, traffic: Traffic) {
        let state = self.state_of(traffic);
        state.failures = 0;
        state.failures_at_min_size = 0;
    }

    /// Records a failed request, and returns the error if it should end the whole sync. `shrink` tries to
    /// make the next request smaller, and returns whether it could.
    pub fn record_failure(
        &mut self,
        traffic: Option<Traffic>,
        error: Error,
        shrink: impl FnOnce() -> bool,
    ) -> Result<(), Error> {
        let is_broken = matches!(error, Error::Unreachable { outage: Outage::Broken, .. });
        let Some(traffic) = traffic else {
            self.empty_request_failures += 1;
            return if is_broken && self.empty_request_failures < MAX_FAILURES { Ok(()) } else { Err(error) };
        };
        match error {
            // The attachment store may be down while the rest of the hub is not.
            Error::Unreachable { outage: Outage::Busy(Some(_)), .. } if traffic == Traffic::Attachments => {}
            Error::Refused(_) => {}
            _ if is_retryable(&error) => {}
            _ => return Err(error),
        }
        self.is_probing = true;
        let has_just_separated =
            traffic == Traffic::Captures && !std::mem::replace(&mut self.pulls_separately, true);
        let state = self.state_of(traffic);
        state.failures += 1;
        // The first broken connection does not count against the size. Otherwise a network that drops
        // requests at random would shrink them to nothing.
        if is_retryable(&error) && ((is_broken && state.failures == 1) || shrink() || has_just_separated) {
            return Ok(());
        }
        state.failures_at_min_size += 1;
        if !is_broken || state.failures_at_min_size >= MAX_FAILURES {
            self.disable(traffic, error);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn unreachable(outage: Outage) -> Error {
        Error::Unreachable { outage, cause: String::new() }
    }

    #[derive(Debug, PartialEq)]
    enum After {
        SyncEnds(u32),
        Disabled(u32),
        StillTrying,
    }

    /// Fails the same request up to twenty times.
    fn keep_failing(traffic: Option<Traffic>, outage: Outage, can_shrink: bool) -> After {
        let mut health = TrafficHealth::default();
        for failures in 1..=20 {
            if health.record_failure(traffic, unreachable(outage), || can_shrink).is_err() {
                return After::SyncEnds(failures);
            }
            if traffic.is_some_and(|traffic| !health.is_enabled(traffic)) {
                return After::Disabled(failures);
            }
        }
        After::StillTrying
    }

    #[test]
    fn repeated_failures_end_the_sync_or_disable_only_their_own_traffic() {
        let retry_later = Outage::Busy(Some(Duration::from_secs(5)));
        let cases = [
            (None, Outage::Broken, false, After::SyncEnds(5)),
            (None, Outage::TimedOut, false, After::SyncEnds(1)),
            (Some(Traffic::Captures), Outage::Offline, true, After::SyncEnds(1)),
            (Some(Traffic::Captures), retry_later, true, After::SyncEnds(1)),
            (Some(Traffic::Attachments), retry_later, true, After::Disabled(1)),
            (Some(Traffic::Documents), Outage::TimedOut, true, After::StillTrying),
            (Some(Traffic::Documents), Outage::TimedOut, false, After::Disabled(1)),
            // Captures get one more try, without documents in the same request.
            (Some(Traffic::Captures), Outage::TimedOut, false, After::Disabled(2)),
            // The first broken connection is not counted.
            (Some(Traffic::Documents), Outage::Broken, false, After::Disabled(6)),
        ];
        for (case, (traffic, outage, can_shrink, expected)) in cases.into_iter().enumerate() {
            assert_eq!(keep_failing(traffic, outage, can_shrink), expected, "case {case}");
        }
    }

    #[test]
    fn traffic_that_makes_progress_between_breaks_is_never_disabled() {
        let mut health = TrafficHealth::default();
        for _ in 0..20 {
            for _ in 0..3 {
                health
                    .record_failure(Some(Traffic::Attachments), unreachable(Outage::Broken), || false)
                    .unwrap();
            }
            health.record_progress(Traffic::Attachments);
        }
        assert!(health.is_enabled(Traffic::Attachments));
    }
}
