//! The journal's file: lines of JSON, only ever added to. Several nodes may share it.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

use tokio::task::spawn_blocking;

use crate::base::files;

pub const FILE: &str = "revocations.journal";

/// Splits the file into lines. It accepts any Unicode encoding and line ending, since an editor may have saved the
/// file.
pub fn lines_of(bytes: &[u8]) -> Vec<String> {
    let text = fieldpass_protocol::text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes));
    text.split(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty()).map(Into::into).collect()
}

/// The lines from `offset` on, and where they end. A file that is not there has none.
pub async fn read(path: &Path, offset: u64) -> io::Result<(Vec<String>, u64)> {
    let path = path.to_owned();
    let read = move || {
        let mut file = match std::fs::File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok((Vec::new(), 0)),
            file => file?,
        };
        let mut bytes = Vec::new();
        file.seek(SeekFrom::Start(offset))?;
        file.read_to_end(&mut bytes)?;
        Ok((lines_of(&bytes), offset + bytes.len() as u64))
    };
    spawn_blocking(read).await?
}

/// Returns once the lines are on disk.
pub async fn append(path: &Path, lines: Vec<String>) -> io::Result<()> {
    let path = path.to_owned();
    let append = move || {
        let mut file = files::private().create(true).append(true).open(&path)?;
        // Each starts its own line, even after one that a crash cut short.
        file.write_all(format!("\n{}", lines.join("\n")).as_bytes())?;
        file.sync_data()?;
        files::sync_folder_of(&path)
    };
    spawn_blocking(append).await?
}
