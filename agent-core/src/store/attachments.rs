//! Attachments on the device: sealed a segment at a time, and named for their content.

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

const DRAFT: &str = "draft-";
const DRAFT_ID_BYTES: usize = 12;

pub fn name(key: AttachmentKey) -> String {
    Digest::of_parts(&[key.device.as_bytes(), &key.sha256.0]).to_hex()
}

/// A sealed file that no capture names yet. Dropping it removes it.
pub struct Draft {
    path: PathBuf,
    /// Locked, so that tidying up can tell it from one that a crash left behind.
    file: File,
    pub sha256: Digest,
    pub size: u64,
}

pub enum DraftError {
    Source(io::Error),
    TooLarge,
    Folder(io::Error),
}

impl Draft {
    pub fn seal(folder: &Folder, key: &SealKey, mut source: impl Read) -> Result<Self, DraftError> {
        files::create_folder(&folder.attachments()).map_err(DraftError::Folder)?;
        let path = folder.attachments().join(format!("{DRAFT}{}", random::text::<DRAFT_ID_BYTES>()));
        let file = files::open(&path)
            .and_then(|file| locks::exclusive(&file).map(|()| file))
            .map_err(DraftError::Folder)?;
        let mut draft = Self { path, file, sha256: Digest([0; 32]), size: 0 };
        let (mut hasher, mut segment) = (Hasher::default(), Vec::with_capacity(SEGMENT_BYTES));
        for index in 0.. {
            segment.clear();
            draft.size += source
                .by_ref()
                .take(SEGMENT_BYTES as u64)
                .read_to_end(&mut segment)
                .map_err(DraftError::Source)? as u64;
            if draft.size > ATTACHMENT_BYTES {
                return Err(DraftError::TooLarge);
            }
            if !segment.is_empty() {
                hasher.update(&segment);
                draft
                    .file
                    .write_all(&key.seal(&seal::segment_context(index), &segment))
                    .map_err(DraftError::Folder)?;
            }
            if segment.len() < SEGMENT_BYTES {
                break;
            }
        }
        draft.file.sync_all().map_err(DraftError::Folder)?;
        draft.sha256 = hasher.finish();
        Ok(draft)
    }

    /// Gives the file its lasting name. Safe to repeat.
    pub fn keep(&self, folder: &Folder, name: &str) -> io::Result<()> {
        let lasting = folder.attachments().join(name);
        match files::rename(&self.path, &lasting) {
            Err(error) if error.kind() == ErrorKind::NotFound && lasting.exists() => Ok(()),
            // Tidying up after a failed first try took the file, for want of space.
            Err(error) if error.kind() == ErrorKind::NotFound => Err(ErrorKind::StorageFull.into()),
            renamed => renamed,
        }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // If this fails, the next tidy-up removes it.
        let _ = files::remove(&self.path);
    }
}

pub struct Chunk {
    pub bytes: Vec<u8>,
    /// The whole upload's length.
    pub total: u64,
}

/// Reads up to `length` bytes from `offset`: opened with `key`, or as they are sealed without one.
/// `None` if the file is missing or damaged there.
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
    let (first, mut skip) = (offset / SEGMENT_BYTES as u64, (offset % SEGMENT_BYTES as u64) as usize);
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

/// Whether the file opens from end to end and is the one that its name says. A file cut short at the
/// end of a segment shows its damage in no other way.
pub fn is_whole(folder: &Folder, which: AttachmentKey, key: &SealKey) -> io::Result<bool> {
    let (mut hasher, mut offset) = (Hasher::default(), 0);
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

/// Leaves alone any file that the agent could not have made.
pub fn remove_all_but(folder: &Folder, used: &HashSet<String>) -> io::Result<()> {
    let is_ours = |name: &str| {
        Digest::from_hex(name).is_some()
            || name.strip_prefix(DRAFT).and_then(from_base64url).is_some_and(|id| id.len() == DRAFT_ID_BYTES)
    };
    for name in
        files::names(&folder.attachments())?.into_iter().filter(|name| is_ours(name) && !used.contains(name))
    {
        let path = folder.attachments().join(&name);
        let is_being_written =
            name.starts_with(DRAFT) && File::open(&path).is_ok_and(|file| locks::is_taken(&file));
        if !is_being_written {
            files::remove(&path)?;
        }
    }
    Ok(())
}
