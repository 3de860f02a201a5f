//! Attachments: files that a capture names by digest, and that are uploaded after it in chunks.
//!
//! The hub accepts a file only when a stored capture names it. Each device's files are kept apart, so knowing
//! a digest is never enough to get a file. A capture reaches the feed when its last file has arrived.

mod assemble;
pub mod blobs;
mod clamd;
pub mod download;
pub mod expiry;
mod in_flight;
pub mod pictures;
pub mod upload;

use fieldpass_protocol::capture::{Attachment, Position};
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{CaptureId, DeviceId};
use fieldpass_protocol::limits::LISTED_IDS;
use fieldpass_protocol::receipt::HoldReason;
use fieldpass_protocol::seal::sealed_attachment_size;
use fieldpass_protocol::sync::{AttachmentKey, Wanted};
use fieldpass_protocol::words;
use schemars::JsonSchema;
use serde_json::json;

pub use self::blobs::Blobs;
pub use self::download::{IfInfected, download};
pub use self::in_flight::InFlight;
use crate::base::db::{Conn, DbResult, Tx, record, sql, word_column};
use crate::directory::devices::{self, Device};
use crate::field::captures;
use crate::platform::audit::{Actor, Event};
use crate::platform::state::Platform;

words! {
    #[derive(JsonSchema)]
    pub enum FileStatus {
        Wanted = "wanted",
        Stored = "stored",
        /// Stored, but it failed the scan.
        Infected = "infected",
        /// The device cannot supply it.
        Lost = "lost",
        /// Its app takes no attachments.
        Refused = "refused",
        /// Every capture that named it is past its retention.
        Expired = "expired",
    }
}
word_column!(FileStatus);

impl FileStatus {
    pub fn is_stored(self) -> bool {
        matches!(self, Self::Stored | Self::Infected)
    }

    pub fn failure(self) -> Option<HoldReason> {
        match self {
            Self::Infected => Some(HoldReason::AttachmentInfected),
            Self::Lost => Some(HoldReason::AttachmentLost),
            Self::Wanted | Self::Stored | Self::Refused | Self::Expired => None,
        }
    }
}

record! {
    struct AttachmentRow {
        device_id: DeviceId,
        sha256: Digest,
        size: u64,
        uploader_id: DeviceId,
        status: FileStatus,
        received: u64,
        /// Goes up each time the upload starts over.
        attempt: u32,
    }
}

impl AttachmentRow {
    fn key(&self) -> AttachmentKey {
        AttachmentKey { device: self.device_id, sha256: self.sha256 }
    }

    /// A later enrolment of the same phone uploads the file still sealed with the earlier enrolment's key.
    fn comes_sealed(&self) -> bool {
        self.uploader_id != self.device_id
    }

    fn upload_size(&self) -> u64 {
        if self.comes_sealed() { sealed_attachment_size(self.size) } else { self.size }
    }
}

async fn find(conn: &mut Conn, key: AttachmentKey) -> DbResult<Option<AttachmentRow>> {
    sql!("SELECT * FROM attachments WHERE device_id = $1 AND sha256 = $2", key.device, key.sha256)
        .optional(conn)
        .await
}

pub async fn status(conn: &mut Conn, key: AttachmentKey) -> DbResult<FileStatus> {
    Ok(find(conn, key).await?.map_or(FileStatus::Refused, |file| file.status))
}

pub async fn wanted_from(conn: &mut Conn, uploader: DeviceId) -> DbResult<Vec<Wanted>> {
    let oldest = sql!(
        "SELECT * FROM attachments WHERE uploader_id = $1 AND status = 'wanted' ORDER BY first_seq LIMIT 100",
        uploader
    );
    // The limit is a literal, because a parameter would make PostgreSQL plan the query again at every
    // contact.
    const { assert!(LISTED_IDS == 100) };
    Ok(oldest
        .all(conn)
        .await?
        .into_iter()
        .map(|file: AttachmentRow| Wanted { key: file.key(), offset: file.received })
        .collect())
}

/// The next page of stored files after `last`, in key order.
pub async fn stored_after(conn: &mut Conn, last: Option<AttachmentKey>) -> DbResult<Vec<AttachmentKey>> {
    let query = sql!("SELECT device_id, sha256 FROM attachments WHERE status IN ('stored', 'infected')");
    let query = match last {
        Some(last) => {
            query.push(" AND (device_id, sha256) > (").value(&last.device).and(&last.sha256).push(")")
        }
        None => query,
    };
    let keys = query.push(" ORDER BY device_id, sha256 LIMIT 1000").all(conn).await?.into_iter();
    Ok(keys.map(|(device, sha256)| AttachmentKey { device, sha256 }).collect())
}

/// A backup has no chunks, so after a restore each upload starts over.
pub async fn restart_uploads(tx: &mut Tx) -> DbResult<()> {
    sql!(
        "UPDATE attachments SET received = 0, attempt = attempt + 1 WHERE status = 'wanted' AND received > 0"
    )
    .run(tx)
    .await
    .map(drop)
}

/// A file that a capture waits for.
#[derive(Clone, Copy, PartialEq)]
pub struct AwaitedFile(AttachmentKey);

