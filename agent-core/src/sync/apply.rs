//! Stores a proven answer.
//!
//! Another process may have changed the store while the request was out. So each part applies only if
//! what it is about is still as it was when the request was built.

use fieldpass_protocol::document::Change;
use fieldpass_protocol::receipt::{HoldReason, Outcome};
use fieldpass_protocol::sync::{DeviceStanding, Refusal, SyncAnswer, Verdict};
use fieldpass_protocol::time::Timestamp;
use rusqlite::Connection;

use super::outgoing::Outgoing;
use super::wipe;
use crate::error::Result;
use crate::host::Reading;
use crate::operator::Operator;
use crate::store::facts::{self, Head, Identity, LastSync, SignOuts};
use crate::store::queue::{self, Mark, Stage};
use crate::store::{documents, operators};
use crate::vault::Vault;

pub struct Heard {
    pub answer: SyncAnswer,
    /// One for each verdict that has a page, in order.
    pub pages: Vec<Vec<Change>>,
    pub page_bytes: usize,
    pub sent: Reading,
}

#[derive(Default)]
pub struct Applied {
    pub delivered: u64,
    pub held: u64,
    pub pulled: u64,
    /// The hub has more to say, whatever is left to send.
    pub more: bool,
    /// Somebody's tokens or documents were erased.
    pub erased: bool,
    pub loss: Option<String>,
}

pub fn apply(tx: &Connection, outgoing: &Outgoing, heard: &Heard, clock: &Reading) -> Result<Applied> {
    let (answer, mut applied) = (&heard.answer, Applied::default());
    let identity = facts::get::<Identity>(tx)?
        .filter(|stored| stored.device() == answer.device && stored.standing != DeviceStanding::Wiped);
    let (Some(identity), Some(vault)) = (identity, &outgoing.vault) else { return Ok(applied) };

    let mut head: Head = facts::require(tx)?;
    head.time = head.time.corrected(answer.time, &heard.sent, clock);
    let now = head.time.now(clock).at;
    follow_chain(&mut head, outgoing, answer);
    facts::set(tx, &head)?;
    facts::set(tx, &LastSync(now))?;
    if !outgoing.request.sign_outs.is_empty() {
        facts::update(tx, |SignOuts(ended)| ended.retain(|sid| !outgoing.request.sign_outs.contains(sid)))?;
    }

    store_outcomes(tx, outgoing, answer, now, &mut applied)?;
    let receipted = answer.receipt.as_ref().map_or(0, |receipt| receipt.count());
    match (answer.refusal, &outgoing.request.batch, outgoing.batch.marks.get(receipted)) {
        (Some(Refusal::Resend), ..) => {
            queue::queue_again(tx, &Stage::RECEIPTED)?;
            applied.more = true;
        }
        (Some(Refusal::UnknownOrigin), Some(batch), _) => queue::strand(tx, batch.first.device)?,
        (Some(Refusal::Unreadable), Some(batch), Some(mark)) => {
            applied.loss = give_up_on(tx, *mark, batch.first.seq + receipted as u64, clock)?
        }
        _ => {}
    }

    if answer.standing == DeviceStanding::Active {
        store_verdicts(tx, vault, outgoing, heard, &mut applied)?;
    } else if !identity.is_revoked() {
        wipe::begin(tx, identity)?;
        applied.erased = true;
    }
    Ok(applied)
}

/// Starts a new chain if the hub's history of this one is not the device's.
fn follow_chain(head: &mut Head, outgoing: &Outgoing, answer: &SyncAnswer) {
    let own = outgoing
        .request
        .batch
        .as_ref()
        .map(|batch| batch.first)
        .filter(|first| first.device == head.next.device);
    if let Some((first, receipt)) = own.zip(answer.receipt.as_ref()) {
        head.receipted = head.receipted.max((first.seq + receipt.count() as u64).saturating_sub(1));
    }
    if outgoing.request.chain != Some(head.next.chain) {
        return;
    }
    let is_fault =
        |outcome: Outcome| matches!(outcome.held, Some(HoldReason::ForkedChain | HoldReason::BrokenChain));
    let was_faulted = own.is_some_and(|first| first.chain == head.next.chain)
        && answer.receipt.iter().flat_map(|receipt| &receipt.runs).any(|run| is_fault(run.outcome));
    // The hub has captures that this store never made, so the store has gone back in time.
    let is_behind = answer.chain_head.is_some_and(|theirs| {
        theirs.seq >= head.next.seq || (theirs.seq + 1 == head.next.seq && theirs.hash != head.next.prev)
    });
    if was_faulted || is_behind {
        head.start_new_chain(answer.chain_head.map_or(0, |theirs| theirs.seq + 1));
    }
}

