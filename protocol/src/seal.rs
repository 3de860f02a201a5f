//! Sealing at rest with AES-256-GCM: a random 12-byte nonce, the ciphertext, a 16-byte tag.
//!
//! The sealed forms of captures, leases and attachments are part of the protocol, because the hub
//! opens them for a device that lost its keys.

use std::fmt;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hmac;
use serde::{Deserialize, Serialize};
use thiserror::Error;
use zeroize::Zeroize;

use crate::capture::Position;
use crate::encoding::as_base64url;
use crate::limits::KIB;
use crate::random;

/// What sealing adds to a message.
pub const OVERHEAD: usize = NONCE_LEN + 16;

#[derive(Debug, Error, PartialEq, Eq)]
#[error("the data is damaged, or was sealed under another key")]
pub struct Unreadable;

#[derive(Clone, Serialize, Deserialize)]
pub struct SealKey(#[serde(with = "as_base64url")] [u8; 32]);

// ring refuses only a key of another length, or a message of 64 GiB.
#[expect(clippy::expect_used)]
impl SealKey {
    pub fn generate() -> Self {
        Self(random::bytes())
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Unreadable> {
        bytes.try_into().map(Self).or(Err(Unreadable))
    }

    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    /// An independent key for one purpose: HMAC-SHA-256 of `purpose`. A key that derives others
    /// should seal nothing itself.
    pub fn derive(&self, purpose: &[u8]) -> Self {
        let mut key = [0; 32];
        key.copy_from_slice(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.0), purpose).as_ref());
        Self(key)
    }

    /// Encrypts `plain`. `context` is not stored and must be given again to open, so the data opens only in
    /// the place that it was sealed for.
    pub fn seal(&self, context: &[u8], plain: &[u8]) -> Vec<u8> {
        let nonce: [u8; NONCE_LEN] = random::bytes();
        let mut sealed = Vec::with_capacity(plain.len() + OVERHEAD);
        sealed.extend_from_slice(&nonce);
        sealed.extend_from_slice(plain);
        let (_, body) = sealed.split_at_mut(NONCE_LEN);
        let tag = self.cipher().seal_in_place_separate_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::from(context),
            body,
        );
        sealed.extend_from_slice(tag.expect("the message is shorter than 64 GiB").as_ref());
        sealed
    }

    pub fn open(&self, context: &[u8], sealed: &[u8]) -> Result<Vec<u8>, Unreadable> {
        let (nonce, body) = sealed.split_first_chunk::<NONCE_LEN>().ok_or(Unreadable)?;
        let mut plain = body.to_vec();
        let opened =
            self.cipher().open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(context), &mut plain);
        let length = opened.or(Err(Unreadable))?.len();
        plain.truncate(length);
        Ok(plain)
    }

    fn cipher(&self) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &self.0).expect("the key is 32 bytes"))
    }
}

impl fmt::Debug for SealKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[key]")
    }
}

impl Drop for SealKey {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

pub const LEASE_CONTEXT: &[u8] = b"lease";

pub fn record_context(position: &Position) -> Vec<u8> {
    [b"record", position.to_bytes().as_slice()].concat()
}

/// The length of an attachment's segment before sealing. The last may be shorter, and an empty attachment has
/// none. The digest in the capture detects a segment from another file.
pub const SEGMENT_BYTES: usize = 64 * KIB;
pub const SEALED_SEGMENT_BYTES: usize = SEGMENT_BYTES + OVERHEAD;

pub fn segment_context(index: u64) -> Vec<u8> {
    [&b"segment"[..], &index.to_be_bytes()].concat()
}

pub fn sealed_attachment_size(size: u64) -> u64 {
    size + size.div_ceil(SEGMENT_BYTES as u64) * OVERHEAD as u64
}
