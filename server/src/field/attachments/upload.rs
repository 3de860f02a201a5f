//! Takes one chunk of an attachment.

use fieldpass_protocol::limits::KIB;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::sync::{AttachmentKey, ChunkReply};
use object_store::ObjectStoreExt;
use thiserror::Error;

use super::assemble::{self, Assembled};
use super::in_flight::Chunk;
use super::{AttachmentRow, FileStatus, blobs};
use crate::base::db::{DbError, sql};
use crate::directory::devices::Device;
use crate::field::devices::contact;
use crate::field::state::FieldState;
use crate::platform::audit::Actor;
use crate::platform::error::{OpError, OpResult};
use crate::platform::origin::Origin;
use crate::sign_in::oauth::dpop::Proof;

/// A shorter chunk is not worth an object in the store, unless it ends the file.
const MIN_CHUNK_BYTES: usize = 4 * KIB;
/// The sender of a sealed file cannot check it, so after this many failures the file is taken as damaged.
const SEALED_ATTEMPTS: u32 = 3;

#[derive(Debug, Error)]
pub enum UploadError {
    #[error("This revoked device has used up its last upload. A reviewer can extend it.")]
    UploadClosed,
    #[error("The chunk runs past the attachment's {size} bytes.")]
    PastTheEnd { size: u64 },
    #[error("A chunk must be at least {} KiB, unless it is the last.", MIN_CHUNK_BYTES / KIB)]
    ChunkTooSmall,
    #[error(transparent)]
    Other(#[from] OpError),
    #[error(transparent)]
    Db(#[from] DbError),
}

impl From<UploadError> for OpError {
    fn from(error: UploadError) -> Self {
        let code = match error {
            UploadError::UploadClosed => Code::UploadClosed,
            UploadError::PastTheEnd { .. } | UploadError::ChunkTooSmall => Code::InvalidRequest,
            UploadError::Other(error) => return error,
            UploadError::Db(error) => return error.into(),
        };
        Self::new(code, error.to_string())
    }
}

/// A chunk that has been read from its request.
pub struct ReceivedChunk<'a> {
    pub key: AttachmentKey,
    pub offset: u64,
    pub bytes: Vec<u8>,
    /// Why the body ended early, if it did.
    pub broken_by: Option<OpError>,
    /// Makes the device's next sync wait until these bytes are stored.
    pub in_flight: Chunk<'a>,
}

/// Stores a chunk, and completes the file if it was the last.
///
/// If the body breaks off, the part that arrived is kept, so a poor connection sends almost nothing twice.
/// The proof covers only a whole body, so such a part is checked at the end, by the whole file's digest.
pub async fn take_chunk(
    state: &FieldState,
    proof: &Proof,
    uploader: Device,
    origin: &Origin,
    chunk: ReceivedChunk<'_>,
) -> Result<ChunkReply, UploadError> {
    let ReceivedChunk { key, offset, bytes, broken_by, in_flight } = chunk;
    match broken_by {
        None => proof.must_match_body(&bytes).map_err(OpError::from)?,
        Some(error) if error.code == Code::TooLarge || bytes.len() < MIN_CHUNK_BYTES => {
            return Err(error.into());
        }
        Some(_) => {}
    }
    let actor = uploader.actor(origin, state.now());

    let mut tx = state.db.begin_grouped().await?;
    proof.spend(&mut tx).await?;
    let uploader = contact::note_contact(&mut tx, &actor, &uploader, None).await?;
    let file = super::find(&mut tx, key)
        .await?
        .filter(|file| file.uploader_id == uploader.id && file.status == FileStatus::Wanted);
    let may_upload = uploader.may_upload(actor.now);
    if may_upload {
        contact::charge(&mut tx, &uploader, bytes.len() as u64).await?;
    }
    tx.commit().await?;

    let reply = |offset, done| Ok(ChunkReply { offset, done, standing: uploader.status });
    let Some(mut file) = file else { return reply(0, true) };
    if !may_upload {
        return Err(UploadError::UploadClosed);
    }
    file.received = append(state, &file, offset, bytes).await?;
    drop(in_flight);
    if file.received < file.upload_size() {
        return reply(file.received, false);
    }
    let done = finish(state, &actor, &file).await?;
    reply(if done { file.received } else { 0 }, done)
}

/// Returns how many bytes the hub now has. A chunk that adds nothing, or leaves a gap, is ignored.
async fn append(
    state: &FieldState,
    file: &AttachmentRow,
    offset: u64,
    bytes: Vec<u8>,
) -> Result<u64, UploadError> {
    let end = offset.saturating_add(bytes.len() as u64);
    let size = file.upload_size();
    if end > size {
        return Err(UploadError::PastTheEnd { size });
    }
    if bytes.len() < MIN_CHUNK_BYTES && end < size {
        return Err(UploadError::ChunkTooSmall);
    }
    if offset > file.received || end <= file.received {
        return Ok(file.received);
    }
    // The last chunk needs room for the whole file too, which is assembled before its chunks are deleted.
    state.storage.must_have_room_for_attachment(bytes.len() as u64 + if end == size { size } else { 0 })?;
    state
        .blobs
        .store
        .put(&blobs::chunk(file, offset, end), bytes.into())
        .await
        .map_err(blobs::unavailable)?;
    let mut tx = state.db.begin_grouped().await?;
    sql!(
        "UPDATE attachments SET received = $5
         WHERE device_id = $1 AND sha256 = $2 AND uploader_id = $3 AND attempt = $4 AND received < $5",
        file.device_id,
        file.sha256,
        file.uploader_id,
        file.attempt,
        end
    )
    .run(&mut tx)
    .await?;
    tx.commit().await?;
    Ok(end)
}

/// Assembles the file and records the result. Returns false if the upload must start over. It is safe to run
/// twice at once, or again after a crash.
async fn finish(state: &FieldState, actor: &Actor, file: &AttachmentRow) -> OpResult<bool> {
    let status = match assemble::assemble(state, file).await? {
        Assembled::Clean => Some(FileStatus::Stored),
        Assembled::FailedScan => Some(FileStatus::Infected),
        Assembled::Wrong => {
            (file.comes_sealed() && file.attempt + 1 >= SEALED_ATTEMPTS).then_some(FileStatus::Lost)
        }
    };
    let mut tx = state.db.begin_in(actor.org).await?;
    match status {
        Some(status) => super::end_wait(state, &mut tx, actor, file.key(), status).await?,
        None => {
            let restart = sql!(
                "UPDATE attachments SET received = 0, attempt = attempt + 1 WHERE device_id = $1 AND sha256 = $2 AND attempt = $3",
                file.device_id,
                file.sha256,
                file.attempt
            );
            restart.run(&mut tx).await?;
        }
    }
    tx.commit().await?;
    let used_chunks = if status.is_some() { blobs::all_chunks(file.key()) } else { blobs::chunks(file) };
    state.blobs.drop_chunks(used_chunks).await;
    Ok(status.is_some())
}
