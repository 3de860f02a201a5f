//! `fieldpass restore`.

use std::path::{Path, PathBuf};

use clap::Args;

use super::backup::warn_of_missing;
use super::stored::{DataArguments, HubData};
use crate::base::clock::{Clock, SystemClock};
use crate::base::folder_lock::FolderLock;
use crate::base::settings::{self, Settings};
use crate::base::start_error::{StartError, file_error};
use crate::base::text::counted;
use crate::base::{files, object_stores};
use crate::field::attachments::Blobs;
use crate::platform::journal;
use crate::platform::keys::MasterKey;
use crate::workflows::backup::archive::{About, ArchiveReader};
use crate::workflows::backup::restore::{Backup, JournalCopy, RestoreTarget, Restored};
use crate::workflows::backup::store::{BackupStore, Backups, newest_and_future};
use crate::workflows::backup::{BackupError, BackupResult};

#[derive(Args)]
pub struct Restore {
    /// A backup, as a path or as s3://bucket/prefix/NAME; or a schedule's store, for the newest in it
    file: String,
    #[command(flatten)]
    stored: DataArguments,
    /// The master key, to copy into a data folder that has none
    #[arg(long, value_name = "FILE")]
    master_key: Option<PathBuf>,
    /// A revocations.journal from elsewhere, such as another node's
    #[arg(long, value_name = "FILE")]
    journal: Vec<PathBuf>,
    /// Only check that the backup is whole and that the master key opens it
    #[arg(long)]
    dry_run: bool,
}

impl Restore {
    pub async fn run(self) -> Result<(), StartError> {
        let file = self.file.clone();
        self.restore().await.map_err(|error| match error {
            BackupError::Hub(error) => error,
            error => StartError::Refused(format!("cannot restore {file}: {error}")),
        })
    }

    async fn restore(self) -> BackupResult<()> {
        let hub_data = self.stored.find()?;
        let key_file = match &self.master_key {
            _ if hub_data.key_file.exists() => &hub_data.key_file,
            Some(given) => given,
            None => {
                let expected = hub_data.key_file.display();
                let why = "a backup opens only with its hub's master key";
                return Err(StartError::Refused(format!(
                    "{why}; put that at {expected}, or name it with --master-key"
                ))
                .into());
            }
        };
        let master = MasterKey::load(key_file).map_err(file_error(key_file))?;
        let FoundBackup { store, reader } = find(&self.file, &hub_data, &master).await?;
        let backup = Backup::open(reader).await?;
        let made_at = backup.about.made_at;
        if self.dry_run {
            let about_attachments = if backup.about.is_scheduled {
                "Its attachments lie beside it, and were not read."
            } else {
                "So are its attachments."
            };
            backup.verify().await?;
            println!("The backup from {made_at} is whole. {about_attachments} Nothing was changed.");
            return Ok(());
        }

        let _lock = FolderLock::alone(&hub_data.data)?;
        let attachments = &Blobs::open(&hub_data.data, &hub_data.settings.attachments)?.store;
        let target = RestoreTarget {
            data: &hub_data.data,
            location: &hub_data.location,
            master: &master,
            attachments,
        };
        let mut journals = Vec::from_iter(target.inspect(&backup.about).await?);
        let own = Some(hub_data.data.join(journal::FILE)).filter(|own| own.exists());
        for file in own.iter().chain(&self.journal) {
            let lines = journal::lines_of(&std::fs::read(file).map_err(file_error(file))?);
            if self.journal.contains(file) && !journal::is_of(&backup.about.root, &lines) {
                return Err(StartError::Refused(format!(
                    "{} is not this hub's {}",
                    file.display(),
                    journal::FILE
                ))
                .into());
            }
            journals.push(JournalCopy::new(file.display().to_string(), lines, &backup.about));
        }
        let configured =
            Backups::open(&hub_data.data, &hub_data.settings.backup)?.map(|backups| backups.store);
        for store in configured.iter().chain(backup.about.is_scheduled.then_some(&store)) {
            journals.extend(journal_in_store(store, &backup.about, &master).await);
        }
        files::write_once(&hub_data.key_file, &std::fs::read(key_file)?)
            .map_err(file_error(&hub_data.key_file))?;

        let restored = target.restore(backup, &store, &journals, SystemClock.now()).await?;
        println!("Restored the backup from {made_at} to {}: {}.", hub_data.location, restored.counts);
        for (name, content) in &restored.files {
            restore_file(&hub_data.data, name, content)?;
        }
        report(&restored, &journals);
        Ok(())
    }
}

