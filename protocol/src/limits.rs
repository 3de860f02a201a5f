//! The limits that both sides enforce. `docs/protocol.md` lists them for other implementations.

pub const KIB: usize = 1024;
pub const MIB: usize = 1024 * KIB;

/// A capture's or a document's JSON.
pub const PAYLOAD_BYTES: usize = 256 * KIB;
/// How deeply arrays and objects may nest. Common JSON parsers give up somewhere past 100, and one capture
/// must not be able to stop an app from reading its feed.
pub const PAYLOAD_DEPTH: usize = 64;
/// A record's first line.
pub const RECORD_HEADER_BYTES: usize = 16 * KIB;

/// Why a capture is amended or withdrawn.
pub const AMENDMENT_REASON_CHARS: usize = 500;

pub const ATTACHMENTS_PER_CAPTURE: usize = 16;
pub const ATTACHMENT_BYTES: u64 = 100 * MIB as u64;
pub const ATTACHMENT_NAME_BYTES: usize = 255;
/// One upload request.
pub const CHUNK_BYTES: usize = 2 * MIB;

/// An envelope, both as sent and after decompression.
pub const ENVELOPE_BYTES: usize = 4 * MIB;
pub const BATCH_CAPTURES: usize = 2000;
pub const BATCH_LEASES: usize = 32;
/// Operators signed in on one device.
pub const OPERATORS: usize = 64;
/// Each list of ids in a sync request or answer.
pub const LISTED_IDS: usize = 100;
/// The addresses that an agent keeps for its hub: the current one, and the latest former ones.
pub const HUB_ADDRESSES: usize = 4;
/// The documents in one answer, before compression.
pub const PULL_BYTES: usize = MIB;
/// How long the hub holds a request that has nothing to report.
pub const WAIT_SECONDS: u32 = 60;

pub const PROOF_BYTES: usize = 4 * KIB;
pub const LINK_BYTES: usize = 2 * KIB;
/// The highest sequence number. It is the largest integer that JavaScript holds exactly.
pub const SEQ: u64 = (1 << 53) - 1;
