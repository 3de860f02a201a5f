//! Applies an answer's receipt and outcomes to the queue and its chain.

use fieldpass_protocol::extended::{ExtendedAnswer, ExtendedRefusal};
use fieldpass_protocol::receipt::{HoldReason, Outcome};
use fieldpass_protocol::time::Timestamp;
use rusqlite::Connection;

use super::apply::{Applied, VerifiedAnswer, requesting_identity};
use super::outgoing::Outgoing;
use crate::error::Result;
use crate::host::Reading;
use crate::store::metadata::{self, ChainState, LastSync, SignOuts};
use crate::store::queue::{self, RowRef, Stage};

/// Also stores what every answer brings: the hub's time, and that it has heard of the sign-outs sent.
pub fn store_receipts(
    tx: &Connection,
    outgoing: &Outgoing,
    verified: &VerifiedAnswer,
    clock: &Reading,
) -> Result<Applied> {
    let answer = &verified.answer;
    let mut applied = Applied::default();
    if requesting_identity(tx, answer)?.is_none() {
        return Ok(applied);
    }
    let mut chain_state: ChainState = metadata::require(tx)?;
    chain_state.time = chain_state.time.corrected(answer.time, &verified.sent, clock);
    let now = chain_state.time.now(clock).at;
    follow_chain(&mut chain_state, outgoing, answer);
    metadata::set(tx, &chain_state)?;
    metadata::set(tx, &LastSync(now))?;
    if !outgoing.request.sign_outs.is_empty() {
        metadata::update(tx, |SignOuts(ended)| {
            ended.retain(|sid| !outgoing.request.sign_outs.contains(sid))
        })?;
    }

    store_outcomes(tx, outgoing, answer, now, &mut applied)?;
    let receipted = answer.receipt.as_ref().map_or(0, |receipt| receipt.count());
    if let Some((receipt, last)) =
        answer.receipt.as_ref().zip(outgoing.batch.row_refs.get(receipted.wrapping_sub(1)))
    {
        queue::repair_hash(tx, *last, receipt.head)?;
    }
    match (answer.refusal, &outgoing.request.batch, outgoing.batch.row_refs.get(receipted)) {
        (Some(ExtendedRefusal::Resend), ..) => {
            queue::queue_again(tx, &Stage::RECEIPTED)?;
            applied.more_outcomes = true;
        }
        (Some(ExtendedRefusal::UnknownOrigin), Some(batch), _) => {
            queue::strand(tx, batch.first.device)?;
            applied.loss = Some(format!(
                "This hub has no key for the captures of device {}. They stay here for a hub that has.",
                batch.first.device
            ));
        }
        (Some(ExtendedRefusal::Unreadable), Some(batch), Some(row_ref)) => {
            applied.loss = set_aside_damaged(tx, *row_ref, batch.first.seq + receipted as u64, clock)?
        }
        _ => {}
    }
    Ok(applied)
}

/// Starts a new chain if the hub's history of this one is not the device's.
fn follow_chain(chain_state: &mut ChainState, outgoing: &Outgoing, answer: &ExtendedAnswer) {
    let own = outgoing
        .request
        .batch
        .as_ref()
        .map(|batch| batch.first)
        .filter(|first| first.device == chain_state.next.device);
    if let Some((first, receipt)) = own.zip(answer.receipt.as_ref()) {
        chain_state.receipted =
            chain_state.receipted.max((first.seq + receipt.count() as u64).saturating_sub(1));
    }
    if outgoing.request.chain != Some(chain_state.next.chain) {
        return;
    }
    let is_fault =
        |outcome: Outcome| matches!(outcome.held, Some(HoldReason::ForkedChain | HoldReason::BrokenChain));
    let was_faulted = own.is_some_and(|first| first.chain == chain_state.next.chain)
        && answer.receipt.iter().flat_map(|receipt| &receipt.runs).any(|run| is_fault(run.outcome));
    // The hub has captures that this store never made, so the store was restored or rolled back.
    let is_behind = answer.chain_head.is_some_and(|theirs| {
        theirs.seq >= chain_state.next.seq
            || (theirs.seq + 1 == chain_state.next.seq && theirs.hash != chain_state.next.prev)
    });
    if was_faulted || is_behind {
        chain_state.start_new_chain(answer.chain_head.map_or(0, |theirs| theirs.seq + 1));
    }
}

fn store_outcomes(
    tx: &Connection,
    outgoing: &Outgoing,
    answer: &ExtendedAnswer,
    now: Timestamp,
    applied: &mut Applied,
) -> Result<()> {
    let receipted = outgoing
        .batch
        .row_refs
        .iter()
        .copied()
        .zip(answer.receipt.iter().flat_map(|receipt| receipt.outcomes()));
    let followed = outgoing.followed.iter().filter_map(|row_ref| {
        Some((*row_ref, answer.followed.iter().find(|entry| entry.id == row_ref.id())?.outcome))
    });
    let mut completed = 0;
    for (row_ref, outcome) in receipted.chain(followed) {
        let Some(before) = queue::record_outcome(tx, row_ref, outcome, now)? else { continue };
        let is_delivered = |outcome: Outcome| outcome.held.is_none() && !outcome.incomplete;
        applied.delivered += u64::from(is_delivered(outcome) && !before.is_some_and(is_delivered));
        applied.held +=
            u64::from(outcome.held.is_some() && before.is_none_or(|before| before.held.is_none()));
        completed += u64::from(before.is_some_and(|before| before.incomplete) && !outcome.incomplete);
    }
    // A request asks about a limited number, so more may have been completed.
    applied.more_outcomes |= completed > 0 && queue::count(tx, Stage::Incomplete)? > 0;
    Ok(())
}

/// Sets aside a capture that can never be sent, and reports the loss. The hub will hold the captures after it
/// in its chain, so new captures start a new chain.
pub fn set_aside_damaged(
    tx: &Connection,
    row_ref: RowRef,
    seq: u64,
    clock: &Reading,
) -> Result<Option<String>> {
    if !queue::set_aside_unreadable(tx, row_ref)? {
        return Ok(None);
    }
    let mut chain_state: ChainState = metadata::require(tx)?;
    chain_state.start_new_chain(0);
    metadata::set(tx, &chain_state)?;
    let message = format!("Capture {seq} ({}) is damaged and cannot be sent.", row_ref.id());
    metadata::report_loss(tx, chain_state.time.now(clock).at, message.clone())?;
    Ok(Some(message))
}
