//! Sync: learn the device's standing, refresh each operator, push the queue, pull documents, and last
//! of all upload attachments.
//!
//! A sync is a series of rounds, each one request and one signed answer that is stored in one
//! transaction. The hub takes any request twice without harm. So there is no state to recover after a
//! dropped reply, a cancellation or a crash: the next round starts from what the store holds.

mod apply;
mod outgoing;
mod pace;
mod round;
mod signals;
mod uploads;
mod watch;
mod wipe;

use std::collections::HashSet;

use fieldpass_protocol::ids::UserId;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::sync::{DeviceStanding, Reason, Refusal};
use fieldpass_protocol::time::HOUR;
use serde::Serialize;

use self::outgoing::Plan;
pub use self::pace::Pace;
use self::round::Round;
pub use self::signals::Signals;
use self::uploads::Uploads;
use crate::agent::{Agent, locked};
use crate::error::{Error, Outage, Result};
use crate::events::Event;
use crate::link::PATIENT_TURN;
use crate::reckoning::Uptime;
use crate::state::State;
use crate::store::facts::{self, Head};
use crate::store::{kept, operators, queue};

/// Failures in a row, with nothing left to shrink, before a sync gives up.
const STRIKES: u32 = 5;

/// What one sync did.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// `Revoked` for the sync that wipes the device. After that it is `Unenrolled`.
    pub state: State,
    pub delivered: u64,
    pub held: u64,
    /// Documents added, changed or removed.
    pub pulled: u64,
    /// Captures that the hub still does not have in full.
    pub pending: u64,
    pub wiped: bool,
    /// Trouble that did not stop the work from being sent.
    pub warnings: Vec<String>,
}

impl Default for Report {
    fn default() -> Self {
        Self {
            state: State::Unenrolled,
            delivered: 0,
            held: 0,
            pulled: 0,
            pending: 0,
            wiped: false,
            warnings: Vec::new(),
        }
    }
}

/// One sync's own state.
#[derive(Default)]
struct Pass {
    report: Report,
    uploads: Uploads,
    /// Each operator gets one refresh, so that one that fails does not hold up the rest.
    refreshed: HashSet<UserId>,
    strikes: u32,
    rounds: u32,
    /// Why some work must wait for a later sync.
    deferred: Option<Error>,
}

impl Agent {
    /// Tries at once and does all that it can. `Ok` means that nothing is left to send.
    pub async fn sync(&self) -> Result<Report> {
        let (report, result) = self.sync_reporting().await;
        result.map(|()| report)
    }

    /// As [`Agent::sync`], and says what was done even if it then failed.
    pub async fn sync_reporting(&self) -> (Report, Result<()>) {
        self.run_pass(Report::default()).await
    }

    async fn run_pass(&self, report: Report) -> (Report, Result<()>) {
        let mut pass = Pass { report, ..Pass::default() };
        let work = async {
            let _turn = self.take_turn("sync", PATIENT_TURN).await;
            self.until_done(&mut pass).await
        };
        let result = self.shared.signals.unless_stopped(work).await;
        let mut report = pass.report;
        report.state = if report.wiped { State::Revoked } else { self.state().unwrap_or(report.state) };
        report.pending = self.store().read(queue::pending).unwrap_or(report.pending);
        self.announce_state();
        if result.is_ok() {
            self.emit(Event::Synced(report.clone()));
        }
        (report, result)
    }

    async fn until_done(&self, pass: &mut Pass) -> Result<()> {
        loop {
            let before = pass.progress();
            let step = self.step(pass).await;
            if pass.progress() != before {
                pass.strikes = 0;
            }
            match step {
                Ok(Next::Again) => {}
                Ok(Next::Done) => break,
                Err(Setback {
                    error:
                        Error::Unreachable { outage: Outage::Broken | Outage::TimedOut, .. } | Error::DiskFull,
                    shrank: true,
                }) => {}
                Err(Setback { error: Error::Unreachable { outage: Outage::Broken, .. }, .. })
                    if pass.strikes + 1 < STRIKES =>
                {
                    pass.strikes += 1
                }
                Err(Setback { error, .. }) => return Err(error),
            }
        }
        if !pass.report.wiped
            && let Err(error) = self.tidy(pass.report.delivered + pass.report.held > 0)
        {
            pass.report.warnings.push(format!("Old captures could not be cleared away. {error}"));
        }
        pass.deferred.take().map_or(Ok(()), Err)
    }

