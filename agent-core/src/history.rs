//! Lists recent captures and their states. The list has no payloads, so it needs no PIN.

use std::collections::HashMap;

use fieldpass_protocol::capture::Record;
use fieldpass_protocol::ids::{CaptureId, Kind};
use fieldpass_protocol::lease::{Lease, LeaseId};
use fieldpass_protocol::receipt::{HoldReason, Outcome, Review};
use fieldpass_protocol::seal;
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::words;
use rusqlite::Connection;
use serde::Serialize;

use crate::agent::Agent;
use crate::error::{Error, Result};
use crate::store::metadata::{self, Identity};
use crate::store::queue::{self, Row, Stage};
use crate::vault::Vault;

words! {
    pub enum CaptureState {
        Queued = "queued",
        /// The hub has it, and still waits for an attachment.
        Incomplete = "incomplete",
        Delivered = "delivered",
        /// The hub has it, and it waits for a reviewer.
        Held = "held",
        Discarded = "discarded",
        /// It is from an earlier enrolment, which this hub has no key for.
        Stranded = "stranded",
        /// Damage to the store has destroyed it.
        Unreadable = "unreadable",
    }
}

/// `kind`, `captured_at` and `operator` are absent where the capture cannot be opened here.
#[derive(Clone, Debug, Serialize)]
pub struct Entry {
    pub id: CaptureId,
    pub seq: u64,
    pub state: CaptureState,
    pub kind: Option<Kind>,
    pub captured_at: Option<Timestamp>,
    pub operator: Option<String>,
    pub attachments: usize,
    /// Why it is held, or was.
    pub reason: Option<HoldReason>,
    pub explanation: Option<&'static str>,
}

impl Agent {
    /// The device's captures, newest first: all that are unsent, and those sent in the last week.
    pub fn captures(&self, limit: usize) -> Result<Vec<Entry>> {
        self.store().read(|conn| {
            let identity =
                metadata::get::<Identity>(conn)?.filter(|identity| !identity.keys.wrapped.is_empty());
            let vault = match identity.as_ref().map(|identity| self.vault(&identity.keys)).transpose() {
                Err(Error::KeysGone | Error::KeysLocked) => None,
                vault => vault?,
            };
            let mut entries = Vec::new();
            let mut authors = HashMap::new();
            queue::newest_first(conn, |row| {
                if entries.len() == limit {
                    return Ok(false);
                }
                let mut entry = Entry::unopened(&row);
                if let Some((vault, identity)) = vault.as_ref().zip(identity.as_ref())
                    && let Ok(record) = vault.queue.open(&seal::record_context(&row.position), &row.sealed)
                    && let Ok(Record { header, .. }) = Record::parse(&record)
                {
                    if !authors.contains_key(&row.lease) {
                        let lease = kept_lease(conn, vault, identity, row.lease)?;
                        authors.extend([(row.lease, lease.map(|lease| lease.operator.email))]);
                    }
                    entry.operator = authors.get(&row.lease).cloned().flatten();
                    entry.captured_at = Some(header.captured_at());
                    entry.attachments = header.attachments.len();
                    entry.kind = Some(header.kind);
                }
                entries.push(entry);
                Ok(true)
            })?;
            Ok(entries)
        })
    }
}

/// The lease that a capture names. `None` if it is damaged, or from an earlier enrolment.
pub fn kept_lease(
    conn: &Connection,
    vault: &Vault,
    identity: &Identity,
    id: LeaseId,
) -> Result<Option<Lease>> {
    let signed = queue::sealed_lease(conn, id)?.and_then(|sealed| vault.open_lease(&sealed));
    Ok(signed
        .filter(|signed| LeaseId::of(signed) == id)
        .and_then(|signed| identity.root.verify(&signed).ok()))
}

impl CaptureState {
    pub(crate) fn of(row: &Row) -> Self {
        match (row.stage, row.outcome) {
            (Stage::Stranded, _) => CaptureState::Stranded,
            (Stage::Unreadable, _) => CaptureState::Unreadable,
            (_, None) => CaptureState::Queued,
            (_, Some(Outcome { review: Some(Review::Discarded), .. })) => CaptureState::Discarded,
            (_, Some(Outcome { held: Some(_), review: None, .. })) => CaptureState::Held,
            (_, Some(Outcome { incomplete: true, .. })) => CaptureState::Incomplete,
            (_, Some(_)) => CaptureState::Delivered,
        }
    }
}

impl Entry {
    /// What is known of a capture without opening its record.
    fn unopened(row: &Row) -> Self {
        let reason = row.outcome.and_then(|outcome| outcome.held);
        Self {
            id: row.id(),
            seq: row.position.seq,
            state: CaptureState::of(row),
            kind: None,
            captured_at: None,
            operator: None,
            attachments: 0,
            reason,
            explanation: reason.map(HoldReason::sentence),
        }
    }
}
