//! Amends or withdraws a capture, by queueing a new one that names it. It needs no network.

use fieldpass_protocol::amendment::{Amendment, CaptureRef};
use fieldpass_protocol::capture::BadRecord;
use fieldpass_protocol::ids::CaptureId;
use fieldpass_protocol::json;
use rusqlite::Connection;
use serde_json::value::RawValue;

use crate::agent::Agent;
use crate::capture::{Captured, NewAttachment, refused};
use crate::error::Result;
use crate::own_captures::{OwnCapture, OwnCaptures, parse_id};
use crate::state::Snapshot;

impl Agent {
    /// Queues `json` as the whole corrected value of one of the operator's own captures, and returns once it is
    /// durable. The earlier attachments still stand, so give only new ones. `reason` is at most 500 characters.
    pub fn amend(
        &self,
        id: &str,
        json: &[u8],
        attachments: &[NewAttachment],
        reason: Option<&str>,
    ) -> Result<Captured> {
        let payload = json::payload(json).map_err(refused)?;
        self.correct(parse_id(id)?, payload, attachments, |original| Amendment::replacing(original, reason))
    }

    /// As [`amend`](Self::amend), for a capture that should never have been made.
    pub fn withdraw(&self, id: &str, reason: Option<&str>) -> Result<Captured> {
        self.correct(parse_id(id)?, RawValue::NULL, &[], |original| Amendment::withdrawing(original, reason))
    }

    fn correct(
        &self,
        id: CaptureId,
        payload: &RawValue,
        attachments: &[NewAttachment],
        amendment_of: impl FnOnce(CaptureRef) -> Result<Amendment, BadRecord>,
    ) -> Result<Captured> {
        // This first check saves sealing large files for a correction that is then refused.
        let snapshot = self.read_snapshot()?;
        let original = self.store().read(|conn| self.correctable(conn, &snapshot, id))?;
        let amendment = amendment_of(original.reference).map_err(|cause| match cause {
            BadRecord::Header(fault) => refused(fault),
            other => refused(other),
        })?;
        // Another process may correct it meanwhile, so the transaction that appends checks again.
        let check = |tx: &Connection, snapshot: &Snapshot| self.correctable(tx, snapshot, id).map(drop);
        let captured = self.enqueue(&original.kind, &[payload], attachments, Some(&amendment), check)?;
        captured.first().copied().ok_or_else(|| refused("it is empty"))
    }

    fn correctable(&self, conn: &Connection, snapshot: &Snapshot, id: CaptureId) -> Result<OwnCapture> {
        let mut own = OwnCaptures::new(conn, snapshot, snapshot.working_operator(self)?)?;
        let capture = own.find(id)?;
        let correction = own.correction_of(id)?;
        own.obstacle(&capture, correction.as_ref()).map_or(Ok(capture), Err)
    }
}
