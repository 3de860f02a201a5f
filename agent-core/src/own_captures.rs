//! Opens the captures of one operator, and finds what has become of each. It never decrypts another operator's.

use std::collections::HashMap;

use fieldpass_protocol::amendment::{Amendment, CaptureRef};
use fieldpass_protocol::capture::Record;
use fieldpass_protocol::extended::ExtendedLease;
use fieldpass_protocol::ids::{CaptureId, Kind, PlantId};
use fieldpass_protocol::lease::{Lease, LeaseId};
use fieldpass_protocol::receipt::HoldReason;
use fieldpass_protocol::review::{ReviewNote, ReviewState};
use fieldpass_protocol::seal;
use fieldpass_protocol::time::Timestamp;
use rusqlite::Connection;
use serde_json::value::RawValue;

use crate::error::{Error, Result};
use crate::history::{CaptureState, kept_lease};
use crate::operator::Operator;
use crate::reviews;
use crate::state::{Snapshot, not_allowed};
use crate::store::corrections::CorrectionRows;
use crate::store::documents::DocumentCache;
use crate::store::queue::{self, Row};

/// A capture as the queue has it, or as the note that returned it describes it.
pub struct OwnCapture {
    pub reference: CaptureRef,
    pub kind: Kind,
    pub captured_at: Timestamp,
    pub plant: PlantId,
    pub payload: Box<RawValue>,
    pub attachments: Vec<String>,
    pub amendment: Option<Amendment>,
    pub state: CaptureState,
    pub hold_reason: Option<HoldReason>,
    pub note: Option<ReviewNote>,
}

impl OwnCapture {
    pub fn id(&self) -> CaptureId {
        self.reference.id
    }

    pub fn withdraws(&self) -> bool {
        self.amendment.as_ref().is_some_and(|amendment| amendment.withdraws)
    }
}

/// An operator's captures, as of one transaction.
pub struct OwnCaptures<'a> {
    conn: &'a Connection,
    snapshot: &'a Snapshot,
    operator: &'a Operator,
    documents: DocumentCache,
    corrections: CorrectionRows,
    /// The leases met so far. Checking one's signature takes far longer than opening a capture.
    leases: HashMap<LeaseId, Option<Lease>>,
    takes_amendments: Option<bool>,
}

pub fn parse_id(id: &str) -> Result<CaptureId> {
    id.trim().parse().map_err(|cause| Error::Input(format!("That id is not valid: {cause}.")))
}

impl<'a> OwnCaptures<'a> {
    pub fn new(conn: &'a Connection, snapshot: &'a Snapshot, operator: &'a Operator) -> Result<Self> {
        Ok(Self {
            conn,
            snapshot,
            operator,
            documents: DocumentCache::of(operator),
            corrections: CorrectionRows::load(conn)?,
            leases: HashMap::new(),
            takes_amendments: None,
        })
    }

    pub fn newest(&mut self, limit: usize) -> Result<Vec<OwnCapture>> {
        let mut captures = Vec::new();
        queue::newest_first(self.conn, |row| {
            if captures.len() == limit {
                return Ok(false);
            }
            captures.extend(self.open(&row)?);
            Ok(true)
        })?;
        Ok(captures)
    }

    /// Fails with the reason why this operator cannot see the capture here.
    pub fn find(&mut self, id: CaptureId) -> Result<OwnCapture> {
        let row = queue::find(self.conn, id)?;
        if let Some(row) = &row
            && let Some(capture) = self.open(row)?
        {
            return Ok(capture);
        }
        if let Some(note) = reviews::note_about(self.conn, &self.documents, id)? {
            let why_not = closed_by_review(note.state)
                .unwrap_or("It was made on another device, or this one no longer keeps it.");
            return self
                .described_by(note)
                .ok_or_else(|| Error::Input(format!("Capture {id} is not on this device. {why_not}")));
        }
        let Some(row) = row else {
            return Err(Error::Input(format!(
                "Capture {id} is not on this device. Sent captures are kept here for a week."
            )));
        };
        let operator = self.operator.id();
        Err(match self.lease(row.lease)?.is_some_and(|lease| lease.operator.id != operator) {
            true => not_allowed(self.snapshot.state(), format!("Capture {id} is another operator's.")),
            false => Error::Input(format!("Capture {id} is damaged, or from an earlier enrolment.")),
        })
    }

    /// The correction that was made on this device, unless it can never be delivered.
    pub fn correction_of(&mut self, id: CaptureId) -> Result<Option<OwnCapture>> {
        let Some(n) = self.corrections.of(id) else { return Ok(None) };
        let Some(row) = queue::get(self.conn, n)? else { return Ok(None) };
        Ok(self.open(&row)?.filter(|correction| {
            use CaptureState::{Discarded, Stranded, Unreadable};
            correction.amendment.as_ref().is_some_and(|amendment| amendment.original.id == id)
                && !matches!(correction.state, Discarded | Stranded | Unreadable)
        }))
    }

