//! The body of a sync request or answer: `FP`, the version, then gzip over length-prefixed frames.
//!
//! Compression is inside the body rather than a `Content-Encoding`, so that no proxy undoes it and
//! the digest that the device signs stays true.

use std::io::{Read, Write};

use flate2::Compression;
use flate2::bufread::GzDecoder;
use flate2::write::GzEncoder;
use thiserror::Error;

use crate::VERSION;
use crate::limits::{BATCH_CAPTURES, ENVELOPE_BYTES, MIB};

pub const MEDIA_TYPE: &str = "application/vnd.fieldpass.envelope";
const MAGIC: &[u8; 2] = b"FP";
const FRAMES: usize = BATCH_CAPTURES + 1;

#[derive(Debug, Error, PartialEq, Eq)]
pub enum BadEnvelope {
    #[error("it does not start with the bytes FP")]
    Magic,
    #[error("it is version {0}, and only version {VERSION} is understood here")]
    Version(u8),
    #[error("it is larger than {} MiB once decompressed", ENVELOPE_BYTES / MIB)]
    TooLarge,
    #[error("its gzip stream is damaged or cut short")]
    Gzip,
    #[error("a frame is missing or cut short")]
    Frame,
    #[error("it has more than {BATCH_CAPTURES} frames after the first")]
    TooManyFrames,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Envelope {
    /// The request as JSON, or the signed answer.
    pub head: Vec<u8>,
    /// A request's records, or an answer's pages.
    pub frames: Vec<Vec<u8>>,
}

#[expect(clippy::expect_used, reason = "writing to memory does not fail")]
pub fn encode(head: &[u8], frames: &[Vec<u8>]) -> Vec<u8> {
    let mut plain =
        Vec::with_capacity(head.len() + frames.iter().map(|frame| frame.len() + 4).sum::<usize>() + 4);
    for frame in [head].into_iter().chain(frames.iter().map(Vec::as_slice)) {
        plain.extend_from_slice(&u32::try_from(frame.len()).unwrap_or(u32::MAX).to_be_bytes());
        plain.extend_from_slice(frame);
    }
    let mut gzip = GzEncoder::new([&MAGIC[..], &[VERSION]].concat(), Compression::new(4));
    gzip.write_all(&plain).and_then(|()| gzip.finish()).expect("writing to memory does not fail")
}

pub fn decode(body: &[u8]) -> Result<Envelope, BadEnvelope> {
    let (&version, compressed) =
        body.strip_prefix(MAGIC).and_then(<[u8]>::split_first).ok_or(BadEnvelope::Magic)?;
    if version != VERSION {
        return Err(BadEnvelope::Version(version));
    }
    let mut gzip = GzDecoder::new(compressed);
    let mut plain = Vec::new();
    gzip.by_ref().take(ENVELOPE_BYTES as u64 + 1).read_to_end(&mut plain).or(Err(BadEnvelope::Gzip))?;
    if plain.len() > ENVELOPE_BYTES {
        return Err(BadEnvelope::TooLarge);
    }
    if !gzip.into_inner().is_empty() {
        return Err(BadEnvelope::Gzip);
    }

    let mut rest = plain.as_slice();
    let head = take_frame(&mut rest)?;
    let mut frames = Vec::new();
    while !rest.is_empty() {
        if frames.len() + 1 == FRAMES {
            return Err(BadEnvelope::TooManyFrames);
        }
        frames.push(take_frame(&mut rest)?);
    }
    Ok(Envelope { head, frames })
}

fn take_frame(rest: &mut &[u8]) -> Result<Vec<u8>, BadEnvelope> {
    let (length, tail) = rest.split_first_chunk::<4>().ok_or(BadEnvelope::Frame)?;
    let (frame, tail) =
        tail.split_at_checked(u32::from_be_bytes(*length) as usize).ok_or(BadEnvelope::Frame)?;
    *rest = tail;
    Ok(frame.to_vec())
}
