//! Files in the data folder: readable by their owner alone, and whole or absent after a crash.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use fieldpass_protocol::random;

pub fn create_folder(path: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}

pub fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
}

/// Writes `path` unless it exists. Of several processes that try at once, exactly one writes it.
pub fn write_once(path: &Path, content: &[u8]) -> io::Result<()> {
    // The folder may be read-only, as one with a mounted secret is.
    if path.exists() {
        return Ok(());
    }
    let draft = draft_of(path, content)?;
    let linked = fs::hard_link(&draft, path);
    fs::remove_file(&draft)?;
    match linked {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        _ => sync_folder_of(path),
    }
}

pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    fs::rename(draft_of(path, content)?, path)?;
    sync_folder_of(path)
}

fn draft_of(path: &Path, content: &[u8]) -> io::Result<PathBuf> {
    let draft = path.with_extension(format!("{}.tmp", random::text::<6>()));
    let mut file = private().write(true).create_new(true).open(&draft)?;
    match file.write_all(content).and_then(|()| file.sync_all()) {
        Ok(()) => Ok(draft),
        Err(error) => fs::remove_file(&draft).and(Err(error)),
    }
}

/// Makes a new file's name as durable as its content.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    match path.parent().filter(|folder| cfg!(unix) && folder.is_dir()) {
        Some(folder) => File::open(folder)?.sync_all(),
        None => Ok(()),
    }
}