    /// Why `capture` cannot be amended or withdrawn. `correction` is its [`correction_of`](Self::correction_of).
    pub fn obstacle(&mut self, capture: &OwnCapture, correction: Option<&OwnCapture>) -> Option<Error> {
        if !self.takes_amendments() {
            return Some(not_allowed(self.snapshot.state(), "This app does not take corrections."));
        }
        let lease = self.operator.lease();
        let why_not = if let Some(newer) = correction {
            let verb = if newer.withdraws() { "withdrawn" } else { "amended" };
            format!("It has already been {verb}, by {}.", newer.id())
        } else if capture.withdraws() {
            "It is a withdrawal. Capture it again instead.".into()
        } else if let Some(why_not) = closed_by_state(capture.state) {
            why_not.into()
        } else if let Some(why_not) = capture.note.as_ref().and_then(|note| closed_by_review(note.state)) {
            why_not.into()
        } else if capture.plant != lease.plant {
            "It was made at another plant.".into()
        } else if !lease.policy.allows_kind(&capture.kind) {
            format!("This app no longer takes captures of the kind {}.", capture.kind)
        } else {
            return None;
        };
        Some(Error::Input(format!("Capture {} cannot be corrected. {why_not}", capture.id())))
    }

    /// It reads the signed lease, since the stored copy of its claims has only those of the first release.
    fn takes_amendments(&mut self) -> bool {
        *self.takes_amendments.get_or_insert_with(|| {
            let signed = &self.operator.credentials.signed_lease;
            self.snapshot.identity.root.verify::<ExtendedLease>(signed).is_ok_and(|lease| lease.amendments)
        })
    }

    fn lease(&mut self, id: LeaseId) -> Result<Option<&Lease>> {
        if !self.leases.contains_key(&id) {
            let lease = kept_lease(self.conn, &self.snapshot.vault, &self.snapshot.identity, id)?;
            self.leases.insert(id, lease);
        }
        Ok(self.leases.get(&id).and_then(Option::as_ref))
    }

    /// `None` if it is someone else's, or cannot be decrypted.
    fn open(&mut self, row: &Row) -> Result<Option<OwnCapture>> {
        let operator = self.operator.id();
        let Some(lease) = self.lease(row.lease)?.filter(|lease| lease.operator.id == operator) else {
            return Ok(None);
        };
        let plant = lease.plant.clone();
        let context = seal::record_context(&row.position);
        let Ok(bytes) = self.snapshot.vault.queue.open(&context, &row.sealed) else { return Ok(None) };
        let (Ok(Record { header, payload }), Ok(amendment)) = (Record::parse(&bytes), Amendment::of(&bytes))
        else {
            return Ok(None);
        };
        // The row's own lease id is not sealed, so it alone must not decide whose values these are.
        if header.lease != row.lease {
            return Ok(None);
        }
        let note = reviews::note_about(self.conn, &self.documents, row.id())?;
        // A sync asks about only some held captures, so a note can bring the decision first.
        let state = match (CaptureState::of(row), note.as_ref().map(|note| note.state)) {
            (_, Some(ReviewState::Discarded)) => CaptureState::Discarded,
            (CaptureState::Held, Some(ReviewState::Approved | ReviewState::Returned)) => {
                CaptureState::Delivered
            }
            (state, _) => state,
        };
        Ok(Some(OwnCapture {
            reference: CaptureRef { id: row.id(), device: row.position.device, seq: row.position.seq },
            captured_at: header.captured_at(),
            kind: header.kind,
            plant,
            payload: payload.to_owned(),
            attachments: header.attachments.into_iter().map(|file| file.name).collect(),
            amendment,
            state,
            hold_reason: row.outcome.and_then(|outcome| outcome.held),
            note,
        }))
    }

    /// `None` unless the note returns the capture. No other note has its values.
    fn described_by(&self, note: ReviewNote) -> Option<OwnCapture> {
        Some(OwnCapture {
            reference: note.capture,
            kind: note.kind.clone(),
            captured_at: note.captured_at,
            plant: self.operator.lease().plant.clone(),
            payload: reviews::returned_payload(&note)?,
            attachments: Vec::new(),
            amendment: None,
            state: CaptureState::Delivered,
            hold_reason: None,
            note: Some(note),
        })
    }
}

const DISCARDED: &str = "A reviewer has discarded it. Capture it again instead.";

/// The hub would hold a correction of any of these.
fn closed_by_state(state: CaptureState) -> Option<&'static str> {
    match state {
        CaptureState::Queued | CaptureState::Incomplete | CaptureState::Delivered => None,
        CaptureState::Held => Some("It is held for a reviewer. Capture it again instead."),
        CaptureState::Discarded => Some(DISCARDED),
        CaptureState::Stranded | CaptureState::Unreadable => {
            Some("It cannot be sent. Capture it again instead.")
        }
    }
}

fn closed_by_review(state: ReviewState) -> Option<&'static str> {
    match state {
        ReviewState::Discarded => Some(DISCARDED),
        ReviewState::Amended => Some("A reviewer has amended it."),
        ReviewState::SetAside => Some("A reviewer has set it aside for another correction."),
        _ => None,
    }
}
