//! The messages of a sync round, with what they have gained since the first release.
//!
//! The types in [`sync`](crate::sync) cannot grow without breaking programs. These can. Each has the same
//! JSON as its released type, and perhaps more fields.
//!
//! An answer is still read if it has a word from a later release. Each such word is given the meaning that
//! neither loses work nor keeps access open.

use serde::{Deserialize, Serialize};

use crate::address::HubAddress;
use crate::extension::{Extension, UNDERSTOOD};
use crate::ids::DeviceId;
use crate::json::is_default;
use crate::lease::Lease;
use crate::limits::{HUB_ADDRESSES, LISTED_IDS};
use crate::receipt::Receipt;
use crate::sync::{
    BadRequest, ChainHead, DeviceStanding, Followed, OperatorVerdict, Refusal, SyncAnswer, SyncRequest,
    Wanted, check_sizes,
};
use crate::time::Timestamp;
use crate::trust::Statement;
use crate::words;
use crate::words::if_known;

/// A [`SyncRequest`], and the fields that came later.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ExtendedRequest {
    #[serde(flatten)]
    pub base: SyncRequest,
    /// The hub's answer uses no other extension.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub understands: Vec<Extension>,
    /// The addresses that the agent has for the hub, the current one first. Empty if it has only the one that
    /// it is calling.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub addresses: Vec<HubAddress>,
}

impl ExtendedRequest {
    /// A request that names the extensions of this release, and no addresses.
    pub fn new(base: SyncRequest) -> Self {
        Self { base, understands: UNDERSTOOD.into(), addresses: Vec::new() }
    }

    pub fn parse(json: &[u8]) -> Result<Self, BadRequest> {
        let request: Self =
            serde_json::from_slice(json).map_err(|error| BadRequest::Json(error.to_string()))?;
        request.base.check_limits()?;
        check_sizes(&[
            ("understands list", request.understands.len() as u64, LISTED_IDS as u64),
            ("addresses list", request.addresses.len() as u64, HUB_ADDRESSES as u64),
        ])?;
        Ok(request)
    }
}

/// A [`SyncAnswer`] that may have later fields and unknown words. That type describes the fields that they share.
///
/// It does not wrap that type, which would need a made-up standing in place of an unknown one.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ExtendedAnswer {
    pub proof: String,
    pub device: DeviceId,
    pub time: Timestamp,
    /// `None` for an unknown standing. The agent then pauses every operator, and erases nothing.
    #[serde(deserialize_with = "if_known")]
    pub standing: Option<DeviceStanding>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub operators: Vec<OperatorVerdict>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub chain_head: Option<ChainHead>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub receipt: Option<Receipt>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refusal: Option<ExtendedRefusal>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub followed: Vec<Followed>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub wanted: Vec<Wanted>,
    /// The hub will scan those attachments, so even a small one may wait long for the reply to its last chunk.
    #[serde(default, skip_serializing_if = "is_default")]
    pub scans: bool,
    /// A signed [`Moved`](crate::moved::Moved), if the agent's addresses for the hub are out of date.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub moved: Option<String>,
}

impl ExtendedAnswer {
    pub fn orders_wipe(&self) -> bool {
        self.standing.is_some_and(DeviceStanding::is_wipe_order)
    }
}

impl From<SyncAnswer> for ExtendedAnswer {
    fn from(answer: SyncAnswer) -> Self {
        Self {
            proof: answer.proof,
            device: answer.device,
            time: answer.time,
            standing: Some(answer.standing),
            operators: answer.operators,
            chain_head: answer.chain_head,
            receipt: answer.receipt,
            refusal: answer.refusal.map(Into::into),
            followed: answer.followed,
            wanted: answer.wanted,
            scans: false,
            moved: None,
        }
    }
}

impl Statement for ExtendedAnswer {
    const TYPE: &'static str = SyncAnswer::TYPE;
}

words! {
    /// A [`Refusal`], or a later one.
    #[non_exhaustive]
    pub enum ExtendedRefusal {
        Resend = "resend",
        UploadClosed = "upload_closed",
        UnknownOrigin = "unknown_origin",
        Unreadable = "unreadable",
        /// A refusal from a later hub than this agent knows. Keep the work, and try again at the next sync.
        #[serde(other)]
        Other = "other",
    }
}

impl From<Refusal> for ExtendedRefusal {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Resend => Self::Resend,
            Refusal::UploadClosed => Self::UploadClosed,
            Refusal::UnknownOrigin => Self::UnknownOrigin,
            Refusal::Unreadable => Self::Unreadable,
        }
    }
}

/// A [`Lease`], and the fields that came later.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ExtendedLease {
    #[serde(flatten)]
    pub base: Lease,
    /// The app takes [amendments](crate::amendment). A hub that knows none never says so.
    #[serde(default, skip_serializing_if = "is_default")]
    pub amendments: bool,
}

impl From<Lease> for ExtendedLease {
    fn from(base: Lease) -> Self {
        Self { base, amendments: false }
    }
}

impl Statement for ExtendedLease {
    const TYPE: &'static str = Lease::TYPE;
}

/// A [`ChunkReply`](crate::sync::ChunkReply) that may have an unknown standing.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ExtendedChunkReply {
    pub offset: u64,
    pub done: bool,
    /// `None` for an unknown standing.
    #[serde(deserialize_with = "if_known")]
    pub standing: Option<DeviceStanding>,
}

impl ExtendedChunkReply {
    /// Says that the hub wants the rest of the attachment, from `offset`.
    pub const fn unfinished(offset: u64, standing: Option<DeviceStanding>) -> Self {
        Self { offset, done: false, standing }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_requests_later_fields_stand_beside_the_released_ones() {
        let mut request = ExtendedRequest::new(SyncRequest { pending: 3, ..SyncRequest::default() });
        request.addresses.push("https://hub.example.com".parse().unwrap());
        let text = r#"{"pending":3,"understands":["moved"],"addresses":["https://hub.example.com"]}"#;
        assert_eq!(crate::json::to_string(&request), text);
        assert_eq!(json!(ExtendedRequest::parse(text.as_bytes()).unwrap()), json!(request));
        assert_eq!(SyncRequest::parse(text.as_bytes()).unwrap().pending, 3);
    }

    #[test]
    fn the_limits_cover_both_the_released_fields_and_the_later_ones() {
        let cases = [
            (json!({ "wait": u32::MAX }), "wait"),
            (json!({ "understands": vec!["moved"; LISTED_IDS + 1] }), "understands list"),
            (json!({ "addresses": vec!["https://hub.example.com"; HUB_ADDRESSES + 1] }), "addresses list"),
        ];
        for (request, expected) in cases {
            let error = ExtendedRequest::parse(request.to_string().as_bytes()).unwrap_err();
            assert!(matches!(error, BadRequest::Over(what, _) if what == expected), "{error}");
        }
    }
}
