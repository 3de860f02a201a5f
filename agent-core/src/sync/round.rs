//! One round: send a request, prove that the answer is the hub's, and store it.

use fieldpass_protocol::document::Change;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::envelope::{self, Envelope};
use fieldpass_protocol::receipt::Outcome;
use fieldpass_protocol::sync::{DeviceStanding, SyncAnswer, Verdict};

use super::apply::{self, Applied, Heard};
use super::outgoing::{Outgoing, Plan};
use super::traffic::Lane;
use super::{Report, Setback};
use crate::agent::{Agent, locked};
use crate::error::{Error, Result};
use crate::events::Event;
use crate::hub_client::Reply;
use crate::hub_time::Uptime;
use crate::store::metadata::Identity;
use crate::store::queue;

pub struct Round {
    /// As it was when the request was made.
    pub identity: Identity,
    pub answer: SyncAnswer,
    pub applied: Applied,
    /// It did not ask for documents, and there may be some.
    pub is_pull_due: bool,
}

/// A request and its proven answer, which is still to be stored.
pub struct Answered {
    pub outgoing: Outgoing,
    pub heard: Heard,
}

impl Answered {
    /// The whole batch was delivered, and nothing else in the answer bears on the next request.
    pub fn is_only_a_receipt(&self) -> bool {
        let SyncAnswer { standing, refusal, receipt, operators, .. } = &self.heard.answer;
        (*standing, *refusal) == (DeviceStanding::Active, None)
            && receipt.iter().flat_map(|receipt| &receipt.runs).all(|run| run.outcome == Outcome::default())
            && operators.iter().all(|told| matches!(told.verdict, Verdict::Good) && told.page.is_none())
    }
}

impl Outgoing {
    fn setback(&self, error: Error) -> Setback {
        let load = match (self.batch.marks.len(), self.request.pull_bytes) {
            (0, 0) => None,
            (0, pull) => Some((Lane::Pull, pull as usize)),
            // One capture cannot be made smaller.
            (1, _) => Some((Lane::Push, 0)),
            _ => Some((Lane::Push, self.batch.bytes)),
        };
        Setback { error, load }
    }
}

impl Agent {
    pub(super) async fn round(&self, plan: Plan, report: &mut Report) -> Result<Round, Setback> {
        let outgoing = self.next_request(&plan, report)?;
        let heard = self.exchange(&outgoing).await?;
        self.take_in(Answered { outgoing, heard }, report)
    }

    pub(super) async fn exchange(&self, outgoing: &Outgoing) -> Result<Heard, Setback> {
        let reply = self.call((&outgoing.identity).into(), &outgoing.call).await;
        reply.and_then(|reply| prove(outgoing, reply)).map_err(|error| outgoing.setback(error))
    }

    pub(super) fn take_in(
        &self,
        Answered { outgoing, heard }: Answered,
        report: &mut Report,
    ) -> Result<Round, Setback> {
        let clock = self.host().clock.read();
        let applied = self.apply(&outgoing, &heard, &clock).map_err(|error| outgoing.setback(error))?;
        if outgoing.request.wait == 0 {
            let took = Uptime::of(&heard.sent).age(&clock).unwrap_or_default();
            let mut pace = locked(&self.shared.pace);
            pace.push.succeeded(outgoing.batch.bytes, took);
            pace.pull.succeeded(heard.page_bytes, took);
        }
        report.delivered += applied.delivered;
        report.held += applied.held;
        report.pulled += applied.pulled;
        report.pending = self.store().read(queue::pending)?;
        report.warnings.extend(applied.loss.clone());
        self.announce_change();
        if applied.delivered + applied.held + applied.pulled > 0 {
            report.state = self.state()?;
            self.emit(Event::Progress(report.clone()));
        }
        let is_pull_due = outgoing.request.pull_bytes == 0 && !outgoing.operators.is_empty();
        Ok(Round { is_pull_due, identity: outgoing.identity, answer: heard.answer, applied })
    }

    /// Sets aside any damaged captures at the front of the queue, so that they hold up nothing.
    pub(super) fn next_request(&self, plan: &Plan, report: &mut Report) -> Result<Outgoing> {
        loop {
            let outgoing = self.request(plan, None)?;
            let Some((mark, seq)) = outgoing.batch.damaged else { return Ok(outgoing) };
            let clock = self.host().clock.read();
            report.warnings.extend(self.store().write(|tx| apply::give_up_on(tx, mark, seq, &clock))?);
        }
    }
}

/// Everything in the result is under the hub's signature, for this device and this very request.
fn prove(outgoing: &Outgoing, reply: Reply) -> Result<Heard> {
    let Envelope { head, frames } = envelope::decode(&reply.body).map_err(Error::unproven)?;
    let Identity { root, epoch, .. } = outgoing.identity;
    let (answer, epoch): (SyncAnswer, _) =
        root.verify_since(epoch, &String::from_utf8_lossy(&head)).map_err(Error::unproven)?;
    reply.must_answer(&answer.proof)?;
    if answer.device != outgoing.identity.device() {
        return Err(Error::unproven("it is for another device"));
    }
    let batch = &outgoing.batch;
    let is_own = outgoing.request.batch.as_ref().is_some_and(|batch| batch.first.device == answer.device);
    let fits = match &answer.receipt {
        Some(receipt) if receipt.count() == batch.marks.len() => !is_own || Some(receipt.head) == batch.head,
        Some(receipt) => receipt.count() < batch.marks.len() && answer.refusal.is_some(),
        None => batch.marks.is_empty() || answer.refusal.is_some(),
    };
    if !fits {
        return Err(Error::unproven("its receipt is for other captures"));
    }

    let promised =
        answer.operators.iter().filter_map(|verdict| verdict.page.as_ref()).map(|page| page.digest);
    if !promised.eq(frames.iter().map(|frame| Digest::of(frame))) {
        return Err(Error::unproven("its documents were altered"));
    }
    let pages: Vec<Vec<Change>> = frames
        .iter()
        .map(|frame| serde_json::from_slice(frame))
        .collect::<Result<_, _>>()
        .map_err(Error::unproven)?;
    Ok(Heard { answer, epoch, pages, page_bytes: frames.iter().map(Vec::len).sum(), sent: reply.sent })
}
