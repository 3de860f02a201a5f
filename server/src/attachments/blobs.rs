//! Where attachments' bytes are kept: a folder, or an S3-compatible store.

use std::sync::Arc;

use fieldpass_protocol::sync::AttachmentKey;
use futures_util::{StreamExt, TryStreamExt};
use object_store::ObjectStore;
use object_store::aws::AmazonS3Builder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;

use super::File;
use super::clamd::Clamd;
use crate::hub::{StartError, at};
use crate::settings::AttachmentSettings;
use crate::web::problem::Problem;
use crate::{files, outbound};

pub struct Blobs {
    pub(super) store: Arc<dyn ObjectStore>,
    pub(super) clamd: Option<Clamd>,
}

impl Blobs {
    pub fn open(data: &std::path::Path, settings: &AttachmentSettings) -> Result<Self, StartError> {
        let bad = |name: &str, cause: &dyn std::fmt::Display| {
            StartError::Refused(format!("setting attachments.{name}: {cause}"))
        };
        let location = settings.store.as_deref().unwrap_or("attachments");
        let store: Arc<dyn ObjectStore> = if let Some(rest) = location.strip_prefix("s3://") {
            outbound::install_crypto();
            let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
            let mut builder = AmazonS3Builder::from_env().with_bucket_name(bucket);
            for (name, value) in &settings.s3 {
                builder =
                    builder.with_config(name.parse().map_err(|cause| bad("s3", &cause))?, value.expose());
            }
            Arc::new(PrefixStore::new(builder.build().map_err(|cause| bad("store", &cause))?, prefix))
        } else if location.contains("://") {
            return Err(bad("store", &"it must be a folder, or s3://bucket/prefix"));
        } else {
            let folder = data.join(location);
            files::create_folder(&folder).map_err(at(&folder))?;
            let local = LocalFileSystem::new_with_prefix(&folder).map_err(|cause| bad("store", &cause))?;
            // A chunk is acknowledged only once it is on disk.
            Arc::new(local.with_fsync(true).with_automatic_cleanup(true))
        };
        let clamd =
            settings.clamd.as_deref().map(Clamd::at).transpose().map_err(|cause| bad("clamd", &cause))?;
        Ok(Self { store, clamd })
    }

    /// Deletes a file's chunks. Failing only wastes space, so it is logged and not passed on.
    pub(super) async fn drop_chunks(&self, folder: Path) {
        let chunks = self.store.list(Some(&folder)).map_ok(|chunk| chunk.location).boxed();
        if let Err(error) = self.store.delete_stream(chunks).try_for_each(async |_| Ok(())).await {
            tracing::debug!(%error, %folder, "chunks were left behind");
        }
    }
}

pub fn unavailable(cause: impl std::fmt::Display) -> Problem {
    Problem::unavailable("its attachment store", cause)
}

pub fn whole(key: AttachmentKey) -> Path {
    format!("files/{}/{}", key.device, key.sha256.to_hex()).into()
}

pub fn all_chunks(key: AttachmentKey) -> Path {
    format!("chunks/{}/{}", key.device, key.sha256.to_hex()).into()
}

/// The chunks of the current attempt.
pub(super) fn chunks(file: &File) -> Path {
    format!("{}/{}-{}", all_chunks(file.key()), file.uploader_id, file.attempt).into()
}

/// A chunk is named for where it starts and ends, so that chunks which overlap never replace each other.
pub(super) fn chunk(file: &File, start: u64, end: u64) -> Path {
    format!("{}/{start}-{end}", chunks(file)).into()
}

pub fn chunk_start(chunk: &Path) -> Option<u64> {
    chunk.filename()?.split_once('-')?.0.parse().ok()
}
