//! The loop that keeps a device in sync by itself.
//!
//! When everything is sent, it long-polls: it keeps one request open, which the hub answers as soon as it has
//! news. So a connected device learns of its revocation at once.

use std::time::Duration;

use fieldpass_protocol::random;
use fieldpass_protocol::time::MINUTE;
use tokio::time::{Instant, sleep, sleep_until};

use super::Report;
use super::outgoing::{Plan, Pull};
use super::round::Round;
use super::traffic::{Traffic, TrafficHealth};
use crate::agent::Agent;
use crate::error::{Error, Outage, Result};
use crate::events::Event;
use crate::state::State;
use crate::store::operators;
use crate::store::queue::{self, Stage};

/// In seconds. It is under the idle timeouts that proxies commonly have.
const LONGEST_WAIT: u32 = 45;
const SHORTEST_WAIT: u32 = 5;
const FIRST_BACK_OFF: Duration = Duration::from_secs(1);
const LONGEST_BACK_OFF: Duration = MINUTE.saturating_mul(2);
/// How often the state is checked, for changes that time alone makes.
const STATE_POLL_INTERVAL: Duration = Duration::from_secs(5);
/// How often the store is checked, for what other processes have done.
pub const STORE_POLL_INTERVAL: Duration = Duration::from_millis(500);

struct Retry {
    /// The end of the wait that the hub asked for, if it asked for one.
    not_before: Instant,
    /// The end of the back-off that follows that wait.
    at: Instant,
}

impl Agent {
    /// Syncs now, and again whenever there is something to send or to hear, backing off while it cannot.
    ///
    /// It returns the last report once the device has been revoked and wiped. It returns an error if the
    /// device is not enrolled or its keys are gone. Otherwise it runs until it is dropped. It notices changes
    /// made through this agent at once, and those of other processes within a second.
    pub async fn watch(&self) -> Result<Report> {
        let tick = async {
            loop {
                sleep(STATE_POLL_INTERVAL).await;
                self.while_awake(async { self.announce_state() }).await;
            }
        };
        tokio::select! { ended = self.keep_in_sync() => ended, never = tick => never }
    }

    async fn keep_in_sync(&self) -> Result<Report> {
        let signals = &self.shared.signals;
        let mut failures = 0;
        let mut wait = LONGEST_WAIT;
        // What long polls have done since the last sync. The next sync's report includes it.
        let mut polled = Report::default();
        loop {
            self.while_awake(async {}).await;
            let (run, synced) = self.run_sync(std::mem::take(&mut polled)).await;
            if run.report.wiped {
                return Ok(run.report);
            }
            let health = &run.health;
            let problem =
                synced.err().or(run.refresh_failure).or(health.disabled_by(Traffic::Documents).cloned());
            let outcome = match problem {
                Some(error) if !run.is_finished => Err(error),
                // The hub can be reached. Whatever is stuck must not delay other work or a revocation.
                problem => {
                    failures = if problem.is_some() { failures } else { 0 };
                    let retry_at = problem.map(|error| self.plan_retry(error, &mut failures).at);
                    signals.unless_stopped(self.long_poll(health, &mut wait, retry_at, &mut polled)).await
                }
            };
            match outcome {
                Ok(()) => {}
                Err(Error::Cancelled) if *signals.suspended.borrow() => {}
                Err(error @ (Error::KeysGone | Error::NotAllowed { state: State::Unenrolled, .. })) => {
                    return Err(error);
                }
                Err(error) => {
                    let retry = self.plan_retry(error, &mut failures);
                    // A nudge cuts the back-off short, but never the time that the hub asked for.
                    sleep_until(retry.not_before).await;
                    let mut suspended = signals.suspended.subscribe();
                    tokio::select! {
                        () = sleep_until(retry.at) => {}
                        () = signals.nudged.notified() => failures = 0,
                        _ = suspended.changed() => failures = 0,
                    }
                }
            }
        }
    }

    /// Counts a failure, and tells the host when the next try will be.
    fn plan_retry(&self, error: Error, failures: &mut u32) -> Retry {
        let asked = match error {
            Error::Unreachable { outage: Outage::Busy(Some(asked)), .. } => asked,
            _ => Duration::ZERO,
        };
        let now = Instant::now();
        let after = asked + back_off(failures);
        self.emit(Event::Retrying { after, error });
        Retry { not_before: now + asked, at: now + after }
    }

    /// Long-polls until a sync is needed. With `retry_at`, a refresh or an upload that is due waits until
    /// then.
    async fn long_poll(
        &self,
        health: &TrafficHealth,
        wait: &mut u32,
        retry_at: Option<Instant>,
        polled: &mut Report,
    ) -> Result<()> {
        loop {
            let began = Instant::now();
            let left = retry_at.map_or(*wait, |at| (at - began).as_secs_f32().ceil() as u32);
            if left == 0 {
                return Ok(());
            }
            let pull = if health.is_enabled(Traffic::Documents) { Pull::Alone } else { Pull::Never };
            let plan = Plan { pull, follow_held: true, wait: left.min(*wait), ..Plan::default() };
            let round = tokio::select! {
                round = self.round(plan, polled) => round,
                () = self.wait_for_local_change(health.is_enabled(Traffic::Captures)) => return Ok(()),
            };
            match round {
                Ok(round) if round.has_new_standing() => return Ok(()),
                Ok(round) if round.applied.needs_sync() => return Ok(()),
                Ok(round) if retry_at.is_none() && self.has_work_after(&round)? => return Ok(()),
                // A hub that is shutting down answers early with no news. Pause, so as not to spin.
                Ok(_) => sleep_until(began + Duration::from_millis(250)).await,
                // Something on the network path closes idle connections. Stay under its timeout.
                Err(_) if began.elapsed().as_secs() > SHORTEST_WAIT.into() && *wait > SHORTEST_WAIT => {
                    *wait = (began.elapsed().as_secs().min((*wait).into()) as u32 * 2 / 3).max(SHORTEST_WAIT);
                    return Ok(());
                }
                Err(failure) => return Err(failure.error),
            }
        }
    }

    /// Returns when there is new work or a new operator. It also returns on a change of network, which may
    /// have left the open request dead.
    async fn wait_for_local_change(&self, with_captures: bool) {
        let signals = &self.shared.signals;
        // Between two checks, another process may send a capture and die before its attachment is uploaded.
        // So incomplete captures are counted too.
        let check_store = || {
            let read = |conn: &_| Ok((operators::fingerprint(conn)?, queue::count(conn, Stage::Incomplete)?));
            self.store().read(read).ok()
        };
        let at_first = check_store();
        while self.has_unsent(with_captures).is_ok_and(|has_unsent| !has_unsent) && check_store() == at_first
        {
            tokio::select! {
                () = signals.nudged.notified() => return,
                () = signals.new_work.notified() => {}
                () = sleep(STORE_POLL_INTERVAL) => {}
            }
        }
    }

    fn has_work_after(&self, round: &Round) -> Result<bool> {
        Ok(round.identity.is_revoked()
            || !round.answer.wanted.is_empty()
            || !self.operators_due_for_refresh()?.is_empty())
    }
}

/// Doubles with each failure. Half of it is random, so that a plant's phones do not all return at once.
fn back_off(failures: &mut u32) -> Duration {
    let ceiling = FIRST_BACK_OFF.saturating_mul(1 << (*failures).min(16)).min(LONGEST_BACK_OFF);
    *failures += 1;
    ceiling.mul_f64(0.5 + f64::from(u16::from_be_bytes(random::bytes())) / f64::from(u16::MAX) / 2.0)
}
