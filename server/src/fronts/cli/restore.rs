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
use crate::workflows::backup::store::{BackupStore, Backups};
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
        let place = self.stored.find()?;
        let key_file = match &self.master_key {
            _ if place.key_file.exists() => &place.key_file,
            Some(given) => given,
            None => {
                let expected = place.key_file.display();
                let why = "a backup opens only with its hub's master key";
                return Err(StartError::Refused(format!(
                    "{why}; put that at {expected}, or name it with --master-key"
                ))
                .into());
            }
        };
        let master = MasterKey::load(key_file).map_err(file_error(key_file))?;
        let (shelf, reader) = find(&self.file, &place, &master).await?;
        let backup = Backup::open(reader).await?;
        let made_at = backup.about.made_at;
        if self.dry_run {
            let held = if backup.about.is_scheduled {
                "Its attachments lie beside it, and were not read."
            } else {
                "So are its attachments."
            };
            backup.verify().await?;
            println!("The backup from {made_at} is whole. {held} Nothing was changed.");
            return Ok(());
        }

        let _alone = FolderLock::alone(&place.data)?;
        let attachments = &Blobs::open(&place.data, &place.settings.attachments)?.store;
        let target =
            RestoreTarget { data: &place.data, location: &place.location, master: &master, attachments };
        let mut witnesses = Vec::from_iter(target.look(&backup.about).await?);
        let own = Some(place.data.join(journal::FILE)).filter(|own| own.exists());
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
            witnesses.push(JournalCopy::new(file.display().to_string(), lines, &backup.about));
        }
        let configured = Backups::open(&place.data, &place.settings.backup)?.map(|backups| backups.shelf);
        for shelf in configured.iter().chain(backup.about.is_scheduled.then_some(&shelf)) {
            witnesses.extend(shelved_journal(shelf, &backup.about, &master).await);
        }
        files::write_once(&place.key_file, &std::fs::read(key_file)?).map_err(file_error(&place.key_file))?;

        let restored = target.restore(backup, &shelf, &witnesses, SystemClock.now()).await?;
        println!("Restored the backup from {made_at} to {}: {}.", place.location, restored.tally);
        for (name, content) in &restored.files {
            put_back(&place.data, name, content)?;
        }
        report(&restored, &witnesses);
        Ok(())
    }
}

/// The backup, and the store that it lies in.
async fn find(name: &str, place: &HubData, master: &MasterKey) -> BackupResult<(BackupStore, ArchiveReader)> {
    let shelf = |location: &str| {
        object_stores::open(Path::new(""), "backup", location, &place.settings.backup.s3).map(BackupStore)
    };
    let is_remote = name.starts_with("s3://");
    if is_remote && let Some((store, file)) = name.rsplit_once('/').filter(|_| name.ends_with(".backup")) {
        let shelf = shelf(store)?;
        return shelf.read(&file.into(), master).await.map(|reader| (shelf, reader));
    }
    if is_remote || Path::new(name).is_dir() {
        let shelf = shelf(name)?;
        let newest = shelf
            .backups()
            .await?
            .pop()
            .ok_or_else(|| std::io::Error::other("it holds no scheduled backup"))?;
        return shelf.read(&newest, master).await.map(|reader| (shelf, reader));
    }
    let reader = ArchiveReader::begin(tokio::fs::File::open(name).await?, master).await?;
    Ok((shelf(&std::path::absolute(name)?.with_file_name("").to_string_lossy())?, reader))
}

/// A store that cannot be reached must not stop a restore from a file.
async fn shelved_journal(shelf: &BackupStore, about: &About, master: &MasterKey) -> Option<JournalCopy> {
    match shelf.journal(master, about.made_at).await {
        Ok((lines, damaged)) => {
            if damaged > 0 {
                eprintln!(
                    "WARNING: the journal in the backup store has {} that cannot be read.",
                    counted(damaged, "piece")
                );
            }
            let witness = JournalCopy::new("the backup store".into(), lines, about);
            Some(JournalCopy { is_whole: witness.is_whole && damaged == 0, ..witness })
        }
        Err(error) => {
            eprintln!("WARNING: cannot read the journal in the backup store: {error}");
            None
        }
    }
}

/// Settings that name a database or a store are not put in force, or a rehearsal would run on the real ones.
fn put_back(data: &Path, name: &str, content: &[u8]) -> Result<(), StartError> {
    let file = data.join(name);
    let stands_alone = |saved: Settings| {
        saved.database_url.is_none()
            && saved.master_key_file.is_none()
            && saved.attachments.store.is_none()
            && saved.backup.store.is_none()
    };
    let parsed =
        || Settings::parse(&fieldpass_protocol::text::decode(content).ok()?, std::iter::empty()).ok();
    if file.exists() || name != settings::FILE || parsed().is_some_and(stands_alone) {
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

fn report(restored: &Restored, witnesses: &[JournalCopy]) {
    if let Some(kept) = &restored.set_aside {
        println!("What was there is kept as {kept}. Delete it once you are sure.");
    }
    warn_of_missing(&restored.tally, "The backup");
    let mut places: Vec<&str> =
        witnesses.iter().filter(|witness| witness.is_whole).map(|witness| &*witness.place).collect();
    places.dedup();
    if !places.is_empty() || restored.replayed > 0 {
        println!(
            "Replayed {}. The journal was read from: {}.",
            counted(restored.replayed, "later revocation"),
            if places.is_empty() { "parts only".into() } else { places.join("; ") }
        );
    }
    if places.is_empty() {
        eprintln!(
            "WARNING: REVOCATIONS MADE AFTER THIS BACKUP COULD NOT BE REPLAYED: no journal was found that covers that time.\n\
             Phones that were lost and people who left since then have their access back. If any node's {}\n\
             survives, restore again with --journal FILE before you start the hub. Otherwise revoke them again before phones connect.",
            journal::FILE
        );
    }
}
