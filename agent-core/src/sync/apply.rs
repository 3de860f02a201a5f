//! Stores a verified answer.
//!
//! Another process may have changed the store while the request was out. So each part applies only if
//! what it is about is still as it was when the request was built.
//!
//! Revocations and verdicts are stored first, then receipts, then documents, each in a transaction of its
//! own. So a disk that is too full for a later part cannot undo an earlier one.

use fieldpass_protocol::document::Change;
use fieldpass_protocol::extended::ExtendedAnswer;
use fieldpass_protocol::moved::Moved;
use fieldpass_protocol::seal::SealKey;
use fieldpass_protocol::sync::{DeviceStanding, OperatorReport, OperatorVerdict, Reason, Verdict};
use fieldpass_protocol::trust::Epoch;
use rusqlite::Connection;

use super::outgoing::Outgoing;
use super::receipts::store_receipts;
use crate::agent::Agent;
use crate::error::{Error, Result};
use crate::host::Reading;
use crate::operator::Operator;
use crate::store::documents::DocumentCache;
use crate::store::metadata::{self, Identity};
use crate::store::operators;
use crate::vault::Vault;

pub struct VerifiedAnswer {
    pub answer: ExtendedAnswer,
    pub epoch: Epoch,
    pub moved: Option<Moved>,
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
    /// There are more captures to ask about, or to send again.
    pub more_outcomes: bool,
    pub has_no_room_for_pages: bool,
    /// Somebody's tokens or documents were erased.
    pub erased: bool,
    pub loss: Option<String>,
}

impl Applied {
    /// Whether a long poll's answer needs a full sync to follow it.
    pub fn needs_sync(&self) -> bool {
        self.more_pages || self.more_outcomes || self.has_no_room_for_pages || self.erased || self.pulled > 0
    }
}

/// The stored identity, if it is still the one that asked and has not been wiped meanwhile.
pub fn requesting_identity(tx: &Connection, answer: &ExtendedAnswer) -> Result<Option<Identity>> {
    Ok(metadata::get::<Identity>(tx)?
        .filter(|stored| stored.device() == answer.device && stored.standing != DeviceStanding::Wiped))
}

fn note_epoch(tx: &Connection, verified: &VerifiedAnswer) -> Result<()> {
    match requesting_identity(tx, &verified.answer)? {
        Some(identity) if identity.epoch < verified.epoch => {
            metadata::set(tx, &Identity { epoch: verified.epoch, ..identity })
        }
        _ => Ok(()),
    }
}

impl Agent {
    pub(super) fn apply(
        &self,
        outgoing: &Outgoing,
        verified: &VerifiedAnswer,
        clock: &Reading,
    ) -> Result<Applied> {
        let store = self.store();
        let answer = &verified.answer;
        let Some(vault) = &outgoing.vault else { return Ok(Applied::default()) };
        let erased = if answer.orders_wipe() {
            self.obey_wipe_order(answer.device)?
        } else {
            self.obey_verdicts(vault, outgoing, verified)?
        };

        let mut applied =
            Applied { erased, ..store.write(|tx| store_receipts(tx, outgoing, verified, clock))? };
        if verified.epoch > outgoing.identity.epoch {
            store.write(|tx| note_epoch(tx, verified))?;
        }
        let pages = answer.operators.iter().filter_map(|entry| Some((entry, entry.page.as_ref()?)));
        for ((entry, page), changes) in pages.zip(&verified.pages) {
            applied.more_pages |= page.more;
            let stored = store.append(|tx| {
                let Some(ReportedOperator { stored: operator, report, .. }) =
                    still_signed_in(tx, vault, outgoing, entry)?
                else {
                    return Ok(0);
                };
                let cache = DocumentCache::of(&operator);
                if cache.cursor(tx)? != report.cursor.clone().filter(|_| !page.reset) {
                    return Ok(0);
                }
                cache.apply(tx, changes, &page.cursor).map(|()| changes.len() as u64)
            });
            match stored {
                Err(Error::DiskFull) => applied.has_no_room_for_pages = true,
                stored => applied.pulled += stored?,
            }
        }
        Ok(applied)
    }

