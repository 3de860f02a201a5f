//! The last seal that this hub made, kept outside the database.
//!
//! The hub seals whatever follows the last stored seal. Without this, someone could alter old entries, delete
//! their seals, and have the hub itself seal them again.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use fieldpass_protocol::encoding::{base64url, from_base64url};
use fieldpass_protocol::random;
use fieldpass_protocol::time::Timestamp;

use super::chain::{self, Seal};
use crate::base::db::{Conn, DbResult, Tx, facts};
use crate::base::files;
use crate::platform::keys::MasterKey;

const FILE: &str = "audit.mark";
const RESTORED: &str = "restored at";

pub struct Mark {
    file: PathBuf,
    seal: Option<MarkedSeal>,
}

struct MarkedSeal {
    id: i64,
    hash: Vec<u8>,
}

impl MarkedSeal {
    fn parse(text: &str) -> Option<Self> {
        let (id, hash) = text.trim().split_once(' ')?;
        Some(Self { id: id.parse().ok()?, hash: from_base64url(hash)? })
    }
}

impl Mark {
    /// Reads the mark. Every node ignores a mark that was written before the latest restore.
    pub async fn in_folder(data: &Path, conn: &mut Conn, master: &MasterKey) -> DbResult<Self> {
        let file = data.join(FILE);

        let restored_at = facts::get(conn, RESTORED)
            .await?
            .and_then(|sealed| master.open(RESTORED, &sealed).ok()?.try_into().ok());
        let written = file.metadata().and_then(|file| file.modified()).ok().map(Timestamp::from);
        let is_outdated = restored_at
            .zip(written)
            .is_some_and(|(restored_at, written)| written.millis() <= i64::from_be_bytes(restored_at));
        let text = std::fs::read_to_string(&file).ok().filter(|_| !is_outdated);
        Ok(Self { seal: text.as_deref().and_then(MarkedSeal::parse), file })
    }

    /// Records the time of a restore. It is encrypted, so that only someone with the master key can make the hub
    /// accept a shortened log.
    pub async fn note_restore(tx: &mut Tx, master: &MasterKey, now: Timestamp) -> DbResult<()> {
        facts::replace(tx, RESTORED, master.seal(RESTORED, &now.millis().to_be_bytes())).await
    }

    pub fn is_at(&self, id: i64) -> bool {
        self.seal.as_ref().is_some_and(|seal| seal.id == id)
    }

    /// The id of the marked entry, if the database no longer has its seal.
    pub async fn lost(&self, conn: &mut Conn) -> DbResult<Option<i64>> {
        let Some(MarkedSeal { id, hash }) = &self.seal else { return Ok(None) };
        Ok((!chain::has_seal(conn, *id, hash).await?).then_some(*id))
    }

    /// The seal must be committed already. The file is not synced, because an outdated one does no harm beyond
    /// protecting fewer entries.
    pub async fn set(&mut self, seal: Seal) {
        let file = self.file.clone();
        let text = format!("{} {}\n", seal.id, base64url(&seal.hash));
        self.seal = Some(MarkedSeal { id: seal.id, hash: seal.hash });
        if let Ok(Err(error)) = tokio::task::spawn_blocking(move || replace(&file, &text)).await {
            tracing::warn!(%error, "cannot write {FILE}");
        }
    }
}

/// Writes through a draft with a random name, because several nodes may share the folder.
fn replace(file: &Path, text: &str) -> io::Result<()> {
    let draft = file.with_extension(random::text::<9>());
    let written = files::private().write(true).create_new(true).open(&draft)?.write_all(text.as_bytes());
    written.and_then(|()| std::fs::rename(&draft, file)).inspect_err(|_| drop(std::fs::remove_file(&draft)))
}
