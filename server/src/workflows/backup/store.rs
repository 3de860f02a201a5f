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
use futures_util::{StreamExt, stream};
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
const PIECES_AT_ONCE: usize = 16;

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

/// Splits backups, oldest first, into the newest and those that were made while the clock was ahead. If all of them
/// are in the future, it is this machine's clock that is wrong.
pub fn newest_and_future(backups: &[Path], now: Timestamp) -> Option<(&Path, &[Path])> {
    let latest = name_at(now + HOUR);
    let past_count = backups.partition_point(|backup| *backup <= latest);
    let (past, future) = backups.split_at(if past_count == 0 { backups.len() } else { past_count });
    past.last().map(|newest| (newest, future))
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

    /// All the lines, and how many pieces from about `since` on could not be read. Older pieces are read too, since a
    /// wrong clock may have named them.
    pub async fn journal(&self, master: &MasterKey, since: Timestamp) -> BackupResult<(Vec<String>, usize)> {
        let first_needed = stamp(since - DAY);
        let paths = self.list_stamped(Some(&JOURNAL.into()), "").await?;
        let read = async |path| (path, async { self.read(path, master).await?.next().await }.await);
        let mut pieces = stream::iter(&paths).map(read).buffered(PIECES_AT_ONCE);
        let mut lines = Vec::new();
        let mut damaged = 0;
        while let Some((path, piece)) = pieces.next().await {
            match piece {
                Ok(Some(ArchiveItem::Note(Note::Journal(some)))) => lines.extend(some),
                _ if path.filename() < Some(&first_needed) => {}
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backup_that_is_dated_in_the_future_is_not_taken_for_the_newest() {
        let now = Timestamp::from_seconds(1_800_000_000);
        let backups = [now - 2 * DAY, now - DAY, now + 365 * DAY].map(name_at);
        assert_eq!(newest_and_future(&backups, now), Some((&backups[1], &backups[2..])));
        assert_eq!(newest_and_future(&backups, now - 9 * DAY), Some((&backups[2], &[][..])));
        assert_eq!(newest_and_future(&[], now), None);
    }
}