    /// Returns whether anything was erased.
    fn obey_verdicts(&self, vault: &Vault, outgoing: &Outgoing, verified: &VerifiedAnswer) -> Result<bool> {
        let erased = self.store().write(|tx| match requesting_identity(tx, &verified.answer)? {
            Some(_) => store_verdicts(tx, vault, outgoing, verified),
            None => Ok(false),
        })?;
        if erased {
            self.announce_change();
            self.purge_erased_data();
        }
        Ok(erased)
    }
}

/// The operator whom a verdict is about.
struct ReportedOperator<'a> {
    /// As they are in the store now.
    stored: Operator,
    /// As they were when the request was built.
    as_requested: &'a Operator,
    /// What the request said of them.
    report: &'a OperatorReport,
}

/// `None` if the sign-in that the verdict is about has ended on the device since the request.
fn still_signed_in<'a>(
    tx: &Connection,
    vault: &Vault,
    outgoing: &'a Outgoing,
    entry: &OperatorVerdict,
) -> Result<Option<ReportedOperator<'a>>> {
    let reported = outgoing
        .operators
        .iter()
        .zip(&outgoing.request.operators)
        .find(|(operator, _)| operator.sid() == entry.sid);
    let Some((as_requested, report)) = reported else { return Ok(None) };
    Ok(operators::get(tx, vault, as_requested.id())?
        .filter(|stored| stored.sid() == entry.sid)
        .map(|stored| ReportedOperator { stored, as_requested, report }))
}

/// Stops all work on a device whose standing is unknown. A later `good` verdict undoes it.
fn pause_everyone(tx: &Connection, vault: &Vault) -> Result<()> {
    for operator in operators::all(tx, vault)?.into_iter().filter(|operator| operator.paused.is_none()) {
        operators::save(tx, vault, &Operator { paused: Some(Reason::not_understood()), ..operator })?;
    }
    Ok(())
}

/// Returns whether anything was erased.
fn store_verdicts(
    tx: &Connection,
    vault: &Vault,
    outgoing: &Outgoing,
    verified: &VerifiedAnswer,
) -> Result<bool> {
    let mut erased = false;
    for entry in &verified.answer.operators {
        let Some(ReportedOperator { stored, as_requested, report }) =
            still_signed_in(tx, vault, outgoing, entry)?
        else {
            continue;
        };
        let (paused, is_stale) = match &entry.verdict {
            Verdict::Removed(reason) => {
                operators::remove(tx, &stored, Some(reason.clone()))?;
                erased = true;
                continue;
            }
            // The tokens have been refreshed since the request, so the verdict is about ones that are gone.
            _ if stored.token_generation() != as_requested.token_generation() => {
                (stored.paused.clone(), stored.is_stale)
            }
            Verdict::SignInAgain(reason) => (Some(reason.clone()), false),
            Verdict::Stale => (None, true),
            // A restored hub can call a token good whose key it has since withdrawn.
            Verdict::Good => (None, stored.credentials.epoch < verified.epoch),
        };
        let cache = DocumentCache::of(&stored);
        let is_reset = entry.page.as_ref().is_some_and(|page| page.reset)
            && cache.exists(tx)?
            && cache.cursor(tx)? == report.cursor;
        if is_reset || (&paused, is_stale) != (&stored.paused, stored.is_stale) {
            let documents_key = if is_reset { SealKey::generate() } else { stored.documents_key.clone() };
            operators::save(tx, vault, &Operator { paused, is_stale, documents_key, ..stored })?;
            erased |= is_reset;
        }
    }
    if verified.answer.standing.is_none() {
        pause_everyone(tx, vault)?;
    }
    Ok(erased)
}
