//! Opens a stored attachment for reading.

use fieldpass_protocol::capture::Attachment;
use fieldpass_protocol::ids::DeviceId;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::sync::AttachmentKey;
use object_store::ObjectStoreExt;

use super::{FileStatus, blobs};
use crate::field::state::FieldState;
use crate::platform::error::{OpError, OpResult};

#[derive(Clone, Copy, PartialEq)]
pub enum IfInfected {
    Serve,
    Refuse,
}

pub struct OpenAttachment {
    pub name: String,
    pub object: object_store::GetResult,
}

/// The caller has checked that the reader may see the capture that names `file`.
pub async fn download(
    state: &FieldState,
    device: DeviceId,
    file: &Attachment,
    if_infected: IfInfected,
) -> OpResult<OpenAttachment> {
    let key = AttachmentKey { device, sha256: file.sha256 };
    let status = super::status(&mut state.db.read(), key).await?;
    if !status.is_stored() {
        return Err(OpError::new(
            Code::NotFound,
            format!("The hub does not have this attachment: it is {status}."),
        ));
    }
    if status == FileStatus::Infected && if_infected == IfInfected::Refuse {
        return Err(OpError::conflict(
            "This attachment failed the virus scan, and its capture was not released for that.",
        ));
    }
    let object = state.blobs.store.get(&blobs::file_path(key)).await.map_err(blobs::unavailable)?;
    Ok(OpenAttachment { name: file.name.clone(), object })
}
