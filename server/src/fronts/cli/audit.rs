//! `fieldpass audit verify` and `fieldpass audit checkpoint`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Subcommand;
use fieldpass_protocol::{json, text};
use serde_json::Value;

use super::stored::{DataArguments, OpenedHub};
use crate::base::clock::{Clock, SystemClock};
use crate::base::db::Db;
use crate::base::start_error::{StartError, file_error};
use crate::base::text::counted;
use crate::platform::audit::chain::{self, Checkpoint};
use crate::platform::audit::verify::{Verified, verify};
use crate::platform::keys::Keys;

#[derive(Subcommand)]
pub enum AuditCommand {
    /// Check that no entry has been changed or removed, and name the first that has
    Verify {
        #[command(flatten)]
        stored: DataArguments,
        /// A checkpoint that was kept elsewhere. Only that can show that the end of the log was cut off
        #[arg(long, value_name = "FILE")]
        checkpoint: Option<PathBuf>,
        /// An audit.chain_broken entry that you know was caused by restoring a backup
        #[arg(long, value_name = "ENTRY")]
        restored: Vec<i64>,
    },
    /// Print a signed checkpoint, to keep where the database's admins cannot reach
    Checkpoint(DataArguments),
}

struct AuditLog {
    db: Db,
    keys: Keys,
}

async fn open(stored: DataArguments) -> Result<AuditLog, StartError> {
    let OpenedHub { db, master, .. } = stored.find()?.open().await?;
    // This transaction is never committed, so nothing is written.
    let mut tx = db.begin_exclusive().await?;
    let keys = Keys::load(&mut tx, master, Arc::new(SystemClock)).await?;
    Ok(AuditLog { db, keys })
}

/// Reads the file as the hub gave it, or a file with only the signed text.
fn read_checkpoint(file: &Path, keys: &Keys) -> Result<Checkpoint, StartError> {
    let refused = |cause: String| {
        StartError::Refused(format!("{} is not a checkpoint of this hub's: {cause}", file.display()))
    };
    let bytes = std::fs::read(file).map_err(file_error(file))?;
    let text = text::decode(&bytes).map_err(|error| refused(error.to_string()))?;
    let document: Value = serde_json::from_str(&text).unwrap_or_default();
    let signed = document.get("checkpoint").and_then(Value::as_str).unwrap_or(text.trim());
    Ok(keys.verify(signed).map_err(|error| refused(error.to_string()))?.statement)
}

impl AuditCommand {
    pub async fn run(self) -> Result<(), StartError> {
        match self {
            Self::Checkpoint(stored) => {
                let AuditLog { db, keys } = open(stored).await?;
                let signed = chain::checkpoint(&mut db.read(), &keys, SystemClock.now()).await?;
                let signed = signed.ok_or_else(|| {
                    StartError::Refused("nothing is sealed yet; start the hub first".into())
                })?;
                println!("{}", json::to_string(&signed));
            }
            Self::Verify { stored, checkpoint, restored } => {
                let AuditLog { db, keys } = open(stored).await?;
                let kept = checkpoint.map(|file| read_checkpoint(&file, &keys)).transpose()?;
                let has_kept = kept.is_some();
                let result = verify(&mut db.snapshot().await?, &keys, kept, &restored).await;
                let Verified { sealed, last, checkpoints, unsealed } = result.map_err(|error| {
                    StartError::Refused(format!("the audit log does not verify: {error}"))
                })?;
                println!(
                    "The audit log is whole: {} up to entry {last}, under {}.",
                    counted(sealed, "entry"),
                    counted(checkpoints, "checkpoint")
                );
                if unsealed > 0 {
                    println!("Not sealed yet, and so not checked: {}.", counted(unsealed, "entry"));
                }
                if !has_kept {
                    println!(
                        "To check that its end was not cut off, add --checkpoint with one that you kept elsewhere."
                    );
                }
            }
        }
        Ok(())
    }
}
