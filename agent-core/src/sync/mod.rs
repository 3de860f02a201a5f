//! Runs a sync. It learns the device's standing, refreshes each operator, pushes the queue, pulls documents
//! and finally uploads attachments.
//!
//! A sync is a series of rounds, each one request and one signed answer. The hub takes any request twice
//! without harm. So there is no state to recover after a dropped reply, a cancellation or a crash: the
//! next round starts from what the store holds.

mod apply;
mod backlog;
mod budgets;
mod cleanup;
mod moving;
mod outgoing;
mod receipts;
mod round;
mod signals;
mod traffic;
mod uploads;
mod watch;
mod wipe;

use std::collections::HashSet;

use fieldpass_protocol::extended::{ExtendedAnswer, ExtendedRefusal};
use fieldpass_protocol::ids::UserId;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::sync::{DeviceStanding, Reason};
use serde::Serialize;

use self::apply::Applied;
pub use self::budgets::Budgets;
pub use self::cleanup::LastCleanup;
use self::outgoing::{Plan, Pull};
use self::round::Round;
pub use self::signals::Signals;
use self::traffic::{Traffic, TrafficHealth};
use self::uploads::Uploads;
use crate::agent::{Agent, locked};
use crate::error::{Error, Result};
use crate::events::Event;

use crate::operator::Operator;
use crate::state::State;
use crate::store::metadata::{self, SignOuts};
use crate::store::{operators, queue};

/// How often in one sync the hub may say that it has lost captures and needs them again.
const MAX_RESENDS: u32 = 3;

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

/// The state of one sync.
#[derive(Default)]
struct SyncRun {
    report: Report,
    health: TrafficHealth,
    uploads: Uploads,
    /// Each operator gets one refresh, so that one that fails does not hold up the rest.
    refreshed: HashSet<UserId>,
    refresh_failure: Option<Error>,
    rounds: u32,
    resends: u32,
    /// The last answer was only a receipt, so it is worth building the next request ahead of time.
    may_pipeline: bool,
    /// The sync ran to its end. So the hub can be reached, even if something could not be sent.
    is_finished: bool,
}

enum Next {
    Again,
    Done,
}

/// A failed request.
struct RequestFailure {
    error: Error,
    /// `None` if it carried no traffic.
    load: Option<Load>,
}

/// What a request carried.
#[derive(Clone, Copy)]
struct Load {
    traffic: Traffic,
    bytes: usize,
}

impl From<Error> for RequestFailure {
    fn from(error: Error) -> Self {
        Self { error, load: None }
    }
}

fn upload_closed() -> Error {
    let message = "This revoked device has used up its last upload. Its work is kept; ask your Plant Head to extend the upload.";
    Error::Refused(Reason::new(Code::UploadClosed.as_str(), message))
}

impl Agent {
    /// Tries at once and does all that it can. `Ok` means that nothing is left to send.
    pub async fn sync(&self) -> Result<Report> {
        let (report, result) = self.sync_reporting().await;
        result.map(|()| report)
    }

    /// As [`Agent::sync`], and says what was done even if it then failed.
    pub async fn sync_reporting(&self) -> (Report, Result<()>) {
        let (run, result) = self.run_sync(Report::default()).await;
        (run.report, result)
    }

    async fn run_sync(&self, report: Report) -> (SyncRun, Result<()>) {
        let mut run = SyncRun { report, ..SyncRun::default() };
        let work = async {
            let _lock = self.lock_job("sync").await;
            let result = self.until_done(&mut run).await;
            let report = &mut run.report;
            report.state = if report.wiped { State::Revoked } else { self.state().unwrap_or(report.state) };
            report.pending = self.store().read(queue::pending).unwrap_or(report.pending);
            self.announce_change();
            result
        };
        let result = self.shared.signals.unless_stopped(work).await;
        if result.is_ok() {
            self.emit(Event::Synced(run.report.clone()));
        }
        (run, result)
    }

    async fn until_done(&self, run: &mut SyncRun) -> Result<()> {
        loop {
            match self.step(run).await {
                Ok(Next::Again) => {}
                Ok(Next::Done) => break,
                Err(RequestFailure { error, load }) => {
                    let shrink = || {
                        load.is_some_and(|Load { traffic, bytes }| {
                            locked(&self.shared.budgets).of(traffic).failed(bytes)
                        })
                    };
                    run.health.record_failure(load.map(|load| load.traffic), error, shrink)?;
                }
            }
        }
        run.is_finished = true;
        let SyncRun { health, report, uploads, .. } = run;
        report.warnings.extend(
            health
                .disabled_by(Traffic::Documents)
                .map(|error| format!("Documents could not be fetched. {error}")),
        );
        let stuck = health
            .disabled_by(Traffic::Captures)
            .or(health.disabled_by(Traffic::Attachments))
            .or(uploads.stuck.as_ref());
        // A request that seemed to fail may have got through, or another process may have sent the rest.
        match stuck {
            Some(error) if self.store().read(queue::pending)? > 0 => Err(error.clone()),
            _ => Ok(()),
        }
    }

