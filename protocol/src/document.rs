//! Documents that an app publishes for offline reading, as they travel to an agent.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::encoding::Digest;
use crate::ids::Collection;
use crate::json::is_default;

/// Describes one of an answer's frames: a JSON array of [`Change`]s for one operator.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Page {
    /// The frame's digest. Through it, the answer's signature covers the frame.
    pub digest: Digest,
    /// An opaque value for the agent to send in its next request.
    pub cursor: String,
    /// Drop all of this operator's documents before applying the page.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reset: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub more: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Change {
    pub collection: Collection,
    pub key: String,
    /// Absent when the document was deleted or left the operator's scope.
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "present")]
    pub body: Option<Box<RawValue>>,
}

/// Deserialises a field that is present as `Some`, even if it is `null`. A body of `null` is a document, not
/// a deletion.
pub fn present<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<Box<RawValue>>, D::Error> {
    Box::deserialize(deserializer).map(Some)
}
