//! The layout of the agent's folder.
//!
//! ```text
//! store-N.db    the database; salvage makes the next N, so other processes can tell
//! damaged-N.db  what salvage started from, until the next erasure
//! identity      a spare copy of the device's identity, with its keys wrapped
//! reserve       space held back, so that a full disk can still sync
//! revoked-ID    empty; the order to wipe, where the disk was too full to store it
//! files/        sealed attachments
//! *.lock        empty files that processes lock
//! ```

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;

use fieldpass_protocol::ids::DeviceId;
use fieldpass_protocol::limits::KIB;
use fieldpass_protocol::random;

use super::files;
use super::metadata::{self, Identity};

const RESERVE_BYTES: usize = 256 * KIB;

pub struct Folder(pub PathBuf);

/// The N in a name such as `store-N.db`.
fn number(prefix: &str, name: &str) -> Option<u32> {
    name.strip_prefix(prefix)?.strip_suffix(".db")?.parse().ok()
}

impl Folder {
    /// In a folder that the agent has never used, the name of an unrelated file that it would overwrite.
    pub fn foreign_name(&self) -> Option<&'static str> {
        let taken = ["identity", "reserve", "files"].into_iter().find(|name| self.0.join(name).exists())?;
        // This is checked second, because a process that is starting beside this one makes its lock first.
        let is_ours = self.0.join("store.lock").exists() || self.spare_identity().is_some();
        (!is_ours && !self.generation().is_ok_and(|current| self.database(current).exists())).then_some(taken)
    }

    pub fn database(&self, generation: u32) -> PathBuf {
        self.0.join(format!("store-{generation}.db"))
    }

    pub fn generation(&self) -> io::Result<u32> {
        Ok(files::names(&self.0)?.iter().filter_map(|name| number("store-", name)).max().unwrap_or(1))
    }

    pub fn is_current(&self, generation: u32) -> bool {
        self.database(generation).exists() && !self.database(generation + 1).exists()
    }

    pub fn damaged(&self, generation: u32) -> PathBuf {
        self.0.join(format!("damaged-{generation}.db"))
    }

    /// Also removes any earlier generation that a crash during salvage left behind.
    pub fn remove_damaged(&self) -> io::Result<()> {
        let current = self.generation()?;
        let is_old = |name: &&String| {
            let database = name.strip_suffix("-wal").or(name.strip_suffix("-shm")).unwrap_or(name);
            number("damaged-", database).is_some()
                || number("store-", database).is_some_and(|old| old < current)
        };
        files::names(&self.0)?.iter().filter(is_old).try_for_each(|name| files::remove(&self.0.join(name)))
    }

    pub fn wipe_order(&self, device: DeviceId) -> PathBuf {
        self.0.join(format!("revoked-{device}"))
    }

    pub fn attachments(&self) -> PathBuf {
        self.0.join("files")
    }

    pub fn lock_file(&self, name: &str) -> io::Result<File> {
        files::open(&self.0.join(format!("{name}.lock")))
    }

    pub fn spare_identity(&self) -> Option<Identity> {
        metadata::decode(&fs::read(self.0.join("identity")).ok()?)
    }

    pub fn set_spare_identity(&self, identity: Option<&Identity>) -> io::Result<()> {
        let path = self.0.join("identity");
        match identity {
            Some(identity) => files::replace(&path, &metadata::encode(identity)),
            None => files::remove(&path),
        }
    }

    pub fn hold_reserve(&self) -> io::Result<()> {
        let path = self.0.join("reserve");
        if fs::metadata(&path).is_ok_and(|file| file.len() >= RESERVE_BYTES as u64) {
            return Ok(());
        }
        // Random, so that a file system that compresses must really set the space aside.
        let filled = files::open(&path).and_then(|mut file| {
            (0..RESERVE_BYTES / 4096).try_for_each(|_| file.write_all(&random::bytes::<4096>()))
        });
        match filled {
            // Under a limit on the size of files, a reserve is neither possible nor of use.
            Err(error) if error.kind() == io::ErrorKind::FileTooLarge => Ok(()),
            filled => filled.inspect_err(|_| self.release_reserve()),
        }
    }

    pub fn release_reserve(&self) {
        // If it cannot be removed, the write that needed the space reports the failure.
        let _ = files::remove(&self.0.join("reserve"));
    }
}
