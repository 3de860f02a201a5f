//! The loop that keeps a device in sync by itself.
//!
//! While all is sent, it keeps one request open at the hub, which answers as soon as there is news. So a
//! connected device hears of its revocation at once, without polling.

use std::time::Duration;

use fieldpass_protocol::random;
use fieldpass_protocol::sync::DeviceStanding;
use fieldpass_protocol::time::MINUTE;
use tokio::time::{Instant, sleep, sleep_until};

use super::Report;
use super::outgoing::Plan;
use crate::agent::Agent;
use crate::error::{Error, Outage, Result};
use crate::events::Event;
use crate::state::State;
use crate::store::operators;

/// Under the idle limits that proxies commonly have.
const LONGEST_WAIT: u32 = 45;
const SHORTEST_WAIT: u32 = 5;
const FIRST_BACK_OFF: Duration = Duration::from_secs(1);
const LONGEST_BACK_OFF: Duration = MINUTE.saturating_mul(2);
/// How often the state is looked at, for changes that time alone makes.
const TICK: Duration = Duration::from_secs(5);
/// How often the store is looked at, for what other processes have done.
const GLANCE: Duration = Duration::from_millis(500);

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
                if !*self.shared.signals.suspended.borrow() {
                    self.announce_state();
                }
            }
        };
        tokio::select! { ended = self.keep_in_sync() => ended, never = tick => never }
    }

    async fn keep_in_sync(&self) -> Result<Report> {
        let signals = &self.shared.signals;
        let (mut failures, mut wait, mut heard) = (0, LONGEST_WAIT, Report::default());
        loop {
            // The sender lives as long as the agent, so this cannot fail.
            let _ = signals.suspended.subscribe().wait_for(|is_suspended| !is_suspended).await;
            let (report, synced) = self.run_pass(std::mem::take(&mut heard)).await;
            if report.wiped {
                return Ok(report);
            }
            let outcome = match synced {
                Ok(()) if report.warnings.is_empty() => {
                    failures = 0;
                    signals.unless_stopped(self.listen(&mut wait, &mut heard)).await
                }
                // A refresh that keeps failing would make the hub answer at once, again and again.
                Ok(()) => self.listen_for_orders(back_off(&mut failures), &mut heard).await,
                Err(error) => Err(error),
            };
            match outcome {
                Ok(()) => {}
                Err(Error::Cancelled) if *signals.suspended.borrow() => {}
                Err(error @ (Error::KeysGone | Error::NotAllowed { state: State::Unenrolled, .. })) => {
                    return Err(error);
                }
                Err(error) => {
                    let asked = match error {
                        Error::Unreachable { outage: Outage::Busy(Some(asked)), .. } => asked,
                        _ => Duration::ZERO,
                    };
                    let (start, jitter) = (Instant::now(), back_off(&mut failures));
                    self.emit(Event::Retrying { after: asked + jitter, error });
                    // A nudge cuts the back-off short, but never the time that the hub asked for.
                    sleep(asked).await;
                    let mut suspended = signals.suspended.subscribe();
                    tokio::select! {
                        () = sleep_until(start + asked + jitter) => {}
                        () = signals.nudged.notified() => failures = 0,
                        _ = suspended.changed() => failures = 0,
                    }
                }
            }
        }
    }

    /// Returns when a sync is called for.
    async fn listen(&self, wait: &mut u32, heard: &mut Report) -> Result<()> {
        loop {
            let began = Instant::now();
            let plan = Plan { pull: true, follow_held: true, wait: *wait, ..Plan::default() };
            let round = tokio::select! {
                round = self.round(plan, heard) => round,
                () = self.called_for() => return Ok(()),
            };
            match round {
                Ok(round) if round.answer.standing != DeviceStanding::Active || round.applied.more => {
                    return Ok(());
                }
                Ok(round) if round.applied.erased || heard.pulled > 0 || self.is_refresh_due()? => {
                    return Ok(());
                }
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

    /// Waits for `pause`, hearing nothing but a revocation.
    async fn listen_for_orders(&self, pause: Duration, heard: &mut Report) -> Result<()> {
        let plan = Plan {
            wait: (pause.as_secs() as u32).clamp(1, LONGEST_WAIT),
            orders_only: true,
            ..Plan::default()
        };
        let listen = async {
            tokio::select! {
                round = self.round(plan, heard) => round.map(drop).map_err(|setback| setback.error),
                () = self.called_for() => Ok(()),
            }
        };
        self.shared.signals.unless_stopped(listen).await
    }

    /// Returns for new work, a new operator, or a change of network that may have left the open request dead.
    async fn called_for(&self) {
        let signals = &self.shared.signals;
        let signed_in = || self.store().read(operators::fingerprint).ok();
        let at_first = signed_in();
        while self.has_unsent().is_ok_and(|has_unsent| !has_unsent) && signed_in() == at_first {
            tokio::select! {
                () = signals.nudged.notified() => return,
                () = signals.stirred.notified() => {}
                () = sleep(GLANCE) => {}
            }
        }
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