    async fn step(&self, run: &mut SyncRun) -> Result<Next, RequestFailure> {
        if self.finish_interrupted_wipe()? {
            run.report.wiped = true;
            return Ok(Next::Done);
        }
        let resumes_upload = run.health.is_probing && run.uploads.has_begun();
        let Round { identity, applied, answer, is_pull_due } = self.rounds(run).await?;
        run.record_answer(&answer, &applied);
        if identity.standing == DeviceStanding::Wiped && answer.standing == Some(DeviceStanding::Wiped) {
            self.finish_wipe(&identity)?;
            run.report.wiped = true;
            return Ok(Next::Done);
        }

        let is_revoked = identity.is_revoked() || answer.orders_wipe();
        let wants_verdict = !is_revoked && self.refresh_operators(run).await?;
        let pushes = run.health.is_enabled(Traffic::Captures);
        let uploads = run.health.is_enabled(Traffic::Attachments);
        let wants_pull =
            run.health.is_enabled(Traffic::Documents) && (applied.more_pages || is_pull_due) && !is_revoked;
        // If the connection keeps breaking during an upload, do not ask for documents after each break.
        let pulls_now = wants_pull && !(resumes_upload && uploads && !answer.wanted.is_empty());
        if wants_verdict || pulls_now || (applied.more_outcomes && pushes) || self.has_unsent(pushes)? {
            return Ok(Next::Again);
        }
        if uploads && self.upload(&identity, &answer, run).await? {
            return Ok(Next::Again);
        }

        let is_erased = is_revoked
            && identity.standing != DeviceStanding::Wiped
            && answer.wanted.is_empty()
            // An unknown refusal may mean that the hub lacks some of the work.
            && answer.refusal != Some(ExtendedRefusal::Other)
            && self.erase_work()?;
        let sent = run.report.delivered + run.report.held + run.uploads.progress() / 100_000;
        if !is_revoked && let Err(error) = self.clean_up(sent) {
            run.report.warnings.push(format!("Old captures could not be cleared away. {error}"));
        }
        // Erasing and cleaning up both check the queue's index, and may have found captures that damage had
        // hidden.
        Ok(if is_erased || self.has_unsent(pushes)? { Next::Again } else { Next::Done })
    }

    /// Returns whether a refresh was refused. A refusal is not signed, so the next round asks the hub why.
    async fn refresh_operators(&self, run: &mut SyncRun) -> Result<bool> {
        let due = self.operators_due_for_refresh()?;
        let mut was_refused = false;
        for operator in due {
            if run.refreshed.insert(operator.id()) {
                let Err(error) = self.refresh(&operator).await else { continue };
                run.report
                    .warnings
                    .push(format!("The token of {} was not renewed. {error}", operator.email()));
                match run.refresh_failure.insert(error) {
                    Error::Refused(_) => was_refused = true,
                    // The rest would each wait as long for the same result.
                    Error::Unreachable { .. } => break,
                    _ => {}
                }
            }
        }
        Ok(was_refused)
    }

    fn operators_due_for_refresh(&self) -> Result<Vec<Operator>> {
        self.store().read(|conn| {
            let snapshot = self.snapshot(conn)?;
            let mut operators = operators::all(conn, &snapshot.vault)?;
            operators.retain(|operator| operator.wants_refresh(snapshot.now.at));
            Ok(operators)
        })
    }

    /// Runs one round that pushes and pulls nothing, to get the signed reason behind an unsigned refusal.
    pub(crate) async fn fetch_standing(&self) {
        // The caller has its own error to report.
        let _ = self.round(Plan::default(), &mut Report::default()).await;
    }

    /// Whether a sign-out is waiting to be sent. With `with_captures`, a queued capture counts too. It is
    /// cheap, however long the queue is.
    fn has_unsent(&self, with_captures: bool) -> Result<bool> {
        self.store().read(|conn| {
            let has_sign_outs = metadata::get(conn)?.is_some_and(|SignOuts(ended)| !ended.is_empty());
            Ok(has_sign_outs || (with_captures && queue::has_queued(conn)?))
        })
    }
}

impl SyncRun {
    fn plan(&self) -> Plan {
        let carries = |traffic| self.health.is_enabled(traffic) && !self.health.is_probing;
        let pull = match (carries(Traffic::Documents), self.health.pulls_separately) {
            (false, _) => Pull::Never,
            (true, false) => Pull::WithLastBatch,
            (true, true) => Pull::Alone,
        };
        Plan {
            push: carries(Traffic::Captures),
            pull,
            follow_held: self.rounds == 0 && !self.health.is_probing,
            lost: self.uploads.lost.clone(),
            ..Plan::default()
        }
    }

    fn record_answer(&mut self, answer: &ExtendedAnswer, applied: &Applied) {
        self.rounds += 1;
        self.health.record_answer();
        if answer.receipt.is_some() {
            self.health.record_progress(Traffic::Captures);
        }
        if applied.pulled > 0 {
            self.health.record_progress(Traffic::Documents);
        }
        if self.uploads.record_answer(&answer.wanted) {
            self.health.record_progress(Traffic::Attachments);
        }
        if applied.has_no_room_for_pages {
            self.health.disable(Traffic::Documents, Error::DiskFull);
        }
        self.resends += u32::from(answer.refusal == Some(ExtendedRefusal::Resend));
        if answer.refusal == Some(ExtendedRefusal::UploadClosed) {
            [Traffic::Captures, Traffic::Attachments]
                .into_iter()
                .for_each(|traffic| self.health.disable(traffic, upload_closed()));
        } else if answer.refusal == Some(ExtendedRefusal::Other) {
            self.health.disable(Traffic::Captures, Error::Refused(Reason::not_understood()));
        } else if self.resends > MAX_RESENDS {
            self.health.disable(
                Traffic::Captures,
                Error::Failed("The hub keeps losing what it is sent. Tell IT; the work is kept.".into()),
            );
        }
    }
}
