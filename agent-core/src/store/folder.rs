//! The names in the agent's folder.
//!
//! ```text
//! store-N.db    the database; salvage makes the next N, so other processes can tell
//! damaged-N.db  what salvage started from, until the next erasure
//! identity      a spare copy of the device's identity, with its keys wrapped
//! reserve       space held back, so that a full disk can still sync
//! revoked-ID    empty; the order to wipe, where the disk was too full to store it
//! files/        sealed attachments
//! *.lock        empty files that processes take turns on
//! ```

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;

use fieldpass_protocol::ids::DeviceId;
use fieldpass_protocol::limits::KIB;
use fieldpass_protocol::random;

use super::facts::{self, Identity};
use super::files;

const RESERVE_BYTES: usize = 256 * KIB;

pub struct Folder(pub PathBuf);

impl Folder {
    pub fn database(&self, generation: u32) -> PathBuf {
        self.0.join(format!("store-{generation}.db"))
    }

    pub fn generation(&self) -> io::Result<u32> {
        let number = |name: &String| name.strip_prefix("store-")?.strip_suffix(".db")?.parse().ok();
        Ok(files::names(&self.0)?.iter().filter_map(number).max().unwrap_or(1))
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
            let generation =
                name.strip_prefix("store-").and_then(|rest| rest.split('.').next()?.parse::<u32>().ok());
            name.starts_with("damaged-") || generation.is_some_and(|generation| generation < current)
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
        facts::decode(&fs::read(self.0.join("identity")).ok()?)
    }

    pub fn set_spare_identity(&self, identity: Option<&Identity>) -> io::Result<()> {
        let path = self.0.join("identity");
        match identity {
            Some(identity) => files::replace(&path, &facts::encode(identity)),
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
        // If it cannot be removed, the write that needed the space says so.
        let _ = files::remove(&self.0.join("reserve"));
    }
}
