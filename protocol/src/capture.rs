//! A capture's exact bytes, and the hash chain over them.
//!
//! A record is one line of JSON, a line feed, and the payload as the app gave it. Its position, its
//! hash and its id are never sent: both sides derive them, which keeps a backlog small on the wire.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use thiserror::Error;

use crate::encoding::Digest;
use crate::ids::{CaptureId, ChainId, DeviceId, Kind};
use crate::json::{self, BadPayload, is_default};
use crate::lease::LeaseId;
use crate::limits::{
    ATTACHMENT_BYTES, ATTACHMENT_NAME_BYTES, ATTACHMENTS_PER_CAPTURE, MIB, RECORD_HEADER_BYTES,
};
use crate::time::Timestamp;

#[derive(Debug, Error, PartialEq, Eq)]
pub enum BadRecord {
    #[error("it has no header line within its first {RECORD_HEADER_BYTES} bytes")]
    NoHeader,
    #[error("its header is not valid: {0}")]
    Header(String),
    #[error("its payload is not valid: {0}")]
    Payload(#[from] BadPayload),
    #[error("it has more than {ATTACHMENTS_PER_CAPTURE} attachments")]
    TooManyAttachments,
    #[error("an attachment is larger than the limit of {} MiB", ATTACHMENT_BYTES / MIB as u64)]
    AttachmentTooLarge,
    #[error(
        "an attachment's name must be 1 to {ATTACHMENT_NAME_BYTES} bytes, with no control character or slash"
    )]
    AttachmentName,
    #[error("an attachment's media type must look like image/jpeg")]
    MediaType,
}

/// The fields that change least come first, which helps compression.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub kind: Kind,
    pub lease: LeaseId,
    /// The device has restarted since it last got the hub's time, so `at` depends on its wall clock.
    #[serde(default, skip_serializing_if = "is_default")]
    pub uncertain: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub attachments: Vec<Attachment>,
    /// The device's wall clock minus `at`, in milliseconds.
    pub skew: i64,
    /// The agent's estimate of the hub's time, in milliseconds since 1970.
    pub at: i64,
}

impl Header {
    pub fn captured_at(&self) -> Timestamp {
        Timestamp::from_millis(self.at)
    }

    pub fn device_time(&self) -> Timestamp {
        self.captured_at().shifted(self.skew)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attachment {
    pub sha256: Digest,
    pub size: u64,
    pub name: String,
    pub media_type: String,
}

impl Attachment {
    pub fn check_description(name: &str, media_type: &str) -> Result<(), BadRecord> {
        let is_forbidden = |c: char| c.is_control() || c == '/' || c == '\\';
        if !(1..=ATTACHMENT_NAME_BYTES).contains(&name.len()) || name.contains(is_forbidden) {
            return Err(BadRecord::AttachmentName);
        }
        let is_token = |part: &str| {
            (1..=127).contains(&part.len())
                && part.bytes().all(|b| b.is_ascii_alphanumeric() || b".+-_".contains(&b))
        };
        match media_type.split_once('/') {
            Some((major, minor)) if is_token(major) && is_token(minor) => Ok(()),
            _ => Err(BadRecord::MediaType),
        }
    }
}

#[derive(Debug)]
pub struct Record<'a> {
    pub header: Header,
    pub payload: &'a RawValue,
}

impl<'a> Record<'a> {
    pub fn to_bytes(&self) -> Vec<u8> {
        [json::to_string(&self.header).as_bytes(), b"\n", self.payload.get().as_bytes()].concat()
    }

    pub fn parse(bytes: &'a [u8]) -> Result<Self, BadRecord> {
        let end =
            bytes.iter().take(RECORD_HEADER_BYTES).position(|&b| b == b'\n').ok_or(BadRecord::NoHeader)?;
        let (header, rest) = bytes.split_at(end);
        let header: Header =
            serde_json::from_slice(header).map_err(|error| BadRecord::Header(error.to_string()))?;
        if header.attachments.len() > ATTACHMENTS_PER_CAPTURE {
            return Err(BadRecord::TooManyAttachments);
        }
        for attachment in &header.attachments {
            Attachment::check_description(&attachment.name, &attachment.media_type)?;
            if attachment.size > ATTACHMENT_BYTES {
                return Err(BadRecord::AttachmentTooLarge);
            }
        }
        let payload = json::payload(rest)?;
        if payload.get().len() + 1 != rest.len() {
            return Err(BadPayload::NotJson("it has white space around it".into()).into());
        }
        Ok(Self { header, payload })
    }
}

/// A capture's place in its device's chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub device: DeviceId,
    pub chain: ChainId,
    pub seq: u64,
    /// The hash of the capture before, or the chain's origin.
    pub prev: Digest,
}

impl Position {
    /// The place of a new chain's first capture.
    pub fn first(device: DeviceId, chain: ChainId, seq: u64) -> Self {
        Self { device, chain, seq, prev: origin(device, chain) }
    }

    pub fn is_first(&self) -> bool {
        self.prev == origin(self.device, self.chain)
    }

    /// The chain hash of `record` in this place.
    pub fn hash(&self, record: &[u8]) -> Digest {
        Digest::of_parts(&[&self.to_bytes(), record])
    }

    /// The place after the capture with this hash.
    pub fn next(&self, hash: Digest) -> Self {
        Self { seq: self.seq + 1, prev: hash, ..*self }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [&self.device.as_bytes()[..], self.chain.as_bytes(), &self.seq.to_be_bytes(), &self.prev.0].concat()
    }
}

fn origin(device: DeviceId, chain: ChainId) -> Digest {
    Digest::of_parts(&[b"fieldpass chain 1", device.as_bytes(), chain.as_bytes()])
}

impl CaptureId {
    /// The hash's first 16 bytes as a version 8 UUID.
    pub fn of(hash: Digest) -> Self {
        Self(uuid::Builder::from_custom_bytes(hash.prefix()).into_uuid())
    }
}
