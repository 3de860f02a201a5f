//! What the hub refuses as its disks fill, so that there is always room for a revocation.
//!
//! Attachments are refused first, then captures and other bulk writes. Their senders keep them, and try again.

use std::path::Path;
use std::time::Duration;

use fieldpass_protocol::problem::Code;

use crate::base::disk::{Disk, Fullness, Space};
use crate::platform::error::{OpError, OpResult};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub struct Storage {
    /// It has the revocation journal.
    data: Disk,
    /// `None` for PostgreSQL, whose disk the hub cannot see.
    database: Option<Disk>,
    /// `None` for an S3 store.
    attachments: Option<Disk>,
}

impl Storage {
    pub fn new(data: &Path, database: Option<&Path>, attachments: Option<&Path>, reserve: u64) -> Self {
        let disk_of = |folder: &Path| Disk::of(folder, reserve);
        Self { data: disk_of(data), database: database.map(disk_of), attachments: attachments.map(disk_of) }
    }

    pub fn must_have_room_for_attachment(&self, bytes: u64) -> OpResult<()> {
        refuse_from(Fullness::Low, self.attachments.as_ref(), bytes)
    }

    /// For captures, documents and imports.
    pub fn must_have_room_for_rows(&self, bytes: u64) -> OpResult<()> {
        refuse_from(Fullness::VeryLow, self.database.as_ref(), bytes)
    }

    /// The disks that a revocation writes to.
    fn essential(&self) -> impl Iterator<Item = &Disk> {
        [Some(&self.data), self.database.as_ref()].into_iter().flatten()
    }

    /// Whether a revocation could be written now. It gives up the ballast if that is what it takes.
    pub fn make_room(&self) -> bool {
        self.essential().all(|disk| {
            let is_full = || disk.fullness_after(0) == Fullness::Full;
            !is_full() || (disk.adjust_ballast().is_ok() && !is_full())
        })
    }

    /// The space on whichever disk has the least above its reserve.
    pub fn tightest(&self) -> Option<Space> {
        let spaces = self.essential().chain(&self.attachments).filter_map(Disk::space);
        spaces.min_by_key(|space| i128::from(space.free) - i128::from(space.reserve))
    }

    /// It never returns.
    pub async fn keep_ballast(&self) {
        loop {
            if let Err(error) = self.essential().try_for_each(Disk::adjust_ballast) {
                tracing::debug!(%error, "cannot hold disk space back");
            }
            tokio::time::sleep(CHECK_INTERVAL).await;
        }
    }
}

fn refuse_from(limit: Fullness, disk: Option<&Disk>, bytes: u64) -> OpResult<()> {
    if disk.is_none_or(|disk| disk.fullness_after(bytes) < limit) {
        return Ok(());
    }
    let detail = "The hub's disk is nearly full, so it cannot take this now. Keep it and try again later, and tell IT.";
    Err(OpError::new(Code::Unavailable, detail))
}
