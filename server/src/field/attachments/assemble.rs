//! Joins a file's chunks, checks its digest and scans it, a chunk at a time.

use fieldpass_protocol::encoding::Hasher;
use fieldpass_protocol::seal::{self, SEALED_SEGMENT_BYTES, SealKey};
use futures_util::TryStreamExt;
use object_store::buffered::BufWriter;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::io::AsyncWriteExt;

use super::clamd::Scan;
use super::{AttachmentRow, blobs};
use crate::field::devices::enrol;
use crate::field::state::FieldState;
use crate::platform::error::{OpError, OpResult};

pub enum Assembled {
    Clean,
    FailedScan,
    /// The chunks are not the file that the capture names.
    Wrong,
}

fn scanner_down(cause: std::io::Error) -> OpError {
    OpError::unavailable("its virus scanner", cause)
}

pub(super) async fn assemble(state: &FieldState, file: &AttachmentRow) -> OpResult<Assembled> {
    let mut scan = match &state.blobs.clamd {
        Some(clamd) => Some(clamd.begin().await.map_err(scanner_down)?),
        None => None,
    };
    let mut writer =
        BufWriter::new(state.blobs.store.clone(), blobs::file_path(file.key())).with_max_concurrency(1);
    let copied = copy(state, file, &mut writer, scan.as_mut()).await;
    if !matches!(copied, Ok(true)) {
        // An upload that is never completed never becomes the file, so a failure here only wastes space.
        let _ = writer.abort().await;
        return copied.map(|_| Assembled::Wrong);
    }
    writer.shutdown().await.map_err(blobs::unavailable)?;
    Ok(match scan {
        Some(scan) => match scan.finding().await.map_err(scanner_down)? {
            Some(finding) => {
                tracing::warn!(device = %file.device_id, sha256 = %file.sha256.to_hex(), finding, "an attachment failed the scan");
                Assembled::FailedScan
            }
            None => Assembled::Clean,
        },
        None => Assembled::Clean,
    })
}

/// True if the chunks made exactly the file.
async fn copy(
    state: &FieldState,
    file: &AttachmentRow,
    writer: &mut BufWriter,
    mut scan: Option<&mut Scan>,
) -> OpResult<bool> {
    let mut opener = match file.comes_sealed() {
        true => enrol::queue_key(&state.keys, &mut state.db.read(), file.device_id).await?.map(Opener::new),
        false => None,
    };
    let listed: Vec<_> =
        state.blobs.store.list(Some(&blobs::chunks(file))).try_collect().await.map_err(blobs::unavailable)?;
    let mut chunks: Vec<_> =
        listed.into_iter().filter_map(|chunk| Some((blobs::chunk_start(&chunk.location)?, chunk))).collect();
    chunks.sort_by_key(|(start, _)| *start);

    let mut hasher = Hasher::default();
    let mut offset = 0;
    for (start, chunk) in chunks {
        let end = start + chunk.size;
        if start > offset || end <= offset {
            continue;
        }
        let mut bytes = match state.blobs.store.get_range(&chunk.location, offset - start..chunk.size).await {
            Err(object_store::Error::NotFound { .. }) => return Ok(false),
            bytes => bytes.map_err(blobs::unavailable)?,
        };
        offset = end;
        if let Some(opener) = &mut opener {
            let Some(plain) = opener.push(&bytes, offset == file.upload_size()) else { return Ok(false) };
            bytes = plain.into();
        }
        hasher.update(&bytes);
        if let Some(scan) = &mut scan {
            scan.push(&bytes).await;
        }
        writer.put(bytes).await.map_err(blobs::unavailable)?;
    }
    Ok(offset == file.upload_size() && hasher.finish() == file.sha256)
}

/// Opens a sealed file whose chunks do not end where its segments do.
struct Opener {
    key: SealKey,
    index: u64,
    rest: Vec<u8>,
}

impl Opener {
    fn new(key: SealKey) -> Self {
        Self { key, index: 0, rest: Vec::new() }
    }

    fn push(&mut self, bytes: &[u8], is_last: bool) -> Option<Vec<u8>> {
        self.rest.extend_from_slice(bytes);
        let whole_segments =
            self.rest.len() - if is_last { 0 } else { self.rest.len() % SEALED_SEGMENT_BYTES };
        let ready: Vec<u8> = self.rest.drain(..whole_segments).collect();
        let mut plain = Vec::with_capacity(ready.len());
        for segment in ready.chunks(SEALED_SEGMENT_BYTES) {
            plain.extend(self.key.open(&seal::segment_context(self.index), segment).ok()?);
            self.index += 1;
        }
        Some(plain)
    }
}
