//! The loop that keeps a device in sync by itself.
//!
//! While all is sent, it keeps one request open at the hub, which answers as soon as there is news. So a
//! connected device hears of its revocation at once, without polling.

use std::time::Duration;

use fieldpass_protocol::random;
use fieldpass_protocol::time::MINUTE;
use tokio::time::{Instant, sleep, sleep_until};

use super::Report;
use super::outgoing::{Plan, Pull};
use super::round::Round;
use super::traffic::{Lane, Lanes};
use crate::agent::Agent;
use crate::error::{Error, Outage, Result};
use crate::events::Event;
use crate::state::State;
use crate::store::operators;
use crate::store::queue::{self, Stage};

/// Under the idle limits that proxies commonly have.
const LONGEST_WAIT: u32 = 45;
const SHORTEST_WAIT: u32 = 5;
const FIRST_BACK_OFF: Duration = Duration::from_secs(1);
const LONGEST_BACK_OFF: Duration = MINUTE.saturating_mul(2);
/// How often the state is looked at, for changes that time alone makes.
const TICK: Duration = Duration::from_secs(5);
/// How often the store is looked at, for what other processes have done.
pub const GLANCE: Duration = Duration::from_millis(500);

impl Agent {
    /// Syncs now, and again whenever there is something to send or to hear, backing off while it cannot.
    ///
    /// It returns the last report once the device has been revoked and wiped, and an error if the device
    /// is not enrolled or its keys are gone. Otherwise it runs until it is dropped. What is done
    /// through this agent it notices at once, and what other processes do within a second.
    pub async fn watch(&self) -> Result<Report> {
        let tick = async {
            loop {
                sleep(TICK).await;
                self.while_awake(async { self.announce_state() }).await;
            }
        };
        tokio::select! { ended = self.keep_in_sync() => ended, never = tick => never }
    }

    async fn keep_in_sync(&self) -> Result<Report> {
        let signals = &self.shared.signals;
        let (mut failures, mut wait, mut heard) = (0, LONGEST_WAIT, Report::default());
        loop {
            self.while_awake(async {}).await;
            let (pass, synced) = self.run_pass(std::mem::take(&mut heard)).await;
            if pass.report.wiped {
                return Ok(pass.report);
            }
            let lanes = &pass.lanes;
            let trouble = synced.err().or(pass.refresh_failure).or(lanes.closed_by(Lane::Pull).cloned());
            let outcome = match trouble {
                Some(error) if !pass.is_finished => Err(error),
                // The hub answers, so whatever is stuck must delay neither the rest nor an order.
                trouble => {
                    failures = if trouble.is_some() { failures } else { 0 };
                    let retry_at = trouble.map(|error| self.plan_retry(error, &mut failures).1);
                    signals.unless_stopped(self.listen(lanes, &mut wait, retry_at, &mut heard)).await
                }
            };
            match outcome {
                Ok(()) => {}
                Err(Error::Cancelled) if *signals.suspended.borrow() => {}
                Err(error @ (Error::KeysGone | Error::NotAllowed { state: State::Unenrolled, .. })) => {
                    return Err(error);
                }
                Err(error) => {
                    let (asked_until, until) = self.plan_retry(error, &mut failures);
                    // A nudge cuts the back-off short, but never the time that the hub asked for.
                    sleep_until(asked_until).await;
                    let mut suspended = signals.suspended.subscribe();
                    tokio::select! {
                        () = sleep_until(until) => {}
                        () = signals.nudged.notified() => failures = 0,
                        _ = suspended.changed() => failures = 0,
                    }
                }
            }
        }
    }

    /// Returns the end of the wait that the hub asked for, if any, and of the back-off after it.
    fn plan_retry(&self, error: Error, failures: &mut u32) -> (Instant, Instant) {
        let asked = match error {
            Error::Unreachable { outage: Outage::Busy(Some(asked)), .. } => asked,
            _ => Duration::ZERO,
        };
        let (now, after) = (Instant::now(), asked + back_off(failures));
        self.emit(Event::Retrying { after, error });
        (now + asked, now + after)
    }

    /// Returns when a sync is called for. With `retry_at`, a refresh or an upload that is due waits until then.
    async fn listen(
        &self,
        lanes: &Lanes,
        wait: &mut u32,
        retry_at: Option<Instant>,
        heard: &mut Report,
    ) -> Result<()> {
        loop {
            let began = Instant::now();
            let left = retry_at.map_or(*wait, |at| (at - began).as_secs_f32().ceil() as u32);
            if left == 0 {
                return Ok(());
            }
            let pull = if lanes.is_open(Lane::Pull) { Pull::Alone } else { Pull::Never };
            let plan = Plan { pull, follow_held: true, wait: left.min(*wait), ..Plan::default() };
            let round = tokio::select! {
                round = self.round(plan, heard) => round,
                () = self.called_for(lanes.is_open(Lane::Push)) => return Ok(()),
            };
            match round {
                Ok(round) if round.answer.standing != round.identity.standing => return Ok(()),
                Ok(round) if round.applied.calls_for_a_sync() => return Ok(()),
                Ok(round) if retry_at.is_none() && self.has_work_after(&round)? => return Ok(()),
                // Nothing makes a hub answer early with no news but its stopping. Do not spin on it.
                Ok(_) => sleep_until(began + Duration::from_millis(250)).await,
                // Something on the path ends quiet connections. Stay under its limit.
                Err(_) if began.elapsed().as_secs() > SHORTEST_WAIT.into() && *wait > SHORTEST_WAIT => {
                    *wait = (began.elapsed().as_secs().min((*wait).into()) as u32 * 2 / 3).max(SHORTEST_WAIT);
                    return Ok(());
                }
                Err(setback) => return Err(setback.error),
            }
        }
    }

    /// Returns for new work, a new operator, or a change of network that may have left the open request dead.
    async fn called_for(&self, with_captures: bool) {
        let signals = &self.shared.signals;
        // Another process may send a capture between two glances, and die before its attachment is through.
        let glance = || {
            let read = |conn: &_| Ok((operators::fingerprint(conn)?, queue::count(conn, Stage::Incomplete)?));
            self.store().read(read).ok()
        };
        let at_first = glance();
        while self.has_unsent(with_captures).is_ok_and(|has_unsent| !has_unsent) && glance() == at_first {
            tokio::select! {
                () = signals.nudged.notified() => return,
                () = signals.stirred.notified() => {}
                () = sleep(GLANCE) => {}
            }
        }
    }

    fn has_work_after(&self, round: &Round) -> Result<bool> {
        Ok(round.identity.is_revoked() || !round.answer.wanted.is_empty() || self.is_refresh_due()?)
    }

    fn is_refresh_due(&self) -> Result<bool> {
        self.store().read(|conn| {
            let situation = self.situation(conn)?;
            Ok(operators::all(conn, &situation.vault)?
                .iter()
                .any(|operator| operator.wants_refresh(situation.now.at)))
        })
    }
}

/// Doubles with each failure. Half of it is random, so that a plant's phones do not all return at once.
fn back_off(failures: &mut u32) -> Duration {
    let ceiling = FIRST_BACK_OFF.saturating_mul(1 << (*failures).min(16)).min(LONGEST_BACK_OFF);
    *failures += 1;
    ceiling.mul_f64(0.5 + f64::from(u16::from_be_bytes(random::bytes())) / f64::from(u16::MAX) / 2.0)
}
