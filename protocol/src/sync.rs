//! The messages of one sync round between a device and the hub.
//!
//! One request reports the device's state, pushes captures and asks for documents. One signed answer carries
//! the device's standing, a verdict on each operator, the receipt and the pages. Only such an answer makes an
//! agent drop a capture, sign an operator out or wipe itself.
//!
//! These types keep their released shapes, since programs build them and match on them. What the messages
//! have gained since is in [`extended`](crate::extended).

use serde::{Deserialize, Serialize};
use thiserror::Error;

use crate::capture::Position;
use crate::document::Page;
use crate::encoding::Digest;
use crate::ids::{CaptureId, ChainId, DeviceId, SessionId};
use crate::json::is_default;
use crate::limits::{BATCH_LEASES, LISTED_IDS, OPERATORS, PULL_BYTES, SEQ, WAIT_SECONDS};
use crate::receipt::{Outcome, Receipt};
use crate::time::Timestamp;
use crate::trust::Statement;
use crate::words;

/// Carries the device certificate, once the hub has answered `unknown_device`.
pub const CERTIFICATE_HEADER: &str = "fieldpass-certificate";

#[derive(Debug, Error, PartialEq, Eq)]
pub enum BadRequest {
    #[error("it is not a sync request: {0}")]
    Json(String),
    #[error("its {0} is over the limit of {1}")]
    Over(&'static str, u64),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SyncRequest {
    /// The standing that the agent acts on. `wiped` confirms a wipe.
    #[serde(skip_serializing_if = "is_default")]
    pub standing: DeviceStanding,
    /// Captures on the device that have no receipt, this batch included.
    pub pending: u64,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub operators: Vec<OperatorReport>,
    /// Sign-ins that ended on the device.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sign_outs: Vec<SessionId>,
    /// The chain that new captures join. The answer gives its head.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub chain: Option<ChainId>,
    /// The newest capture that has a receipt and is still on the device. A hub that lacks it has lost data,
    /// as after a restore from a backup.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub newest_kept: Option<CaptureId>,
    /// Describes the envelope's further frames, one record each.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub batch: Option<Batch>,
    /// Captures whose outcome may have changed since their receipt.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub follow: Vec<CaptureId>,
    /// Attachments that the hub wants and the device cannot read.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub lost: Vec<AttachmentKey>,
    /// Roughly how many bytes of documents the connection can take. Zero pulls nothing.
    #[serde(skip_serializing_if = "is_default")]
    pub pull_bytes: u32,
    /// Seconds that the hub may hold the request while it has no news.
    #[serde(skip_serializing_if = "is_default")]
    pub wait: u32,
}

impl SyncRequest {
    pub fn parse(json: &[u8]) -> Result<Self, BadRequest> {
        let request: Self =
            serde_json::from_slice(json).map_err(|error| BadRequest::Json(error.to_string()))?;
        request.check_limits()?;
        Ok(request)
    }

    pub(crate) fn check_limits(&self) -> Result<(), BadRequest> {
        let batch = self.batch.as_ref();
        let count = |length: usize| length as u64;
        check_sizes(&[
            ("operators list", count(self.operators.len()), count(OPERATORS)),
            ("sign_outs list", count(self.sign_outs.len()), count(LISTED_IDS)),
            ("follow list", count(self.follow.len()), count(LISTED_IDS)),
            ("lost list", count(self.lost.len()), count(LISTED_IDS)),
            ("leases list", batch.map_or(0, |batch| count(batch.leases.len())), count(BATCH_LEASES)),
            ("seq", batch.map_or(0, |batch| batch.first.seq), SEQ),
            ("pending count", self.pending, SEQ),
            ("pull_bytes", self.pull_bytes.into(), count(PULL_BYTES)),
            ("wait", self.wait.into(), WAIT_SECONDS.into()),
        ])
    }
}

/// Each entry is a name, a size and its limit.
pub(crate) fn check_sizes(sizes: &[(&'static str, u64, u64)]) -> Result<(), BadRequest> {
    match sizes.iter().find(|(_, size, limit)| size > limit) {
        Some(&(what, _, limit)) => Err(BadRequest::Over(what, limit)),
        None => Ok(()),
    }
}

/// An operator who is signed in on the device, from their lease.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OperatorReport {
    pub sid: SessionId,
    pub generation: u32,
    pub ver: u32,
    /// The agent already knows that this operator must sign in again.
    #[serde(default, skip_serializing_if = "is_default")]
    pub paused: bool,
    /// The agent already knows that their token is stale, so a waiting request need not end for it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub stale: bool,
    /// The cursor of the last page applied.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
}

/// Consecutive captures of one chain.
///
/// If `first.device` is not the sender, these come from an earlier enrolment whose keys are lost:
/// records and leases are sent as they were sealed, the leases in base64url.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Batch {
    pub first: Position,
    /// The signed leases that the records name.
    pub leases: Vec<String>,
}

/// An attachment belongs to the device that captured it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AttachmentKey {
    pub device: DeviceId,
    pub sha256: Digest,
}