struct FoundBackup {
    /// The store that it is in.
    store: BackupStore,
    reader: ArchiveReader,
}

/// `name` is a file, an object in S3, or a store. From a store it takes the newest backup.
async fn find(name: &str, hub_data: &HubData, master: &MasterKey) -> BackupResult<FoundBackup> {
    let open_store = |location: &str| {
        object_stores::open(Path::new(""), "backup", location, &hub_data.settings.backup.s3).map(BackupStore)
    };
    let is_remote = name.starts_with("s3://");
    if is_remote && let Some((location, file)) = name.rsplit_once('/').filter(|_| name.ends_with(".backup")) {
        let store = open_store(location)?;
        return store.read(&file.into(), master).await.map(|reader| FoundBackup { store, reader });
    }
    if is_remote || Path::new(name).is_dir() {
        let store = open_store(name)?;
        let backups = store.backups().await?;
        let (newest, future) = newest_and_future(&backups, SystemClock.now())
            .ok_or_else(|| std::io::Error::other("it holds no scheduled backup"))?;
        for backup in future {
            eprintln!(
                "WARNING: {backup} is dated in the future, so it was passed over. Name it to restore it."
            );
        }
        return store.read(newest, master).await.map(|reader| FoundBackup { store, reader });
    }
    let reader = ArchiveReader::begin(tokio::fs::File::open(name).await?, master).await?;
    let folder = std::path::absolute(name)?.with_file_name("");
    Ok(FoundBackup { store: open_store(&folder.to_string_lossy())?, reader })
}

/// A store that cannot be reached must not stop a restore from a file.
async fn journal_in_store(store: &BackupStore, about: &About, master: &MasterKey) -> Option<JournalCopy> {
    match store.journal(master, about.made_at).await {
        Ok((lines, damaged)) => {
            if damaged > 0 {
                eprintln!(
                    "WARNING: the journal in the backup store has {} that cannot be read.",
                    counted(damaged, "piece")
                );
            }
            let copy = JournalCopy::new("the backup store".into(), lines, about);
            Some(JournalCopy { is_whole: copy.is_whole && damaged == 0, ..copy })
        }
        Err(error) => {
            eprintln!("WARNING: cannot read the journal in the backup store: {error}");
            None
        }
    }
}

/// Writes a file from the backup, unless it exists. Settings that name a database or a store go to another file
/// name. Otherwise a rehearsal of a restore would run on the real ones.
fn restore_file(data: &Path, name: &str, content: &[u8]) -> Result<(), StartError> {
    let file = data.join(name);
    let is_self_contained = |saved: Settings| {
        saved.database_url.is_none()
            && saved.master_key_file.is_none()
            && saved.attachments.store.is_none()
            && saved.backup.store.is_none()
    };
    let parsed =
        || Settings::parse(&fieldpass_protocol::text::decode(content).ok()?, std::iter::empty()).ok();
    if file.exists() || name != settings::FILE || parsed().is_some_and(is_self_contained) {
        return files::write_once(&file, content).map_err(file_error(&file));
    }
    let beside = data.join(format!("{name}.restored"));
    files::write_once(&beside, content).map_err(file_error(&beside))?;
    println!(
        "The hub's settings are in {}. Check which database and stores they name, then rename it to {name}.",
        beside.display()
    );
    Ok(())
}

fn report(restored: &Restored, journals: &[JournalCopy]) {
    if let Some(kept) = &restored.set_aside {
        println!("What was there is kept as {kept}. Delete it once you are sure.");
    }
    warn_of_missing(&restored.counts, "The backup");
    let mut sources: Vec<&str> =
        journals.iter().filter(|copy| copy.is_whole).map(|copy| &*copy.place).collect();
    sources.dedup();
    if !sources.is_empty() || restored.replayed > 0 {
        println!(
            "Replayed {}. The journal was read from: {}.",
            counted(restored.replayed, "later revocation"),
            if sources.is_empty() { "parts only".into() } else { sources.join("; ") }
        );
    }
    if sources.is_empty() {
        eprintln!(
            "WARNING: REVOCATIONS MADE AFTER THIS BACKUP COULD NOT BE REPLAYED: no journal was found that covers that time.\n\
             Phones that were lost and people who left since then have their access back. If any node's {}\n\
             survives, restore again with --journal FILE before you start the hub. Otherwise revoke them again before phones connect.",
            journal::FILE
        );
    }
}
