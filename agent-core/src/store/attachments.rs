//! Stores attachments as files, sealed a segment at a time and named for their content.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;

use fieldpass_protocol::encoding::{Digest, Hasher, from_base64url};
use fieldpass_protocol::limits::ATTACHMENT_BYTES;
use fieldpass_protocol::random;
use fieldpass_protocol::seal::{self, OVERHEAD, SEALED_SEGMENT_BYTES, SEGMENT_BYTES, SealKey};
use fieldpass_protocol::sync::AttachmentKey;

use super::{Folder, files, locks};

const STAGED_PREFIX: &str = "draft-";
const STAGED_ID_BYTES: usize = 12;

pub fn name(key: AttachmentKey) -> String {
    Digest::of_parts(&[key.device.as_bytes(), &key.sha256.0]).to_hex()
}

/// A sealed file under a temporary name, which no capture refers to yet. Dropping it removes it.
pub struct StagedFile {
    path: PathBuf,
    /// Locked, so that a clean-up can tell it from a file that a crash left behind.
    file: File,
    pub sha256: Digest,
    pub size: u64,
}

pub enum StagingError {
    Source(io::Error),
    TooLarge,
    Folder(io::Error),
}

impl StagedFile {
    pub fn seal(folder: &Folder, key: &SealKey, mut source: impl Read) -> Result<Self, StagingError> {
        files::create_folder(&folder.attachments()).map_err(StagingError::Folder)?;
        let path = folder.attachments().join(format!("{STAGED_PREFIX}{}", random::text::<STAGED_ID_BYTES>()));
        let file = files::open(&path)
            .and_then(|file| locks::exclusive(&file).map(|()| file))
            .map_err(StagingError::Folder)?;
        let mut staged = Self { path, file, sha256: Digest([0; 32]), size: 0 };
        let mut hasher = Hasher::default();
        let mut segment = Vec::with_capacity(SEGMENT_BYTES);
        for index in 0.. {
            segment.clear();
            staged.size += source
                .by_ref()
                .take(SEGMENT_BYTES as u64)
                .read_to_end(&mut segment)
                .map_err(StagingError::Source)? as u64;
            if staged.size > ATTACHMENT_BYTES {
                return Err(StagingError::TooLarge);
            }
            if !segment.is_empty() {
                hasher.update(&segment);
                staged
                    .file
                    .write_all(&key.seal(&seal::segment_context(index), &segment))
                    .map_err(StagingError::Folder)?;
            }
            if segment.len() < SEGMENT_BYTES {
                break;
            }
        }
        staged.file.sync_all().map_err(StagingError::Folder)?;
        staged.sha256 = hasher.finish();
        Ok(staged)
    }

    /// Gives the file its permanent name. Safe to repeat.
    pub fn persist(&self, folder: &Folder, name: &str) -> io::Result<()> {
        let permanent = folder.attachments().join(name);
        match files::rename(&self.path, &permanent) {
            Err(error) if error.kind() == ErrorKind::NotFound && permanent.exists() => Ok(()),
            // The first try met a full disk, and the clean-up that made room removed this file.
            Err(error) if error.kind() == ErrorKind::NotFound => Err(ErrorKind::StorageFull.into()),
            renamed => renamed,
        }
    }
}

impl Drop for StagedFile {
    fn drop(&mut self) {
        // If this fails, the next clean-up removes it.
        let _ = files::remove(&self.path);
    }
}

pub struct Chunk {
    pub bytes: Vec<u8>,
    /// The whole upload's length.
    pub total: u64,
}

/// Reads up to `length` bytes from `offset`. With `key` they are decrypted, and without it they stay sealed.
/// `None` if the file is missing, or damaged in that range.
pub fn read(
    folder: &Folder,
    which: AttachmentKey,
    key: Option<&SealKey>,
    offset: u64,
    length: usize,
) -> io::Result<Option<Chunk>> {
    let mut file = match File::open(folder.attachments().join(name(which))) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        file => file?,
    };
    let sealed_size = file.metadata()?.len();
    let mut bytes = Vec::new();
    let Some(key) = key else {
        file.seek(SeekFrom::Start(offset))?;
        file.take(length as u64).read_to_end(&mut bytes)?;
        return Ok(Some(Chunk { bytes, total: sealed_size }));
    };

    let total =
        sealed_size.saturating_sub(sealed_size.div_ceil(SEALED_SEGMENT_BYTES as u64) * OVERHEAD as u64);
    let first = offset / SEGMENT_BYTES as u64;
    let mut skip = (offset % SEGMENT_BYTES as u64) as usize;
    file.seek(SeekFrom::Start(first.saturating_mul(SEALED_SEGMENT_BYTES as u64).min(sealed_size)))?;
    bytes.reserve_exact(length.min(total.saturating_sub(offset) as usize));
    let mut sealed = Vec::with_capacity(SEALED_SEGMENT_BYTES);
    for index in first.. {
        sealed.clear();
        if bytes.len() == length
            || Read::by_ref(&mut file).take(SEALED_SEGMENT_BYTES as u64).read_to_end(&mut sealed)? == 0
        {
            break;
        }
        let Ok(segment) = key.open(&seal::segment_context(index), &sealed) else { return Ok(None) };
        let wanted = segment.get(std::mem::take(&mut skip)..).unwrap_or_default();
        bytes.extend_from_slice(wanted.get(..length - bytes.len()).unwrap_or(wanted));
    }
    Ok(Some(Chunk { bytes, total }))
}

/// Whether the whole file decrypts and has the expected digest. Nothing else detects a file that was cut
/// short at the end of a segment.
pub fn is_intact(folder: &Folder, which: AttachmentKey, key: &SealKey) -> io::Result<bool> {
    let mut hasher = Hasher::default();
    let mut offset = 0;
    loop {
        let Some(chunk) = read(folder, which, Some(key), offset, 16 * SEGMENT_BYTES)? else {
            return Ok(false);
        };
        if chunk.bytes.is_empty() {
            return Ok(hasher.finish() == which.sha256);
        }
        hasher.update(&chunk.bytes);
        offset += chunk.bytes.len() as u64;
    }
}

/// Removes the attachments that are not in `used`. It leaves alone any file that the agent could not have
/// made.
pub fn remove_all_but(folder: &Folder, used: &HashSet<String>) -> io::Result<()> {
    let is_ours = |name: &str| {
        Digest::from_hex(name).is_some()
            || name
                .strip_prefix(STAGED_PREFIX)
                .and_then(from_base64url)
                .is_some_and(|id| id.len() == STAGED_ID_BYTES)
    };
    for name in
        files::names(&folder.attachments())?.into_iter().filter(|name| is_ours(name) && !used.contains(name))
    {
        let path = folder.attachments().join(&name);
        let is_being_written =
            name.starts_with(STAGED_PREFIX) && File::open(&path).is_ok_and(|file| locks::is_taken(&file));
        if !is_being_written {
            files::remove(&path)?;
        }
    }
    Ok(())
}
