//! Sync: learn the device's standing, refresh each operator, push the queue, pull documents, and last
//! of all upload attachments.
//!
//! A sync is a series of rounds, each one request and one signed answer. The hub takes any request twice
//! without harm. So there is no state to recover after a dropped reply, a cancellation or a crash: the
//! next round starts from what the store holds.

mod apply;
mod backlog;
mod budgets;
mod cleanup;
mod outgoing;
mod round;
mod signals;
mod traffic;
mod uploads;
mod watch;
mod wipe;

use std::collections::HashSet;

use fieldpass_protocol::ids::UserId;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::sync::{DeviceStanding, Reason, Refusal, SyncAnswer};
use serde::Serialize;

use self::apply::Applied;
pub use self::budgets::Pace;
use self::outgoing::{Plan, Pull};
use self::round::Round;
pub use self::signals::Signals;
use self::traffic::{Lane, Lanes};
use self::uploads::Uploads;
use crate::agent::{Agent, locked};
use crate::error::{Error, Result};
use crate::events::Event;
use crate::hub_client::PATIENT_TURN;
use crate::state::State;
use crate::store::metadata::{self, SignOuts};
use crate::store::{operators, queue};

/// How often in one sync the hub may say that it has gone back in time.
const RESENDS: u32 = 3;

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
    lanes: Lanes,
    uploads: Uploads,
    /// Each operator gets one refresh, so that one that fails does not hold up the rest.
    refreshed: HashSet<UserId>,
    refresh_failure: Option<Error>,
    rounds: u32,
    resends: u32,
    /// The last answer had no news but a receipt, so a request that is made ahead of time is likely to be sent.
    is_flowing: bool,
    /// It ran to its end, so the hub answers, whatever could not be sent.
    is_finished: bool,
}

enum Next {
    Again,
    Done,
}

/// A failed request, with the lane that it was for and how many bytes of that lane it had.
struct Setback {
    error: Error,
    load: Option<(Lane, usize)>,
}