words! {
    #[derive(Default)]
    #[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
    pub enum DeviceStanding {
        #[default]
        Active = "active",
        /// In an answer, this is the order to wipe.
        Revoked = "revoked",
        Wiped = "wiped",
    }
}

impl DeviceStanding {
    pub const fn is_wipe_order(self) -> bool {
        matches!(self, Self::Revoked | Self::Wiped)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SyncAnswer {
    /// The `jti` of the proof that this answers, so that an old answer cannot be replayed.
    pub proof: String,
    pub device: DeviceId,
    pub time: Timestamp,
    pub standing: DeviceStanding,
    /// One for each operator reported, unless the device is revoked.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub operators: Vec<OperatorVerdict>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub chain_head: Option<ChainHead>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub receipt: Option<Receipt>,
    /// Why the hub took none of the batch, or stopped where the receipt ends.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refusal: Option<Refusal>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub followed: Vec<Followed>,
    /// Attachments to upload, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub wanted: Vec<Wanted>,
}

impl Statement for SyncAnswer {
    const TYPE: &'static str = "fieldpass-answer+jwt";
}

/// The fields of an answer that make up a wipe order. An agent obeys it even if it cannot read the rest.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SignedStanding {
    pub proof: String,
    pub device: DeviceId,
    pub standing: DeviceStanding,
}

impl Statement for SignedStanding {
    const TYPE: &'static str = SyncAnswer::TYPE;
}

words! {
    pub enum Refusal {
        /// The hub lacks `newest_kept`. Queue every kept capture again.
        Resend = "resend",
        /// This revoked device has used up its last upload. A reviewer can extend it.
        UploadClosed = "upload_closed",
        /// The hub has no key for the device that sealed this batch.
        UnknownOrigin = "unknown_origin",
        /// The next sealed record does not open.
        Unreadable = "unreadable",
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OperatorVerdict {
    pub sid: SessionId,
    #[serde(flatten)]
    pub verdict: Verdict,
    /// Pages are the answer's further frames, in the order of the verdicts that have one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub page: Option<Page>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "verdict", rename_all = "snake_case", from = "AnyVerdict")]
pub enum Verdict {
    Good,
    /// Their access changed. Refresh and carry on.
    Stale,
    /// Stop captures and reads, but erase nothing.
    SignInAgain(Reason),
    /// Erase this operator's tokens, lease and documents. Their queued work stays.
    Removed(Reason),
}

/// A verdict as it is written, which may be from a later hub.
#[derive(Deserialize)]
struct AnyVerdict {
    verdict: String,
    code: Option<String>,
    message: Option<String>,
}

impl From<AnyVerdict> for Verdict {
    fn from(AnyVerdict { verdict, code, message }: AnyVerdict) -> Self {
        let reason = code.zip(message).map(|(code, message)| Reason { code, message });
        match verdict.as_str() {
            "good" => Self::Good,
            "stale" => Self::Stale,
            "removed" => Self::Removed(reason.unwrap_or_else(Reason::not_understood)),
            // An unknown verdict pauses the operator too. A later `good` undoes that.
            _ => Self::SignInAgain(reason.unwrap_or_else(Reason::not_understood)),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reason {
    pub code: String,
    /// For the operator.
    pub message: String,
}

impl Reason {
    pub fn new(code: impl Into<String>, message: impl Into<String>) -> Self {
        Self { code: code.into(), message: message.into() }
    }

    /// For when the agent stops something because of a word that it does not know.
    pub fn not_understood() -> Self {
        Self::new(
            "update_required",
            "This app does not understand the hub's answer. Update it; your work is kept.",
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChainHead {
    pub seq: u64,
    pub hash: Digest,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Followed {
    pub id: CaptureId,
    #[serde(flatten)]
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wanted {
    #[serde(flatten)]
    pub key: AttachmentKey,
    /// How many bytes the hub has.
    pub offset: u64,
}

/// The reply to an attachment chunk. It is not signed, because it only guides the upload. The next sync
/// answer says what the hub really has.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ChunkReply {
    pub offset: u64,
    /// The hub wants no more of this attachment.
    pub done: bool,
    pub standing: DeviceStanding,
}
