//! Erases an attachment once every capture that names it has been erased.

use fieldpass_protocol::capture::Attachment;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{CaptureId, DeviceId};
use fieldpass_protocol::sync::AttachmentKey;
use object_store::ObjectStoreExt;

use super::{FileStatus, blobs};
use crate::base::db::{DbResult, Tx, sql};
use crate::field::state::FieldState;
use crate::platform::error::OpResult;

/// Drops the references that a capture has to its files. Call it when erasing the capture.
pub async fn release(
    tx: &mut Tx,
    device: DeviceId,
    capture: CaptureId,
    files: &[Attachment],
) -> DbResult<()> {
    for file in files {
        sql!(
            "UPDATE attachments SET named = named - 1, status = CASE named WHEN 1 THEN 'expired' ELSE status END
             WHERE device_id = $1 AND sha256 = $2",
            device, file.sha256
        )
        .run(tx)
        .await?;
        sql!(
            "DELETE FROM awaited WHERE device_id = $1 AND sha256 = $2 AND capture_id = $3",
            device,
            file.sha256,
            capture
        )
        .run(tx)
        .await?;
    }
    Ok(())
}

/// Deletes the bytes of files whose rows are marked as expired. A crash only delays that until the next run.
pub async fn erase_expired(state: &FieldState) -> OpResult<()> {
    let expired = sql!(
        "SELECT device_id, sha256 FROM attachments WHERE status = 'expired' AND erased_at IS NULL LIMIT 2000"
    );
    for (device, sha256) in expired.all::<(DeviceId, Digest)>(&mut state.db.read()).await? {
        let key = AttachmentKey { device, sha256 };
        // A new capture may have named it since the list was read.
        if super::status(&mut state.db.read(), key).await? != FileStatus::Expired {
            continue;
        }
        match state.blobs.store.delete(&blobs::file_path(key)).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => {
                state.blobs.drop_chunks(blobs::all_chunks(key)).await
            }
            Err(error) => return Err(blobs::unavailable(error)),
        }
        let mut tx = state.db.begin().await?;
        sql!(
            "UPDATE attachments SET erased_at = $3, received = 0, attempt = attempt + 1
             WHERE device_id = $1 AND sha256 = $2 AND status = 'expired'",
            device,
            sha256,
            state.now()
        )
        .run(&mut tx)
        .await?;
        tx.commit().await?;
    }
    Ok(())
}