impl From<Error> for Setback {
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
        let (pass, result) = self.run_pass(Report::default()).await;
        (pass.report, result)
    }

    async fn run_pass(&self, report: Report) -> (Pass, Result<()>) {
        let mut pass = Pass { report, ..Pass::default() };
        let work = async {
            let _turn = self.take_turn("sync", PATIENT_TURN).await;
            let result = self.until_done(&mut pass).await;
            let report = &mut pass.report;
            report.state = if report.wiped { State::Revoked } else { self.state().unwrap_or(report.state) };
            report.pending = self.store().read(queue::pending).unwrap_or(report.pending);
            self.announce_change();
            result
        };
        let result = self.shared.signals.unless_stopped(work).await;
        if result.is_ok() {
            self.emit(Event::Synced(pass.report.clone()));
        }
        (pass, result)
    }

    async fn until_done(&self, pass: &mut Pass) -> Result<()> {
        loop {
            match self.step(pass).await {
                Ok(Next::Again) => {}
                Ok(Next::Done) => break,
                Err(Setback { error, load }) => {
                    let shrink =
                        || load.is_some_and(|(lane, bytes)| locked(&self.shared.pace).of(lane).failed(bytes));
                    pass.lanes.failed(load.map(|(lane, _)| lane), error, shrink)?;
                }
            }
        }
        pass.is_finished = true;
        let Pass { lanes, report, uploads, .. } = pass;
        report.warnings.extend(
            lanes.closed_by(Lane::Pull).map(|error| format!("Documents could not be fetched. {error}")),
        );
        let stuck = lanes.closed_by(Lane::Push).or(lanes.closed_by(Lane::Files)).or(uploads.stuck.as_ref());
        // A request that seemed to fail may have got through, or another process may have sent the rest.
        match stuck {
            Some(error) if self.store().read(queue::pending)? > 0 => Err(error.clone()),
            _ => Ok(()),
        }
    }

    async fn step(&self, pass: &mut Pass) -> Result<Next, Setback> {
        if self.finish_interrupted_wipe()? {
            pass.report.wiped = true;
            return Ok(Next::Done);
        }
        let resumes_upload = pass.lanes.is_probing && pass.uploads.has_begun();
        let Round { identity, applied, answer, is_pull_due } = self.rounds(pass).await?;
        pass.heard(&answer, &applied);
        if identity.standing == DeviceStanding::Wiped && answer.standing == DeviceStanding::Wiped {
            self.finish_wipe(&identity)?;
            pass.report.wiped = true;
            return Ok(Next::Done);
        }

        let is_revoked = identity.is_revoked() || answer.standing != DeviceStanding::Active;
        let wants_verdict = !is_revoked && self.refresh_operators(pass).await?;
        let (pushes, uploads) = (pass.lanes.is_open(Lane::Push), pass.lanes.is_open(Lane::Files));
        let wants_pull = pass.lanes.is_open(Lane::Pull) && (applied.more_pages || is_pull_due) && !is_revoked;
        // A link that keeps breaking during an upload is not asked for documents after each break.
        let pulls_now = wants_pull && !(resumes_upload && uploads && !answer.wanted.is_empty());
        if wants_verdict || pulls_now || (applied.more_outcomes && pushes) || self.has_unsent(pushes)? {
            return Ok(Next::Again);
        }
        if uploads && self.upload(&identity, &answer, pass).await? {
            return Ok(Next::Again);
        }

        let is_erased = is_revoked
            && identity.standing != DeviceStanding::Wiped
            && answer.wanted.is_empty()
            && self.erase()?;
        let sent = pass.report.delivered + pass.report.held + pass.uploads.progress() / 100_000;
        if !is_revoked && let Err(error) = self.tidy(sent) {
            pass.report.warnings.push(format!("Old captures could not be cleared away. {error}"));
        }
        // Both of those check the queue, and may have found captures that damage had hidden.
        Ok(if is_erased || self.has_unsent(pushes)? { Next::Again } else { Next::Done })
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
                match pass.refresh_failure.insert(error) {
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

    /// Whether a sign-out waits to be sent, or `with_captures` a capture. Cheap, however long the queue is.
    fn has_unsent(&self, with_captures: bool) -> Result<bool> {
        self.store().read(|conn| {
            let has_sign_outs = metadata::get(conn)?.is_some_and(|SignOuts(ended)| !ended.is_empty());
            Ok(has_sign_outs || (with_captures && queue::has_queued(conn)?))
        })
    }
}

impl Pass {
    fn plan(&self) -> Plan {
        let carries = |lane| self.lanes.is_open(lane) && !self.lanes.is_probing;
        let pull = match (carries(Lane::Pull), self.lanes.are_split) {
            (false, _) => Pull::Never,
            (true, false) => Pull::WithLastBatch,
            (true, true) => Pull::Alone,
        };
        Plan {
            push: carries(Lane::Push),
            pull,
            follow_held: self.rounds == 0 && !self.lanes.is_probing,
            lost: self.uploads.lost.clone(),
            wait: 0,
        }
    }

    fn heard(&mut self, answer: &SyncAnswer, applied: &Applied) {
        self.rounds += 1;
        self.lanes.answered();
        let has_moved = [answer.receipt.is_some(), applied.pulled > 0, self.uploads.heard(&answer.wanted)];
        for (lane, _) in [Lane::Push, Lane::Pull, Lane::Files]
            .into_iter()
            .zip(has_moved)
            .filter(|(_, has_moved)| *has_moved)
        {
            self.lanes.moved(lane);
        }
        if applied.has_no_room_for_pages {
            self.lanes.close(Lane::Pull, Error::DiskFull);
        }
        self.resends += u32::from(answer.refusal == Some(Refusal::Resend));
        if answer.refusal == Some(Refusal::UploadClosed) {
            [Lane::Push, Lane::Files].into_iter().for_each(|lane| self.lanes.close(lane, upload_closed()));
        } else if self.resends > RESENDS {
            self.lanes.close(
                Lane::Push,
                Error::Failed("The hub keeps losing what it is sent. Tell IT; the work is kept.".into()),
            );
        }
    }
}
