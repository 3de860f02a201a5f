//! A disk that can really be filled: a small tmpfs, in a mount namespace that ends with the test.

use std::path::{Path, PathBuf};

use tempfile::TempDir;
use tokio::io::AsyncReadExt;
use tokio::process::Child;

use crate::hub::scratch;
use crate::needs;
use crate::processes::command;

pub struct SmallDisk {
    holder: Child,
    mount_point: TempDir,
    /// Where the test reaches the disk, through the root of the process that holds it.
    pub outside: PathBuf,
}

impl SmallDisk {
    /// `None` where that is not allowed.
    pub async fn mount(mib: usize) -> Option<Self> {
        let disk = Self::try_to_mount(mib).await;
        needs("unshare, with a tmpfs", disk.is_some());
        disk
    }

    async fn try_to_mount(mib: usize) -> Option<Self> {
        let mount_point = scratch();
        let script = format!("mount -t tmpfs -o size={mib}m tmpfs \"$0\" && echo && read -r _");
        let mut holder = command("unshare");
        holder.args(["--map-root-user", "--mount", "sh", "-c", &script]).arg(mount_point.path());
        let mut holder = holder.spawn().ok()?;
        holder.stdout.as_mut()?.read_u8().await.ok()?;
        let outside = format!("/proc/{}/root{}", holder.id()?, mount_point.path().display()).into();
        Some(Self { holder, mount_point, outside })
    }

    /// Where a program that [`Self::launcher`] started finds the disk.
    pub fn inside(&self) -> &Path {
        self.mount_point.path()
    }

    /// The start of a command line that runs a program where it sees the disk.
    pub fn launcher(&self) -> Vec<String> {
        let holder = self.holder.id().unwrap().to_string();
        ["nsenter", "--user", "--mount", "--preserve-credentials", "--target", &holder].map(Into::into).into()
    }
}
