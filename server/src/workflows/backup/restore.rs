//! Replaces the database with a backup, then replays the revocations made since.

use std::path::Path;
use std::time::Duration;

use fieldpass_protocol::sync::AttachmentKey;
use fieldpass_protocol::time::Timestamp;
use object_store::ObjectStoreExt;
use object_store::buffered::BufWriter;
use serde_json::json;
use tokio::io::AsyncWriteExt;

use super::archive::{About, ArchiveItem, ArchiveReader, Note};
use super::make::{self, BackupCounts, FILES};
use super::store::{BackupStore, stamp};
use super::{BackupError, BackupResult};
use crate::base::db::dump::Piece;
use crate::base::db::load::Loader;
use crate::base::db::{Connector, Db, DbError, ExclusiveTx, Location};
use crate::base::object_stores::Store;
use crate::base::start_error::StartError;
use crate::field::attachments::{self, blobs};
use crate::platform::audit::mark::Mark;
use crate::platform::audit::{self, Actor, Event};
use crate::platform::journal::{self, Journal, Revoked};
use crate::platform::keys::{Keys, MasterKey, rotation};
use crate::workflows::journal_replay;

pub struct Backup {
    pub about: About,
    reader: ArchiveReader,
}

impl Backup {
    pub async fn open(mut reader: ArchiveReader) -> BackupResult<Self> {
        match reader.next().await? {
            Some(ArchiveItem::Note(Note::About(about))) => Ok(Self { about, reader }),
            _ => Err(BackupError::Foreign),
        }
    }

    /// Reads it all, and changes nothing.
    pub async fn verify(mut self) -> BackupResult<()> {
        while self.reader.next().await?.is_some() {}
        Ok(())
    }
}

pub struct RestoreTarget<'a> {
    pub data: &'a Path,
    pub location: &'a Location,
    pub master: &'a MasterKey,
    pub attachments: &'a Store,
}

/// Revocations from after the backup, and where they were found.
pub struct JournalCopy {
    pub place: String,
    pub lines: Vec<String>,
    /// It lacks no revocation, as far as anything can tell.
    pub is_whole: bool,
}

impl JournalCopy {
    pub fn new(place: String, lines: Vec<String>, backup: &About) -> Self {
        let was_kept = backup
            .id
            .map_or_else(|| journal::is_of(&backup.root, &lines), |id| journal::has_backup(id, &lines));
        Self { is_whole: was_kept && !journal::has_gap_after(backup.made_at, &lines), place, lines }
    }
}

pub struct Restored {
    pub counts: BackupCounts,
    pub replayed: usize,
    /// The data folder's files, by name.
    pub files: Vec<(String, Vec<u8>)>,
    pub set_aside: Option<String>,
}

