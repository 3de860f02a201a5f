//! Where attachments' bytes are kept: a folder, or an S3-compatible store.

use std::path::PathBuf;
use std::sync::Arc;

use fieldpass_protocol::sync::AttachmentKey;
use futures_util::{StreamExt, TryStreamExt};
use object_store::ObjectStore;
use object_store::path::Path;

use super::AttachmentRow;
use super::clamd::Clamd;
use crate::base::object_stores;
use crate::base::settings::AttachmentSettings;
use crate::base::start_error::StartError;
use crate::platform::error::OpError;

pub struct Blobs {
    pub store: Arc<dyn ObjectStore>,
    /// `None` if the store is not a folder.
    pub folder: Option<PathBuf>,
    pub clamd: Option<Clamd>,
}

impl Blobs {
    pub fn open(data: &std::path::Path, settings: &AttachmentSettings) -> Result<Self, StartError> {
        let location = settings.store.as_deref().unwrap_or("attachments");
        let store = object_stores::open(data, "attachments", location, &settings.s3)?;
        let folder = (!location.contains("://")).then(|| data.join(location));
        let clamd = settings.clamd.as_deref().map(Clamd::at).transpose();
        let clamd =
            clamd.map_err(|cause| StartError::Refused(format!("setting attachments.clamd: {cause}")))?;
        Ok(Self { store, folder, clamd })
    }

    /// Deletes a file's chunks. A failure only wastes space, so it is logged and not returned.
    pub(super) async fn drop_chunks(&self, folder: Path) {
        let chunks = self.store.list(Some(&folder)).map_ok(|chunk| chunk.location).boxed();
        if let Err(error) = self.store.delete_stream(chunks).try_for_each(async |_| Ok(())).await {
            tracing::debug!(%error, %folder, "chunks were left behind");
        }
    }
}

pub fn unavailable(cause: impl std::fmt::Display) -> OpError {
    OpError::unavailable("its attachment store", cause)
}

pub fn file_path(key: AttachmentKey) -> Path {
    format!("files/{}/{}", key.device, key.sha256.to_hex()).into()
}

pub fn all_chunks(key: AttachmentKey) -> Path {
    format!("chunks/{}/{}", key.device, key.sha256.to_hex()).into()
}

/// The chunks of the current attempt.
pub(super) fn chunks(file: &AttachmentRow) -> Path {
    format!("{}/{}-{}", all_chunks(file.key()), file.uploader_id, file.attempt).into()
}

/// A chunk is named for where it starts and ends, so that chunks which overlap never replace each other.
pub(super) fn chunk(file: &AttachmentRow, start: u64, end: u64) -> Path {
    format!("{}/{start}-{end}", chunks(file)).into()
}

pub fn chunk_start(chunk: &Path) -> Option<u64> {
    chunk.filename()?.split_once('-')?.0.parse().ok()
}
