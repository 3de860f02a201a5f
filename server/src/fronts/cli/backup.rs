//! `fieldpass backup`.

use std::io::Read;
use std::path::{Path, PathBuf};

use clap::Args;
use fieldpass_protocol::random;

use super::stored::{DataArguments, OpenedHub};
use crate::base::clock::{Clock, SystemClock};
use crate::base::start_error::StartError;
use crate::base::{db, files};
use crate::field::attachments::Blobs;
use crate::platform::journal::Journal;
use crate::workflows::backup::BackupResult;
use crate::workflows::backup::archive::MAGIC;
use crate::workflows::backup::make::{self, BackupCounts, BackupSource};

#[derive(Args)]
pub struct BackupCommand {
    /// Where to write it. An earlier backup there is replaced once the new one is whole
    file: PathBuf,
    #[command(flatten)]
    stored: DataArguments,
}

impl BackupCommand {
    pub async fn run(self) -> Result<(), StartError> {
        let hub_data = self.stored.find()?;
        let name = self.file.display().to_string();
        if !may_replace(&self.file) {
            return Err(StartError::Refused(format!(
                "{name} is there already, and is not a backup; name a new file"
            )));
        }
        let OpenedHub { db, master, root } = hub_data.open_as_it_is().await?;
        let attachments = &Blobs::open(&hub_data.data, &hub_data.settings.attachments)?.store;
        let source = BackupSource {
            data: &hub_data.data,
            db: &db,
            master: &master,
            root,
            journal: &Journal::in_folder(&hub_data.data),
            attachments,
        };

        let draft = self.file.with_extension(format!("{}.partial", random::text::<6>()));
        let counts = write(&source, &draft, &self.file).await.map_err(|error| {
            // It may never have been made.
            let _ = std::fs::remove_file(&draft);
            StartError::Refused(format!("cannot back up to {name}: {error}"))
        })?;
        if db.version().await? == db::VERSION
            && let Err(error) = make::record(&db, &name, &counts, SystemClock.now()).await
        {
            eprintln!("The audit log has no entry for this backup: {error}");
        }
        db.close().await;

        println!("Backed up {counts} to {name}.");
        println!("It opens only with {}. Keep a copy of that, somewhere else.", hub_data.key_file.display());
        warn_of_missing(&counts, "The attachment store");
        Ok(())
    }
}

pub fn warn_of_missing(counts: &BackupCounts, what: &str) {
    if counts.missing_attachments > 0 {
        eprintln!(
            "WARNING: {what} lacks {} of the attachments that the database names.",
            counts.missing_attachments
        );
    }
}

fn may_replace(file: &Path) -> bool {
    let mut start = Vec::new();
    let mut read = || std::fs::File::open(file)?.take(MAGIC.len() as u64).read_to_end(&mut start);
    !file.exists() || file.is_file() && read().is_ok() && (start.is_empty() || start == MAGIC)
}

async fn write(source: &BackupSource<'_>, draft: &Path, file: &Path) -> BackupResult<BackupCounts> {
    let mut out = tokio::fs::File::from_std(files::private().write(true).create_new(true).open(draft)?);
    let counts = source.whole(&mut out, SystemClock.now()).await?;
    out.sync_all().await?;
    std::fs::rename(draft, file)?;
    files::sync_folder_of(&std::path::absolute(file)?)?;
    Ok(counts)
}
