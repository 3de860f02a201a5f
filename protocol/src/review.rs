//! What a reviewer has said of a capture, as its author hears it.
//!
//! The hub publishes it as a document for that one operator. So it reaches any phone of the plant that they are signed
//! in on, and it is encrypted and erased with their other documents.

use serde::{Deserialize, Serialize};

use crate::amendment::CaptureRef;
use crate::ids::Kind;
use crate::time::Timestamp;
use crate::words;

/// Each document's key is the capture's id.
pub const COLLECTION: &str = "fieldpass.reviews";

words! {
    #[non_exhaustive]
    #[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
    pub enum ReviewState {
        Approved = "approved",
        /// Sent back, for its author to amend or withdraw.
        Returned = "returned",
        /// It was held, and then delivered.
        Released = "released",
        /// It was held, and will never be delivered.
        Discarded = "discarded",
        /// The reviewer has corrected it.
        Amended = "amended",
        /// It was one of two corrections, and the reviewer chose the other.
        SetAside = "set_aside",
        /// A state from a later hub than this agent knows.
        #[serde(other)]
        Other = "other",
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReviewNote {
    pub capture: CaptureRef,
    pub kind: Kind,
    pub captured_at: Timestamp,
    pub state: ReviewState,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub comment: Option<String>,
    /// The reviewer's name.
    pub by: String,
    pub at: Timestamp,
    /// The capture's payload as JSON text, if it is returned. This phone may not have it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payload: Option<String>,
    /// The reviewer's payload as JSON text, if they amended it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub corrected: Option<String>,
}

impl ReviewNote {
    /// A note with no comment and no payload.
    pub fn new(
        capture: CaptureRef,
        kind: Kind,
        captured_at: Timestamp,
        state: ReviewState,
        by: String,
        at: Timestamp,
    ) -> Self {
        Self { capture, kind, captured_at, state, comment: None, by, at, payload: None, corrected: None }
    }
}