#[derive(Default)]
pub struct ExpectedFiles {
    /// The files that have not arrived yet.
    pub awaited: Vec<AwaitedFile>,
    /// Why the capture must be held, if one of its files has already failed.
    pub failure: Option<HoldReason>,
}

/// Records the attachments that a new capture names.
pub async fn expect(
    tx: &mut Tx,
    capture: &Position,
    uploader: DeviceId,
    files: &[Attachment],
) -> DbResult<ExpectedFiles> {
    let mut awaited = Vec::<AwaitedFile>::new();
    let mut failure = None;
    for file in files {
        // A file that was lost, or has expired, may have been attached again.
        let (status,): (FileStatus,) = sql!(
            "INSERT INTO attachments (device_id, sha256, size, uploader_id, status, received, attempt, first_seq, named)
             VALUES ($1, $2, $3, $4, 'wanted', 0, 0, $5, 1) ON CONFLICT (device_id, sha256)
             DO UPDATE SET status = CASE WHEN attachments.status IN ('lost', 'expired') THEN 'wanted' ELSE attachments.status END,
                 uploader_id = CASE WHEN attachments.status IN ('lost', 'expired') THEN $4 ELSE attachments.uploader_id END,
                 received = CASE attachments.status WHEN 'expired' THEN 0 ELSE attachments.received END,
                 named = attachments.named + 1, erased_at = NULL
             RETURNING status",
            capture.device,
            file.sha256,
            file.size,
            uploader,
            capture.seq
        )
        .one(tx)
        .await?;
        let key = AttachmentKey { device: capture.device, sha256: file.sha256 };
        if status == FileStatus::Wanted && awaited.iter().all(|AwaitedFile(known)| *known != key) {
            awaited.push(AwaitedFile(key));
        }
        failure = failure.or(status.failure());
    }
    Ok(ExpectedFiles { awaited, failure })
}

/// The files that a stored capture still waits for.
pub async fn awaited_by(conn: &mut Conn, device: DeviceId, capture: CaptureId) -> DbResult<Vec<AwaitedFile>> {
    let files = sql!("SELECT sha256 FROM awaited WHERE device_id = $1 AND capture_id = $2", device, capture);
    Ok(files
        .all(conn)
        .await?
        .into_iter()
        .map(|(sha256,)| AwaitedFile(AttachmentKey { device, sha256 }))
        .collect())
}

pub async fn record_awaited(tx: &mut Tx, capture: CaptureId, awaited: &[AwaitedFile]) -> DbResult<()> {
    for AwaitedFile(key) in awaited {
        sql!(
            "INSERT INTO awaited (device_id, sha256, capture_id) VALUES ($1, $2, $3)",
            key.device,
            key.sha256,
            capture
        )
        .run(tx)
        .await?;
    }
    Ok(())
}

/// Makes `uploader` the sender of the files that `origin` never finished. Each starts again from its first
/// byte.
pub async fn hand_over(tx: &mut Tx, origin: DeviceId, uploader: DeviceId, files: &[Digest]) -> DbResult<()> {
    for files in files.chunks(256) {
        let update = sql!(
            "UPDATE attachments SET uploader_id = $2, received = 0, attempt = 0
             WHERE device_id = $1 AND uploader_id <> $2 AND status = 'wanted' AND sha256",
            origin,
            uploader
        );
        update.within(files).run(tx).await?;
    }
    Ok(())
}

/// The uploader says that it cannot read a file. The captures that name it go to a reviewer.
pub async fn give_up(
    platform: &Platform,
    tx: &mut Tx,
    actor: &Actor,
    uploader: &Device,
    key: AttachmentKey,
) -> DbResult<()> {
    match find(tx, key).await? {
        Some(file) if file.uploader_id == uploader.id => {
            end_wait(platform, tx, actor, key, FileStatus::Lost).await
        }
        _ => Ok(()),
    }
}

/// Ends the wait for a file. Only the first call for it does anything.
async fn end_wait(
    platform: &Platform,
    tx: &mut Tx,
    actor: &Actor,
    key: AttachmentKey,
    status: FileStatus,
) -> DbResult<()> {
    let device = devices::lock(tx, key.device).await?;
    let update = sql!(
        "UPDATE attachments SET status = $3, received = 0, attempt = attempt + 1
         WHERE device_id = $1 AND sha256 = $2 AND status = 'wanted'",
        key.device,
        key.sha256,
        status
    );
    if update.run(tx).await? == 0 {
        return Ok(());
    }
    if status.failure().is_some() {
        let details = json!({ "sha256": key.sha256.to_hex(), "status": status });
        actor
            .did(Event::AttachmentFailed)
            .app(&device.app_id)
            .device(device.id)
            .details(details)
            .record(tx)
            .await?;
    }
    let waiting = sql!(
        "DELETE FROM awaited WHERE device_id = $1 AND sha256 = $2 RETURNING capture_id",
        key.device,
        key.sha256
    );
    let waiting: Vec<CaptureId> = waiting.all(tx).await?.into_iter().map(|(id,)| id).collect();
    captures::attachment_settled(platform, tx, actor, &device, &waiting, (key.sha256, status)).await
}
