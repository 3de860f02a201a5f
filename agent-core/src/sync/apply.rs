//! Stores a proven answer.
//!
//! Another process may have changed the store while the request was out. So each part applies only if
//! what it is about is still as it was when the request was built.
//!
//! Orders, receipts and documents are stored one after another, in that order, so that a disk too full
//! for the later ones cannot undo the earlier.

use fieldpass_protocol::document::Change;
use fieldpass_protocol::receipt::{HoldReason, Outcome};
use fieldpass_protocol::seal::SealKey;
use fieldpass_protocol::sync::{
    DeviceStanding, OperatorReport, OperatorVerdict, Refusal, SyncAnswer, Verdict,
};
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::trust::Epoch;
use rusqlite::Connection;

use super::outgoing::Outgoing;
use super::wipe;
use crate::agent::Agent;
use crate::error::{Error, Result};
use crate::host::Reading;
use crate::operator::Operator;
use crate::store::documents::Shelf;
use crate::store::metadata::{self, Head, Identity, LastSync, SignOuts};
use crate::store::queue::{self, Mark, Stage};
use crate::store::{files, operators};
use crate::vault::Vault;

pub struct Heard {
    pub answer: SyncAnswer,
    pub epoch: Epoch,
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
    pub more_pages: bool,
    /// There are more captures to ask after, or to send again.
    pub more_outcomes: bool,
    pub has_no_room_for_pages: bool,
    /// Somebody's tokens or documents were erased.
    pub erased: bool,
    pub loss: Option<String>,
}

impl Applied {
    /// For a round that only listened.
    pub fn calls_for_a_sync(&self) -> bool {
        self.more_pages || self.more_outcomes || self.has_no_room_for_pages || self.erased || self.pulled > 0
    }
}

/// The stored identity, if it is still the one that asked and has not been wiped meanwhile.
fn asker(tx: &Connection, answer: &SyncAnswer) -> Result<Option<Identity>> {
    Ok(metadata::get::<Identity>(tx)?
        .filter(|stored| stored.device() == answer.device && stored.standing != DeviceStanding::Wiped))
}

fn note_epoch(tx: &Connection, heard: &Heard) -> Result<()> {
    match asker(tx, &heard.answer)? {
        Some(identity) if identity.epoch < heard.epoch => {
            metadata::set(tx, &Identity { epoch: heard.epoch, ..identity })
        }
        _ => Ok(()),
    }
}

impl Agent {
    pub(super) fn apply(&self, outgoing: &Outgoing, heard: &Heard, clock: &Reading) -> Result<Applied> {
        let (store, answer) = (self.store(), &heard.answer);
        let Some(vault) = &outgoing.vault else { return Ok(Applied::default()) };
        let erased = store.write(|tx| match asker(tx, answer)? {
            Some(_) if answer.standing == DeviceStanding::Active => {
                store_verdicts(tx, vault, outgoing, heard)
            }
            Some(identity) if !identity.is_revoked() => wipe::begin(tx, identity).map(|()| true),
            _ => Ok(false),
        });
        if erased.is_err() && answer.standing != DeviceStanding::Active {
            // An empty file needs no space, and stops all work until the order can be carried out.
            files::create_new(&store.folder.wipe_order(answer.device))?;
        }
        let erased = erased?;
        if erased {
            self.announce_change();
            self.clear_traces();
        }

        let mut applied = Applied { erased, ..store.write(|tx| store_receipts(tx, outgoing, heard, clock))? };
        if heard.epoch > outgoing.identity.epoch {
            store.write(|tx| note_epoch(tx, heard))?;
        }
        let pages = answer.operators.iter().filter_map(|told| Some((told, told.page.as_ref()?)));
        for ((told, page), changes) in pages.zip(&heard.pages) {
            applied.more_pages |= page.more;
            let stored = store.append(|tx| {
                let Some((operator, _, report)) = still_signed_in(tx, vault, outgoing, told)? else {
                    return Ok(0);
                };
                let shelf = Shelf::of(&operator);
                if shelf.cursor(tx)? != report.cursor.clone().filter(|_| !page.reset) {
                    return Ok(0);
                }
                shelf.apply(tx, changes, &page.cursor).map(|()| changes.len() as u64)
            });
            match stored {
                Err(Error::DiskFull) => applied.has_no_room_for_pages = true,
                stored => applied.pulled += stored?,
            }
        }
        Ok(applied)
    }
}