    async fn step(&self, pass: &mut Pass) -> Result<Next, Setback> {
        if self.finish_interrupted_wipe()? {
            pass.report.wiped = true;
            return Ok(Next::Done);
        }
        let is_closed = pass.uploads.is_closed;
        let plan = Plan {
            push: !is_closed,
            pull: true,
            follow_held: pass.rounds == 0,
            lost: pass.uploads.lost.clone(),
            ..Plan::default()
        };
        let Round { identity, applied, answer } = self.round(plan, &mut pass.report).await?;
        pass.rounds += 1;
        pass.uploads.heard(&answer.wanted);
        if identity.standing == DeviceStanding::Wiped && answer.standing == DeviceStanding::Wiped {
            self.finish_wipe(&identity)?;
            pass.report.wiped = true;
            return Ok(Next::Done);
        }
        if answer.refusal == Some(Refusal::UploadClosed) {
            pass.close_uploads();
        }
        let is_revoked = identity.is_revoked() || answer.standing != DeviceStanding::Active;
        let wants_verdict = !is_revoked && self.refresh_operators(pass).await?;
        if wants_verdict || applied.more || (!pass.uploads.is_closed && self.has_unsent()?) {
            return Ok(Next::Again);
        }
        if !pass.uploads.is_closed && self.upload(&identity, &answer, pass).await? {
            return Ok(Next::Again);
        }
        let is_handed_in = answer.wanted.is_empty() && self.store().read(queue::pending)? == 0;
        if is_revoked && is_handed_in && identity.standing != DeviceStanding::Wiped {
            self.erase()?;
            return Ok(Next::Again);
        }
        Ok(Next::Done)
    }

    /// Returns whether a refresh was refused. That is not signed, so the next round asks the hub why.
    async fn refresh_operators(&self, pass: &mut Pass) -> Result<bool> {
        let (now, everyone) = self.store().read(|conn| {
            let situation = self.situation(conn)?;
            Ok((situation.now.at, operators::all(conn, &situation.vault)?))
        })?;
        let mut was_refused = false;
        for operator in everyone {
            if operator.wants_refresh(now) && pass.refreshed.insert(operator.id()) {
                let Err(error) = self.refresh(&operator).await else { continue };
                pass.report
                    .warnings
                    .push(format!("The token of {} was not renewed. {error}", operator.email()));
                match error {
                    Error::Refused(_) => was_refused = true,
                    // The rest would each wait as long for the same result.
                    Error::Unreachable { .. } => break,
                    _ => {}
                }
            }
        }
        Ok(was_refused)
    }

    /// One round with nothing pushed or pulled, after an unsigned refusal that may have a signed cause.
    pub(crate) async fn learn_standing(&self) {
        // The caller has its own error to report.
        let _ = self.round(Plan::default(), &mut Report::default()).await;
    }

    /// Drops kept captures that are past their time or over the cap.
    fn tidy(&self, has_grown: bool) -> Result<()> {
        let clock = self.host().clock.read();
        let mut tidied = locked(&self.shared.signals.tidied);
        if !has_grown && tidied.as_ref().and_then(|at| at.age(&clock)).is_some_and(|age| age < HOUR) {
            return Ok(());
        }
        *tidied = Some(Uptime::of(&clock));
        drop(tidied);
        let overdue = self.store().read(|conn| {
            let head: Head = facts::require(conn)?;
            kept::overdue(conn, head.time.now(&clock).at)
        })?;
        if let Some(through) = overdue {
            while self.store().write(|tx| kept::drop_some(tx, through))? {}
            self.store().write(kept::drop_unused_leases)?;
        }
        self.store().write(|tx| kept::remove_unused_files(tx, &self.store().folder))
    }
}

enum Next {
    Again,
    Done,
}

/// A failure, and whether the next request will be smaller for it.
struct Setback {
    error: Error,
    shrank: bool,
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        Self { error, shrank: false }
    }
}

impl Pass {
    /// Changes whenever work has moved.
    fn progress(&self) -> [u64; 5] {
        let Report { delivered, held, pulled, pending, .. } = self.report;
        [delivered, held, pulled, pending, self.uploads.progress()]
    }

    fn close_uploads(&mut self) {
        self.uploads.is_closed = true;
        let message = "This revoked device has used up its last upload. Its work is kept; ask your Plant Head to extend the upload.";
        self.deferred = Some(Error::Refused(Reason::new(Code::UploadClosed.as_str(), message)));
    }
}