fn store_outcomes(
    tx: &Connection,
    outgoing: &Outgoing,
    answer: &SyncAnswer,
    now: Timestamp,
    applied: &mut Applied,
) -> Result<()> {
    let receipted = outgoing
        .batch
        .marks
        .iter()
        .copied()
        .zip(answer.receipt.iter().flat_map(|receipt| receipt.outcomes()));
    let followed = outgoing
        .followed
        .iter()
        .filter_map(|mark| Some((*mark, answer.followed.iter().find(|told| told.id == mark.id())?.outcome)));
    let mut completed = 0;
    for (mark, outcome) in receipted.chain(followed) {
        let Some(before) = queue::record_outcome(tx, mark, outcome, now)? else { continue };
        let is_delivered = |outcome: Outcome| outcome.held.is_none() && !outcome.incomplete;
        applied.delivered += u64::from(is_delivered(outcome) && !before.is_some_and(is_delivered));
        applied.held +=
            u64::from(outcome.held.is_some() && before.is_none_or(|before| before.held.is_none()));
        completed += u64::from(before.is_some_and(|before| before.incomplete) && !outcome.incomplete);
    }
    // Only so many are asked after at once.
    applied.more |= completed > 0 && queue::count(tx, Stage::Incomplete)? > 0;
    Ok(())
}

fn store_verdicts(
    tx: &Connection,
    vault: &Vault,
    outgoing: &Outgoing,
    heard: &Heard,
    applied: &mut Applied,
) -> Result<()> {
    let mut pages = heard.pages.iter();
    for told in &heard.answer.operators {
        let page = told.page.as_ref().and_then(|page| pages.next().map(|changes| (page, changes)));
        let asked = outgoing
            .operators
            .iter()
            .zip(&outgoing.request.operators)
            .find(|(operator, _)| operator.sid() == told.sid);
        let Some((asked, report)) = asked else { continue };
        let Some(stored) = operators::get(tx, vault, asked.id())?.filter(|stored| stored.sid() == told.sid)
        else {
            continue;
        };
        let (paused, is_stale) = match &told.verdict {
            Verdict::Removed(reason) => {
                operators::remove(tx, &stored, Some(reason.clone()))?;
                applied.erased = true;
                continue;
            }
            // It has been refreshed since, so the rest of the verdict is about tokens that are gone.
            _ if stored.issue() != asked.issue() => (stored.paused.clone(), stored.is_stale),
            Verdict::SignInAgain(reason) => (Some(reason.clone()), false),
            Verdict::Stale => (None, true),
            Verdict::Good => (None, false),
        };
        if let Some((page, changes)) = page {
            if documents::cursor(tx, stored.id())? == report.cursor {
                if page.reset {
                    documents::clear(tx, stored.id())?;
                    applied.erased |= report.cursor.is_some();
                }
                documents::apply(tx, &stored, changes, &page.cursor)?;
                applied.pulled += changes.len() as u64;
            }
            applied.more |= page.more;
        }
        if (&paused, is_stale) != (&stored.paused, stored.is_stale) {
            operators::save(tx, vault, &Operator { paused, is_stale, ..stored })?;
        }
    }
    Ok(())
}

/// Sets aside a capture that can never be sent, and says so. Those after it in its chain will be held,
/// so new ones get a chain of their own.
pub fn give_up_on(tx: &Connection, mark: Mark, seq: u64, clock: &Reading) -> Result<Option<String>> {
    if !queue::set_aside_unreadable(tx, mark)? {
        return Ok(None);
    }
    let mut head: Head = facts::require(tx)?;
    head.start_new_chain(0);
    facts::set(tx, &head)?;
    let message = format!("Capture {seq} ({}) is damaged and cannot be sent.", mark.id());
    facts::report_loss(tx, head.time.now(clock).at, message.clone())?;
    Ok(Some(message))
}