fn store_receipts(tx: &Connection, outgoing: &Outgoing, heard: &Heard, clock: &Reading) -> Result<Applied> {
    let (answer, mut applied) = (&heard.answer, Applied::default());
    if asker(tx, answer)?.is_none() {
        return Ok(applied);
    }
    let mut head: Head = metadata::require(tx)?;
    head.time = head.time.corrected(answer.time, &heard.sent, clock);
    let now = head.time.now(clock).at;
    follow_chain(&mut head, outgoing, answer);
    metadata::set(tx, &head)?;
    metadata::set(tx, &LastSync(now))?;
    if !outgoing.request.sign_outs.is_empty() {
        metadata::update(tx, |SignOuts(ended)| {
            ended.retain(|sid| !outgoing.request.sign_outs.contains(sid))
        })?;
    }

    store_outcomes(tx, outgoing, answer, now, &mut applied)?;
    let receipted = answer.receipt.as_ref().map_or(0, |receipt| receipt.count());
    if let Some((receipt, last)) =
        answer.receipt.as_ref().zip(outgoing.batch.marks.get(receipted.wrapping_sub(1)))
    {
        queue::mend_hash(tx, *last, receipt.head)?;
    }
    match (answer.refusal, &outgoing.request.batch, outgoing.batch.marks.get(receipted)) {
        (Some(Refusal::Resend), ..) => {
            queue::queue_again(tx, &Stage::RECEIPTED)?;
            applied.more_outcomes = true;
        }
        (Some(Refusal::UnknownOrigin), Some(batch), _) => {
            queue::strand(tx, batch.first.device)?;
            applied.loss = Some(format!(
                "This hub has no key for the captures of device {}. They stay here for a hub that has.",
                batch.first.device
            ));
        }
        (Some(Refusal::Unreadable), Some(batch), Some(mark)) => {
            applied.loss = give_up_on(tx, *mark, batch.first.seq + receipted as u64, clock)?
        }
        _ => {}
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
    applied.more_outcomes |= completed > 0 && queue::count(tx, Stage::Incomplete)? > 0;
    Ok(())
}

/// The operator whom a verdict is about: as stored now, as they were when asking, and what was said of them.
fn still_signed_in<'a>(
    tx: &Connection,
    vault: &Vault,
    outgoing: &'a Outgoing,
    told: &OperatorVerdict,
) -> Result<Option<(Operator, &'a Operator, &'a OperatorReport)>> {
    let asked = outgoing
        .operators
        .iter()
        .zip(&outgoing.request.operators)
        .find(|(operator, _)| operator.sid() == told.sid);
    let Some((asked, report)) = asked else { return Ok(None) };
    Ok(operators::get(tx, vault, asked.id())?
        .filter(|stored| stored.sid() == told.sid)
        .map(|stored| (stored, asked, report)))
}

/// Returns whether anything was erased.
fn store_verdicts(tx: &Connection, vault: &Vault, outgoing: &Outgoing, heard: &Heard) -> Result<bool> {
    let mut erased = false;
    for told in &heard.answer.operators {
        let Some((stored, asked, report)) = still_signed_in(tx, vault, outgoing, told)? else { continue };
        let (paused, is_stale) = match &told.verdict {
            Verdict::Removed(reason) => {
                operators::remove(tx, &stored, Some(reason.clone()))?;
                erased = true;
                continue;
            }
            // It has been refreshed since, so the rest of the verdict is about tokens that are gone.
            _ if stored.issue() != asked.issue() => (stored.paused.clone(), stored.is_stale),
            Verdict::SignInAgain(reason) => (Some(reason.clone()), false),
            Verdict::Stale => (None, true),
            // A restored hub can call a token good whose key it has since withdrawn.
            Verdict::Good => (None, stored.credentials.epoch < heard.epoch),
        };
        let shelf = Shelf::of(&stored);
        let is_reset = told.page.as_ref().is_some_and(|page| page.reset)
            && shelf.exists(tx)?
            && shelf.cursor(tx)? == report.cursor;
        if is_reset || (&paused, is_stale) != (&stored.paused, stored.is_stale) {
            let documents_key = if is_reset { SealKey::generate() } else { stored.documents_key.clone() };
            operators::save(tx, vault, &Operator { paused, is_stale, documents_key, ..stored })?;
            erased |= is_reset;
        }
    }
    Ok(erased)
}

/// Sets aside a capture that can never be sent, and says so. Those after it in its chain will be held,
/// so new ones get a chain of their own.
pub fn give_up_on(tx: &Connection, mark: Mark, seq: u64, clock: &Reading) -> Result<Option<String>> {
    if !queue::set_aside_unreadable(tx, mark)? {
        return Ok(None);
    }
    let mut head: Head = metadata::require(tx)?;
    head.start_new_chain(0);
    metadata::set(tx, &head)?;
    let message = format!("Capture {seq} ({}) is damaged and cannot be sent.", mark.id());
    metadata::report_loss(tx, head.time.now(clock).at, message.clone())?;
    Ok(Some(message))
}
