//! The store that scheduled backups go to.
//!
//! | Name | Holds |
//! |---|---|
//! | `TIME.backup` | the database and the settings |
//! | `files/DEVICE/DIGEST` | an attachment, once for all the backups that name it |
//! | `journal/TIME-RANDOM` | some revocations, copied as they were made |
//!
//! Each is an [archive](super::archive), and none is ever changed.

use std::time::Duration;

use fieldpass_protocol::limits::MIB;
use fieldpass_protocol::random;
use fieldpass_protocol::time::{DAY, HOUR, Timestamp};
use object_store::buffered::{BufReader, BufWriter};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};

use super::archive::{ArchiveItem, ArchiveReader, ArchiveWriter, Note};
use super::{BackupError, BackupResult};
use crate::base::object_stores::{self, Store};
use crate::base::settings::BackupSettings;
use crate::base::start_error::StartError;
use crate::platform::keys::MasterKey;

const EXTENSION: &str = ".backup";
/// Limited so that a wrong clock, or a mistake in the settings, cannot empty the store before someone notices.
const PRUNED_AT_ONCE: usize = 7;
const JOURNAL: &str = "journal";

pub struct Backups {
    pub store: BackupStore,
    pub every: Duration,
    pub keep: Duration,
}

impl Backups {
    pub fn open(data: &std::path::Path, settings: &BackupSettings) -> Result<Option<Self>, StartError> {
        let Some(location) = &settings.store else { return Ok(None) };
        let store = BackupStore(object_stores::open(data, "backup", location, &settings.s3)?);
        Ok(Some(Self { store, every: HOUR * settings.every_hours, keep: DAY * settings.keep_days }))
    }
}

/// `20310303T060000Z`, which sorts as time does.
pub fn stamp(time: Timestamp) -> String {
    let time = chrono::DateTime::from_timestamp(time.seconds(), 0).unwrap_or_default();
    time.naive_utc().to_string().replace(['-', ':'], "").replace(' ', "T") + "Z"
}

pub fn name_at(time: Timestamp) -> Path {
    (stamp(time) + EXTENSION).into()
}

fn is_stamped(name: &str) -> bool {
    name.get(..16).is_some_and(|start| start.replace(|c: char| c.is_ascii_digit(), "0") == "00000000T000000Z")
}

pub struct BackupStore(pub Store);

impl BackupStore {
    /// Nothing appears under `path` unless the archive is ended.
    pub fn writer(&self, path: &Path) -> BufWriter {
        BufWriter::new(self.0.clone(), path.clone()).with_max_concurrency(2)
    }

    pub async fn read(&self, path: &Path, master: &MasterKey) -> BackupResult<ArchiveReader> {
        ArchiveReader::begin(
            BufReader::with_capacity(self.0.clone(), &self.0.head(path).await?, 4 * MIB),
            master,
        )
        .await
    }

    /// Oldest first. Whatever else lies in the store is not listed, and so never pruned.
    async fn list_stamped(&self, folder: Option<&Path>, ending: &str) -> BackupResult<Vec<Path>> {
        let listed =
            self.0.list_with_delimiter(folder).await?.objects.into_iter().map(|object| object.location);
        let mut paths: Vec<Path> = listed
            .filter(|path| path.filename().is_some_and(|name| is_stamped(name) && name.ends_with(ending)))
            .collect();
        paths.sort();
        Ok(paths)
    }

    pub async fn backups(&self) -> BackupResult<Vec<Path>> {
        self.list_stamped(None, EXTENSION).await
    }

    pub async fn add_to_journal(
        &self,
        lines: Vec<String>,
        master: &MasterKey,
        now: Timestamp,
    ) -> BackupResult<()> {
        let path = format!("{JOURNAL}/{}-{}", stamp(now), random::text::<9>()).into();
        let mut writer = ArchiveWriter::begin(self.writer(&path), master).await?;
        writer.note(Note::Journal(lines)).await?;
        writer.end().await
    }

    /// The lines that a backup from `since` may lack, and how many pieces could not be read.
    pub async fn journal(&self, master: &MasterKey, since: Timestamp) -> BackupResult<(Vec<String>, usize)> {
        // Start a day early, so that a difference between the nodes' clocks cannot hide a line.
        let first = stamp(since - DAY);
        let mut lines = Vec::new();
        let mut damaged = 0;
        for path in self
            .list_stamped(Some(&JOURNAL.into()), "")
            .await?
            .iter()
            .filter(|path| path.filename() >= Some(&first))
        {
            match async { self.read(path, master).await?.next().await }.await {
                Ok(Some(ArchiveItem::Note(Note::Journal(some)))) => lines.extend(some),
                Err(error @ (BackupError::File(_) | BackupError::Store(_))) => return Err(error),
                _ => damaged += 1,
            }
        }
        Ok((lines, damaged))
    }

    /// Call it only after a backup has succeeded, so that a schedule that is failing deletes nothing. The journal
    /// stays: it is small, and a backup that was kept elsewhere needs it too.
    pub async fn prune(&self, before: Timestamp) -> BackupResult<()> {
        let backups = self.backups().await?;
        let first_kept = stamp(before);
        for path in backups.iter().take(PRUNED_AT_ONCE).take_while(|path| path.filename() < Some(&first_kept))
        {
            self.delete(path).await?;
        }
        Ok(())
    }

    pub async fn delete(&self, path: &Path) -> BackupResult<()> {
        match self.0.delete(path).await {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            deleted => Ok(deleted?),
        }
    }
}
