//! Advisory locks on files. A lock ends when its file is closed, or its process dies.
//!
//! The standard library's own file locks are not implemented on Android before Rust 1.98, so
//! `clippy.toml` bans them.

use std::fs::File;
use std::io;

use rustix::fs::{FlockOperation, flock};
use rustix::io::{Errno, retry_on_intr};

fn apply(file: &File, operation: FlockOperation) -> io::Result<()> {
    Ok(retry_on_intr(|| flock(file, operation))?)
}

pub fn exclusive(file: &File) -> io::Result<()> {
    apply(file, FlockOperation::LockExclusive)
}

pub fn shared(file: &File) -> io::Result<()> {
    apply(file, FlockOperation::LockShared)
}

pub fn release(file: &File) -> io::Result<()> {
    apply(file, FlockOperation::Unlock)
}

/// Takes the lock unless someone else has it.
pub fn is_taken(file: &File) -> bool {
    flock(file, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK)
}