/// A hub that was killed a moment ago may still seem to be connected.
pub async fn must_have_no_hubs(db: &Db) -> Result<(), StartError> {
    for _ in 0..20 {
        if !db.has_hubs().await? {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Err(StartError::Refused("a hub is connected to that database; stop every node first".into()))
}

impl RestoreTarget<'_> {
    /// Refuses a database that is in use or is another hub's. Returns its journal, if that can still be read.
    pub async fn inspect(&self, about: &About) -> BackupResult<Option<JournalCopy>> {
        if self.location.is_missing() {
            return Ok(None);
        }
        let db = match Db::connect(self.location, Connector::Command).await {
            // An unreadable database is a reason to restore, not to refuse.
            Err(DbError::Sqlite(_)) => return Ok(None),
            db => db?,
        };
        let inspection = async {
            must_have_no_hubs(&db).await?;
            match Keys::check_master_key(&mut db.read(), self.master).await {
                Err(StartError::WrongMasterKey) => Err(StartError::Refused(format!(
                    "{} belongs to another hub; restore to an empty database",
                    self.location
                ))),
                _ => Ok(journal::stored_after(&mut db.read(), 0).await.ok()),
            }
        };
        let lines = inspection.await;
        db.close().await;
        let lines: Vec<String> = lines?.into_iter().flatten().map(|(_, line)| line).collect();
        Ok(journal::is_of(&about.root, &lines)
            .then(|| JournalCopy::new("the database that was replaced".into(), lines, about)))
    }

    /// `store` is where a scheduled backup's attachments are. Nothing is replaced unless all of the backup can be read.
    pub async fn restore(
        &self,
        backup: Backup,
        store: &BackupStore,
        copies: &[JournalCopy],
        now: Timestamp,
    ) -> BackupResult<Restored> {
        let Backup { about, mut reader } = backup;
        let label = format!("replaced_{}_{:03}", stamp(now).to_ascii_lowercase(), now.millis() % 1000);
        let mut loader = Loader::begin(self.location, about.schema, label).await?;
        let mut files = Vec::new();
        let mut writer = AttachmentWriter { to: self.attachments, open: None };
        while let Some(item) = reader.next().await? {
            match item {
                ArchiveItem::Note(Note::File { name, content }) if FILES.contains(&name.as_str()) => {
                    files.push((name, content))
                }
                ArchiveItem::Note(Note::Table(table)) => loader.take(Piece::Table(table)).await?,
                ArchiveItem::Rows(cells) => loader.take(Piece::Rows(cells)).await?,
                other => writer.take(other, reader.damaged()).await?,
            }
        }
        writer.end().await?;

        let mut counts = BackupCounts { rows: loader.rows, ..BackupCounts::default() };
        let mut stored = make::StoredAttachments::default();
        let tx = loader.upgrade().await?;
        while let Some(key) = stored.next(tx).await? {
            let is_there = self.has(key).await? || (about.is_scheduled && self.fetch(store, key).await?);
            counts.count_attachment(is_there);
        }
        let replayed = self.catch_up(tx, &about, copies, now).await?;
        Ok(Restored { counts, replayed, files, set_aside: loader.finish().await? })
    }

    /// Brings the loaded database as far up to date as it can. Returns how many revocations were replayed.
    async fn catch_up(
        &self,
        tx: &mut ExclusiveTx,
        about: &About,
        copies: &[JournalCopy],
        now: Timestamp,
    ) -> Result<usize, StartError> {
        let journal = Journal::in_folder(self.data);
        let is_whole = copies.iter().any(|copy| copy.is_whole);
        if !is_whole {
            journal.record(tx, &[Revoked::GapSince(about.made_at)], now).await?;
        }
        journal.merge(copies.iter().flat_map(|copy| copy.lines.clone()).collect()).await?;
        let replayed = journal_replay::reconcile_restored(&journal, tx, about.made_at, now).await?;
        rotation::begin_epoch_if_keyless(tx, self.master, now).await?;
        Mark::note_restore(tx, self.master, now).await?;
        attachments::restart_uploads(tx).await?;
        if let Some(org) = audit::first_org(tx).await? {
            let details =
                json!({ "made_at": about.made_at, "replayed": replayed, "journal_found": is_whole });
            Actor::the_hub(org, now).did(Event::HubRestored).details(details).record(tx).await?;
        }
        Ok(replayed)
    }

    async fn has(&self, key: AttachmentKey) -> BackupResult<bool> {
        match self.attachments.head(&blobs::file_path(key)).await {
            Err(object_store::Error::NotFound { .. }) => Ok(false),
            found => Ok(found.map(|_| true)?),
        }
    }

    /// Copies an attachment from the backup store. False if it is missing or damaged there.
    async fn fetch(&self, store: &BackupStore, key: AttachmentKey) -> BackupResult<bool> {
        let mut writer = AttachmentWriter { to: self.attachments, open: None };
        let copied = async {
            let mut reader = store.read(&blobs::file_path(key), self.master).await?;
            while let Some(item) = reader.next().await? {
                writer.take(item, reader.damaged()).await?;
            }
            writer.end().await
        };
        match copied.await {
            // The object under this name may have held a different attachment.
            Ok(()) => self.has(key).await,
            Err(BackupError::Store(object_store::Error::NotFound { .. })) => Ok(false),
            Err(error @ (BackupError::File(_) | BackupError::Store(_))) => Err(error),
            Err(_) => Ok(false),
        }
    }
}

/// Writes attachments to the store. They are named by their content, so this never changes one that is whole.
struct AttachmentWriter<'a> {
    to: &'a Store,
    open: Option<BufWriter>,
}

impl AttachmentWriter<'_> {
    async fn take(&mut self, item: ArchiveItem, if_unexpected: BackupError) -> BackupResult<()> {
        match (item, &mut self.open) {
            (ArchiveItem::Bytes(bytes), Some(open)) => Ok(open.put(bytes.into()).await?),
            (ArchiveItem::Note(Note::Attachment(key)), _) => {
                self.end().await?;
                self.open =
                    Some(BufWriter::new(self.to.clone(), blobs::file_path(key)).with_max_concurrency(1));
                Ok(())
            }
            _ => Err(if_unexpected),
        }
    }

    async fn end(&mut self) -> BackupResult<()> {
        if let Some(mut open) = self.open.take() {
            open.shutdown().await?;
        }
        Ok(())
    }
}
