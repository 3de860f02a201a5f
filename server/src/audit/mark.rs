//! The last seal that this hub made, kept outside the database.
//!
//! The hub seals whatever follows the last stored seal. Without this, someone could alter old entries, delete
//! their seals, and have the hub itself seal them again.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use fieldpass_protocol::encoding::{base64url, from_base64url};
use fieldpass_protocol::random;

use super::chain::{self, Seal};
use crate::db::{Conn, DbResult};
use crate::files;

const FILE: &str = "audit.mark";

pub struct Mark {
    file: PathBuf,
    seal: Option<(i64, Vec<u8>)>,
}

impl Mark {
    pub fn in_folder(data: &Path) -> Self {
        let (file, read) = (data.join(FILE), |text: String| {
            let (id, hash) = text.trim().split_once(' ')?;
            id.parse().ok().zip(from_base64url(hash))
        });
        Self { seal: std::fs::read_to_string(&file).ok().and_then(read), file }
    }

    /// The entry that was sealed, if the database no longer has that seal.
    pub async fn lost(&self, conn: &mut Conn) -> DbResult<Option<i64>> {
        let Some((id, hash)) = &self.seal else { return Ok(None) };
        Ok((!chain::has_seal(conn, *id, hash).await?).then_some(*id))
    }

    /// The seal must be committed. A file that falls behind only guards less, so it is not synced.
    pub async fn set(&mut self, seal: Seal) {
        let (file, text) = (self.file.clone(), format!("{} {}\n", seal.id, base64url(&seal.hash)));
        self.seal = Some((seal.id, seal.hash));
        if let Ok(Err(error)) = tokio::task::spawn_blocking(move || replace(&file, &text)).await {
            tracing::warn!(%error, "cannot write {FILE}");
        }
    }
}

/// Several nodes may share the folder.
fn replace(file: &Path, text: &str) -> io::Result<()> {
    let draft = file.with_extension(random::text::<9>());
    let written = files::private().write(true).create_new(true).open(&draft)?.write_all(text.as_bytes());
    written.and_then(|()| std::fs::rename(&draft, file)).inspect_err(|_| drop(std::fs::remove_file(&draft)))
}
