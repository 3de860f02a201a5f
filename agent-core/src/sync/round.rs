//! One round: send a request, prove that the answer is the hub's, and store it.

use std::time::Duration;

use fieldpass_protocol::document::Change;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::envelope::{self, Envelope};
use fieldpass_protocol::sync::SyncAnswer;
use fieldpass_protocol::{address, json};

use super::apply::{self, Applied, Heard};
use super::lanes::Lane;
use super::outgoing::{Outgoing, Plan};
use super::{Report, Setback};
use crate::agent::{Agent, locked};
use crate::error::{Error, Result};
use crate::events::Event;
use crate::link::{Call, Reply};
use crate::reckoning::Uptime;
use crate::store::facts::Identity;
use crate::store::queue;

pub struct Round {
    /// As it was when the request was made.
    pub identity: Identity,
    pub answer: SyncAnswer,
    pub applied: Applied,
    /// It did not ask for documents, and there may be some.
    pub is_pull_due: bool,
}

impl Agent {
    pub(super) async fn round(&self, plan: Plan, report: &mut Report) -> Result<Round, Setback> {
        let mut outgoing = self.next_request(&plan, report)?;
        let body = envelope::encode(
            json::to_string(&outgoing.request).as_bytes(),
            &std::mem::take(&mut outgoing.batch.frames),
        );
        let call = Call {
            head: outgoing.batch.head,
            thinking: Duration::from_secs(plan.wait.into()),
            ..Call::post(outgoing.identity.hub.url(address::SYNC), envelope::MEDIA_TYPE, body)
        };
        let exchange = async {
            let heard = prove(&outgoing, self.call((&outgoing.identity).into(), &call).await?)?;
            let clock = self.host().clock.read();
            let applied = self.apply(&outgoing, &heard, &clock)?;
            Ok((Uptime::of(&heard.sent).age(&clock).unwrap_or_default(), heard, applied))
        };
        let load = match (outgoing.batch.marks.len(), outgoing.request.pull_bytes) {
            (0, 0) => None,
            (0, pull) => Some((Lane::Pull, pull as usize)),
            // One capture cannot be made smaller.
            (1, _) => Some((Lane::Push, 0)),
            _ => Some((Lane::Push, outgoing.batch.bytes)),
        };
        let (took, heard, applied) = exchange.await.map_err(|error| Setback { error, load })?;

        if plan.wait == 0 {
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
    fn next_request(&self, plan: &Plan, report: &mut Report) -> Result<Outgoing> {
        let (push, pull) = {
            let pace = locked(&self.shared.pace);
            (pace.push.bytes(), pace.pull.bytes())
        };
        loop {
            let outgoing = self.store().read(|conn| self.outgoing(conn, plan, push, pull))?;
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
