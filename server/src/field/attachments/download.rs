//! Serves an attachment as a download, in a way that no browser will render or run.

use axum::body::Body;
use axum::http::header;
use axum::response::IntoResponse;
use fieldpass_protocol::capture::Attachment;
use fieldpass_protocol::ids::DeviceId;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::sync::AttachmentKey;
use object_store::ObjectStoreExt;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::{FileStatus, blobs};
use crate::fronts::hub::Hub;
use crate::fronts::web::openapi::Download;
use crate::fronts::web::problem::{Outcome, Problem};

#[derive(Clone, Copy, PartialEq)]
pub enum IfInfected {
    Serve,
    Refuse,
}

/// The caller has checked that the reader may see the capture that names `file`.
pub async fn download(
    hub: &Hub,
    device: DeviceId,
    file: &Attachment,
    if_infected: IfInfected,
) -> Outcome<Download> {
    let key = AttachmentKey { device, sha256: file.sha256 };
    let status = super::status(&mut hub.db.read(), key).await?;
    if !status.is_stored() {
        return Err(Problem::new(
            Code::NotFound,
            format!("The hub does not have this attachment: it is {status}."),
        ));
    }
    if status == FileStatus::Infected && if_infected == IfInfected::Refuse {
        return Err(Problem::conflict(
            "This attachment failed the virus scan, and its capture was not released for that.",
        ));
    }
    let object = hub.blobs.store.get(&blobs::whole(key)).await.map_err(blobs::unavailable)?;
    let plain: String = file
        .name
        .chars()
        .map(|c| if c.is_ascii_alphanumeric() || ".-_".contains(c) { c } else { '_' })
        .collect();
    let exact = utf8_percent_encode(&file.name, NON_ALPHANUMERIC);
    let headers = [
        // The type that the device claimed is in the capture. Here it would invite rendering.
        (header::CONTENT_TYPE, "application/octet-stream".into()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename=\"{plain}\"; filename*=UTF-8''{exact}")),
        (header::CONTENT_LENGTH, object.meta.size.to_string()),
        (header::CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'".into()),
    ];
    Ok(Download((headers, Body::from_stream(object.into_stream())).into_response()))
}
