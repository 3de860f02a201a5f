//! What the hub and its agents agree on: wire types, error codes, leases and the capture chain.
//!
//! Nothing here touches a disk, a socket or a clock. `docs/protocol.md` describes the same formats
//! in prose, and `vectors/` holds examples that every agent must reproduce.

pub mod address;
pub mod amendment;
pub mod capture;
pub mod document;
pub mod dpop;
pub mod encoding;
pub mod enroll;
pub mod envelope;
pub mod extended;
pub mod extension;
pub mod ids;
pub mod json;
pub mod jws;
pub mod keys;
pub mod lease;
pub mod limits;
pub mod link;
pub mod moved;
pub mod policy;
pub mod problem;
pub mod random;
pub mod receipt;
pub mod review;
#[cfg(feature = "schema")]
mod schema;
pub mod seal;
pub mod secret;
pub mod sync;
pub mod text;
pub mod time;
pub mod trust;
mod words;

/// The version of the device protocol. It is the third byte of every envelope.
pub const VERSION: u8 = 1;
