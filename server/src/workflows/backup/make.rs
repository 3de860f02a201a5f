//! Writes a backup.

use std::path::Path;

use fieldpass_protocol::limits::MIB;
use fieldpass_protocol::sync::AttachmentKey;
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::trust::Root;
use object_store::ObjectStoreExt;
use serde::Serialize;
use serde_json::json;
use tokio::io::AsyncWrite;

use super::BackupResult;
use super::archive::{About, ArchiveItem, ArchiveWriter, Note};
use crate::base::db::dump::Dump;
use crate::base::db::{Conn, Db, DbResult};
use crate::base::object_stores::Store;
use crate::base::settings;
use crate::base::text::counted;
use crate::field::attachments::{self, blobs};
use crate::platform::audit::{self, Actor, Event};
use crate::platform::journal::Journal;
use crate::platform::keys::MasterKey;

/// The files of the data folder that go with the database. The master key never does.
pub const FILES: [&str; 2] = [settings::FILE, settings::DEMO_FILE];

pub struct BackupSource<'a> {
    pub data: &'a Path,
    pub db: &'a Db,
    pub master: &'a MasterKey,
    pub root: Root,
    pub journal: &'a Journal,
    pub attachments: &'a Store,
}

#[derive(Default, Serialize)]
pub struct BackupCounts {
    pub rows: u64,
    pub attachments: u64,
    /// The database names them, and the store does not have them.
    pub missing_attachments: u64,
}

impl std::fmt::Display for BackupCounts {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} and {}", counted(self.rows, "row"), counted(self.attachments, "attachment"))
    }
}

impl BackupCounts {
    pub fn count_attachment(&mut self, is_there: bool) {
        if is_there {
            self.attachments += 1;
        } else {
            self.missing_attachments += 1;
        }
    }
}

impl BackupSource<'_> {
    /// Writes a backup that has the attachments in the archive.
    pub async fn whole(&self, out: impl AsyncWrite + Unpin, now: Timestamp) -> BackupResult<BackupCounts> {
        let mut writer = ArchiveWriter::begin(out, self.master).await?;
        let mut counts = self.database(&mut writer, now, false).await?;
        let mut keys = StoredAttachments::default();
        while let Some(key) = keys.next(&mut self.db.read()).await? {
            counts.count_attachment(self.attachment(&mut writer, key).await?);
        }
        writer.end().await?;
        Ok(counts)
    }

    pub async fn database(
        &self,
        writer: &mut ArchiveWriter<impl AsyncWrite + Unpin>,
        now: Timestamp,
        is_scheduled: bool,
    ) -> BackupResult<BackupCounts> {
        // A failure is ignored: a backup must still work when the disk is full or the database is read-only.
        let id = self.journal.note_backup(self.db, now).await.ok();
        let mut dump = Dump::begin(self.db).await?;
        writer
            .note(Note::About(About {
                made_at: now,
                root: self.root,
                schema: dump.version,
                id,
                is_scheduled,
            }))
            .await?;
        for name in FILES.into_iter().filter(|name| self.data.join(name).exists()) {
            writer
                .note(Note::File { name: name.into(), content: tokio::fs::read(self.data.join(name)).await? })
                .await?;
        }
        while let Some(piece) = dump.next().await? {
            writer.add(piece.into()).await?;
        }
        Ok(BackupCounts { rows: dump.rows, ..BackupCounts::default() })
    }

    /// False if the store does not have it.
    pub async fn attachment(
        &self,
        writer: &mut ArchiveWriter<impl AsyncWrite + Unpin>,
        key: AttachmentKey,
    ) -> BackupResult<bool> {
        let path = blobs::file_path(key);
        let size = match self.attachments.head(&path).await {
            Err(object_store::Error::NotFound { .. }) => return Ok(false),
            found => found?.size,
        };
        writer.note(Note::Attachment(key)).await?;
        let step = 4 * MIB;
        for start in (0..size).step_by(step) {
            let bytes = self.attachments.get_range(&path, start..size.min(start + step as u64)).await?;
            writer.add(ArchiveItem::Bytes(bytes.into())).await?;
        }
        Ok(true)
    }
}

/// Lists the stored attachments, a page at a time. Read after the database is dumped, the list has all that the dump
/// names.
#[derive(Default)]
pub struct StoredAttachments {
    page: std::vec::IntoIter<AttachmentKey>,
    last: Option<AttachmentKey>,
}

impl StoredAttachments {
    pub async fn next(&mut self, conn: &mut Conn) -> DbResult<Option<AttachmentKey>> {
        if self.page.len() == 0 {
            self.page = attachments::stored_after(conn, self.last).await?.into_iter();
        }
        self.last = self.page.next();
        Ok(self.last)
    }
}

pub async fn record(db: &Db, name: &str, counts: &BackupCounts, now: Timestamp) -> DbResult<()> {
    let mut tx = db.begin().await?;
    if let Some(org) = audit::first_org(&mut tx).await? {
        Actor::the_hub(org, now)
            .did(Event::HubBackedUp)
            .details(json!({ "to": name, "holds": counts }))
            .record(&mut tx)
            .await?;
    }
    tx.commit().await
}
