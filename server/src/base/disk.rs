//! How full a disk is, measured against the reserve that the hub keeps on it.

use std::io::Write;
use std::path::{Path, PathBuf};

use fieldpass_protocol::limits::MIB;

use crate::base::files;

/// With less than this, the next write may fail.
const LEAST_FREE: u64 = MIB as u64 / 4;
const BALLAST_FILE: &str = "disk-reserve";
const LARGEST_BALLAST: u64 = 8 * MIB as u64;

/// From the most room to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fullness {
    Roomy,
    /// Less than the reserve is free.
    Low,
    /// Less than half of the reserve is free.
    VeryLow,
    Full,
}

/// In bytes.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub free: u64,
    pub reserve: u64,
}

impl Space {
    /// A small disk keeps a quarter of itself, whatever the setting says.
    fn new(size: u64, free: u64, wanted_reserve: u64) -> Self {
        Self { free, reserve: wanted_reserve.min(size / 4) }
    }

    /// How full the disk would be after `bytes` more were written.
    pub fn fullness_after(self, bytes: u64) -> Fullness {
        match self.free.saturating_sub(bytes) {
            left if left < LEAST_FREE => Fullness::Full,
            left if left < self.reserve / 2 => Fullness::VeryLow,
            left if left < self.reserve => Fullness::Low,
            _ => Fullness::Roomy,
        }
    }
}

/// The disk that a folder is on.
pub struct Disk {
    folder: PathBuf,
    wanted_reserve: u64,
}

impl Disk {
    pub fn of(folder: &Path, wanted_reserve: u64) -> Self {
        Self { folder: folder.into(), wanted_reserve }
    }

    /// `None` if the system does not say. Some network file systems report no size.
    pub fn space(&self) -> Option<Space> {
        let (size, free) = size_and_free(&self.folder).filter(|(size, _)| *size > 0)?;
        Some(Space::new(size, free, self.wanted_reserve))
    }

    pub fn fullness_after(&self, bytes: u64) -> Fullness {
        self.space().map_or(Fullness::Roomy, |space| space.fullness_after(bytes))
    }

    /// Another program can fill the disk, whatever the hub refuses. So while there is room, the hub keeps a file of
    /// ballast. It deletes that when the disk is full, and can then still write.
    pub fn adjust_ballast(&self) -> std::io::Result<()> {
        let Some(space) = self.space() else { return Ok(()) };
        let path = self.folder.join(BALLAST_FILE);
        let size = LARGEST_BALLAST.min(space.reserve / 2);
        if space.fullness_after(0) == Fullness::Full && path.exists() {
            tracing::error!(folder = %self.folder.display(), "the disk is full; using the space that was held back");
            std::fs::remove_file(path)
        } else if space.fullness_after(size) == Fullness::Roomy && !path.exists() {
            // Random bytes, since a file system that compresses would store zeros in no space.
            let mut bytes = vec![0; 64 * 1024];
            let mut file = files::private().create(true).write(true).truncate(true).open(path)?;
            for _ in 0..size / bytes.len() as u64 {
                getrandom::fill(&mut bytes).map_err(|error| std::io::Error::other(error.to_string()))?;
                file.write_all(&bytes)?;
            }
            Ok(())
        } else {
            Ok(())
        }
    }
}

#[cfg(unix)]
fn size_and_free(folder: &Path) -> Option<(u64, u64)> {
    let disk = rustix::fs::statvfs(folder).ok()?;
    Some((disk.f_blocks.saturating_mul(disk.f_frsize), disk.f_bavail.saturating_mul(disk.f_frsize)))
}

#[cfg(not(unix))]
fn size_and_free(_folder: &Path) -> Option<(u64, u64)> {
    None
}

#[cfg(test)]
mod tests {
    use super::Fullness::{Full, Low, Roomy, VeryLow};
    use super::*;

    const MIB: u64 = super::MIB as u64;

    #[test]
    fn fullness_goes_by_what_would_be_left_of_the_reserve() {
        let space = Space::new(10_000 * MIB, 1000 * MIB, 512 * MIB);
        for (written, expected) in
            [(488, Roomy), (489, Low), (744, Low), (745, VeryLow), (1000, Full), (9000, Full)]
        {
            assert_eq!(space.fullness_after(written * MIB), expected, "after {written} MiB");
        }
    }

    #[test]
    fn a_small_disk_keeps_a_quarter_of_itself() {
        assert_eq!(Space::new(64 * MIB, 60 * MIB, 512 * MIB).reserve, 16 * MIB);
    }
}
