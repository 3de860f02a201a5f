//! Runs one round: sends a request, verifies that the answer is the hub's, and stores it.

use fieldpass_protocol::document::Change;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::envelope::{self, Envelope};
use fieldpass_protocol::extended::ExtendedAnswer;
use fieldpass_protocol::moved::Moved;
use fieldpass_protocol::receipt::Outcome;
use fieldpass_protocol::sync::{DeviceStanding, SignedStanding, Verdict};
use fieldpass_protocol::trust::Root;

use super::apply::{Applied, VerifiedAnswer};
use super::outgoing::{DamagedCapture, Outgoing, Plan};
use super::traffic::Traffic;
use super::{Load, Report, RequestFailure, receipts};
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
    pub answer: ExtendedAnswer,
    pub applied: Applied,
    /// It did not ask for documents, and there may be some.
    pub is_pull_due: bool,
}

impl Round {
    pub fn has_new_standing(&self) -> bool {
        self.answer.standing.is_some_and(|standing| standing != self.identity.standing)
    }
}

/// A request and its verified answer, which is still to be stored.
pub struct Exchange {
    pub outgoing: Outgoing,
    pub verified: VerifiedAnswer,
}

impl Exchange {
    /// The whole batch was delivered, and nothing else in the answer bears on the next request.
    pub fn is_only_a_receipt(&self) -> bool {
        let ExtendedAnswer { standing, refusal, receipt, operators, moved, .. } = &self.verified.answer;
        *standing == Some(DeviceStanding::Active)
            && moved.is_none()
            && refusal.is_none()
            && receipt.iter().flat_map(|receipt| &receipt.runs).all(|run| run.outcome == Outcome::default())
            && operators.iter().all(|entry| matches!(entry.verdict, Verdict::Good) && entry.page.is_none())
    }
}

impl Outgoing {
    fn failure(&self, error: Error) -> RequestFailure {
        let load = match (self.batch.row_refs.len(), self.request.pull_bytes) {
            (0, 0) => None,
            (0, pull) => Some(Load { traffic: Traffic::Documents, bytes: pull as usize }),
            // One capture cannot be made smaller.
            (1, _) => Some(Load { traffic: Traffic::Captures, bytes: 0 }),
            _ => Some(Load { traffic: Traffic::Captures, bytes: self.batch.bytes }),
        };
        RequestFailure { error, load }
    }
}

impl Agent {
    pub(super) async fn round(&self, plan: Plan, report: &mut Report) -> Result<Round, RequestFailure> {
        let outgoing = self.next_request(&plan, report)?;
        let verified = self.send_request(&outgoing).await?;
        self.store_answer(Exchange { outgoing, verified }, report)
    }

    pub(super) async fn send_request(&self, outgoing: &Outgoing) -> Result<VerifiedAnswer, RequestFailure> {
        let reply =
            self.call(outgoing.caller(), &outgoing.call).await.map_err(|error| outgoing.failure(error))?;
        let verified = verify_answer(outgoing, &reply);
        if verified.is_err() && has_wipe_order(&outgoing.identity, &reply) {
            self.obey_wipe_order(outgoing.identity.device())?;
        }
        verified.map_err(|error| outgoing.failure(error))
    }

