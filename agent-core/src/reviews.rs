//! Reads what reviewers have said of an operator's captures. The notes come with the operator's documents.

use std::cmp::Reverse;

use fieldpass_protocol::ids::{CaptureId, Kind};
use fieldpass_protocol::json;
use fieldpass_protocol::review::{COLLECTION, ReviewNote, ReviewState};
use fieldpass_protocol::time::Timestamp;
use rusqlite::Connection;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::agent::Agent;
use crate::error::Result;
use crate::own_captures::OwnCaptures;
use crate::reads::parse_collection;
use crate::store::documents::DocumentCache;

/// The last thing that a reviewer said of a capture.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CaptureReview {
    pub state: ReviewState,
    pub comment: Option<String>,
    /// The reviewer's name.
    pub by: String,
    pub at: Timestamp,
    /// The reviewer's own payload, if they amended the capture.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub corrected: Option<Box<RawValue>>,
}

impl CaptureReview {
    pub(crate) fn of(note: &ReviewNote) -> Self {
        Self {
            state: note.state,
            comment: note.comment.clone(),
            by: note.by.clone(),
            at: note.at,
            corrected: note.corrected.as_deref().and_then(as_payload),
        }
    }
}

/// A review, and the capture that it is about. That may have been made on another device.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ReviewedCapture {
    pub id: CaptureId,
    pub kind: Kind,
    pub captured_at: Timestamp,
    #[serde(flatten)]
    pub review: CaptureReview,
    /// The capture's payload, if it is returned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payload: Option<Box<RawValue>>,
    /// It is returned, and has no correction on this device that can still be delivered.
    pub needs_action: bool,
}

impl Agent {
    /// The operator's review notes, newest first. Needs no network.
    ///
    /// A sync counts a changed note in `pulled`. This call does not put off the idle lock, so a screen may make
    /// it after every sync.
    pub fn reviews(&self) -> Result<Vec<ReviewedCapture>> {
        let snapshot = self.read_snapshot()?;
        let operator = snapshot.working_operator(self)?;
        let documents = self.documents(&snapshot, &parse_collection(COLLECTION)?, None)?;
        let mut notes: Vec<ReviewNote> =
            documents.iter().filter_map(|document| parse_note(&document.body)).collect();
        notes.sort_by_key(|note| Reverse((note.at, note.captured_at, note.capture.seq)));
        self.store().read(|conn| {
            let mut own = OwnCaptures::new(conn, &snapshot, operator)?;
            let describe = |note: &ReviewNote| {
                let id = note.capture.id;
                Ok(ReviewedCapture {
                    id,
                    kind: note.kind.clone(),
                    captured_at: note.captured_at,
                    review: CaptureReview::of(note),
                    payload: returned_payload(note),
                    needs_action: note.state == ReviewState::Returned && own.correction_of(id)?.is_none(),
                })
            };
            notes.iter().map(describe).collect()
        })
    }
}

/// A damaged note counts as none here. [`Agent::reviews`] has it fetched again.
pub fn note_about(conn: &Connection, documents: &DocumentCache, id: CaptureId) -> Result<Option<ReviewNote>> {
    let mut rows = documents.read(conn, &parse_collection(COLLECTION)?, Some(&id.to_string()))?;
    let body = rows.pop().flatten().and_then(|change| change.body);
    Ok(body.and_then(|body| parse_note(&body)).filter(|note| note.capture.id == id))
}

pub fn returned_payload(note: &ReviewNote) -> Option<Box<RawValue>> {
    note.payload.as_deref().filter(|_| note.state == ReviewState::Returned).and_then(as_payload)
}

/// An older hub lets an app publish anything in this collection, so a document may not be a note.
fn parse_note(body: &RawValue) -> Option<ReviewNote> {
    serde_json::from_str(body.get()).ok()
}

fn as_payload(text: &str) -> Option<Box<RawValue>> {
    json::payload(text.as_bytes()).ok().map(ToOwned::to_owned)
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use serde_json::value::to_raw_value;

    use super::*;

    #[test]
    fn a_note_with_an_unknown_state_keeps_its_comment_and_offers_nothing_to_amend() {
        let id = CaptureId::from_bytes([1; 16]);
        let note = json!({
            "capture": { "id": id, "device": id, "seq": 1 }, "kind": "reading", "captured_at": "2031-03-03T06:00:00Z",
            "state": "escalated", "comment": "With the lab", "by": "Aminah", "at": "2031-03-03T07:00:00Z", "payload": "5",
        });
        let note = parse_note(&to_raw_value(&note).unwrap()).unwrap();
        let review = CaptureReview::of(&note);
        assert_eq!((review.state, review.comment.as_deref()), (ReviewState::Other, Some("With the lab")));
        assert!(returned_payload(&note).is_none());
    }
}