    pub(super) fn store_answer(
        &self,
        Exchange { outgoing, verified }: Exchange,
        report: &mut Report,
    ) -> Result<Round, RequestFailure> {
        let clock = self.host().clock.read();
        let applied = self.apply(&outgoing, &verified, &clock).map_err(|error| outgoing.failure(error))?;
        if let Some(moved) = &verified.moved {
            self.store_move(verified.answer.device, outgoing.vault.as_deref(), moved)?;
        }
        if outgoing.request.wait == 0 {
            let took = Uptime::of(&verified.sent).age(&clock).unwrap_or_default();
            let mut budgets = locked(&self.shared.budgets);
            budgets.captures.succeeded(outgoing.batch.bytes, took);
            budgets.documents.succeeded(verified.page_bytes, took);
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
        Ok(Round { is_pull_due, identity: outgoing.identity, answer: verified.answer, applied })
    }

    /// Sets aside any damaged captures at the front of the queue, so that they hold up nothing.
    pub(super) fn next_request(&self, plan: &Plan, report: &mut Report) -> Result<Outgoing> {
        loop {
            let outgoing = self.request(plan, None)?;
            let Some(DamagedCapture { row_ref, seq }) = outgoing.batch.damaged else { return Ok(outgoing) };
            let clock = self.host().clock.read();
            report
                .warnings
                .extend(self.store().write(|tx| receipts::set_aside_damaged(tx, row_ref, seq, &clock))?);
        }
    }
}

/// Whether the hub has signed a wipe order for this device and this request, whatever else the reply holds.
fn has_wipe_order(identity: &Identity, reply: &Reply) -> bool {
    let Ok(Envelope { head, .. }) = envelope::decode(&reply.body) else { return false };
    let signed =
        identity.root.verify_since::<SignedStanding>(identity.epoch, &String::from_utf8_lossy(&head));
    signed.is_ok_and(|(SignedStanding { proof, device, standing }, _)| {
        proof == reply.proof && device == identity.device() && standing.is_wipe_order()
    })
}

/// Verifies that the hub signed everything in the reply, for this device and this request.
fn verify_answer(outgoing: &Outgoing, reply: &Reply) -> Result<VerifiedAnswer> {
    let Envelope { head, frames } = envelope::decode(&reply.body).map_err(Error::unverified)?;
    let Identity { root, epoch, .. } = outgoing.identity;
    let (answer, epoch): (ExtendedAnswer, _) =
        root.verify_since(epoch, &String::from_utf8_lossy(&head)).map_err(Error::unverified)?;
    reply.check_answers(&answer.proof)?;
    if answer.device != outgoing.identity.device() {
        return Err(Error::unverified("it is for another device"));
    }
    let batch = &outgoing.batch;
    let is_own = outgoing.request.batch.as_ref().is_some_and(|batch| batch.first.device == answer.device);
    let fits = match &answer.receipt {
        Some(receipt) if receipt.count() == batch.row_refs.len() => {
            !is_own || Some(receipt.head) == batch.head
        }
        Some(receipt) => receipt.count() < batch.row_refs.len() && answer.refusal.is_some(),
        None => batch.row_refs.is_empty() || answer.refusal.is_some(),
    };
    if !fits {
        return Err(Error::unverified("its receipt is for other captures"));
    }

    let promised =
        answer.operators.iter().filter_map(|verdict| verdict.page.as_ref()).map(|page| page.digest);
    if !promised.eq(frames.iter().map(|frame| Digest::of(frame))) {
        return Err(Error::unverified("its documents were altered"));
    }
    let pages: Vec<Vec<Change>> = frames
        .iter()
        .map(|frame| serde_json::from_slice(frame))
        .collect::<Result<_, _>>()
        .map_err(Error::unverified)?;
    Ok(VerifiedAnswer {
        moved: answer.moved.as_deref().and_then(|signed| move_to_follow(&root, signed, reply)),
        answer,
        epoch,
        pages,
        page_bytes: frames.iter().map(Vec::len).sum(),
        sent: reply.sent.clone(),
    })
}

/// `None` for a notice that must not be obeyed. It is ignored, so that the rest of the answer still counts.
fn move_to_follow(root: &Root, signed: &str, reply: &Reply) -> Option<Moved> {
    let moved = Moved::verify(root, signed).ok()?;
    (moved.proof == reply.proof && moved.may_be_followed_from(Some(&reply.from))).then_some(moved)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use fieldpass_protocol::keys::KeyPair;
    use fieldpass_protocol::time::Timestamp;

    use super::*;
    use crate::host::Reading;

    #[test]
    fn a_notice_that_names_loopback_is_ignored_unless_it_came_from_loopback() {
        let key = KeyPair::from_pkcs8(&KeyPair::generate_pkcs8()).unwrap();
        let cases = [
            ("https://old.example.com", "http://127.0.0.1:8080", false),
            ("https://old.example.com", "https://new.example.com", true),
            ("http://localhost:9090", "http://127.0.0.1:8080", true),
        ];
        for (from, to, is_followed) in cases {
            let sent =
                Reading { wall: Timestamp::from_seconds(0), elapsed: Duration::ZERO, boot: String::new() };
            let reply = Reply { body: Vec::new(), from: from.parse().unwrap(), proof: "jti".into(), sent };
            let moved = Moved { proof: "jti".into(), address: to.parse().unwrap(), retired: Vec::new() };
            let followed = move_to_follow(&Root(key.public()), &moved.sign(&key), &reply);
            assert_eq!(followed.is_some(), is_followed, "{from} to {to}");
        }
    }
}
