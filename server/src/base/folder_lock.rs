//! The lock on a data folder. Hubs share it, and a command that replaces the database needs it alone.

use std::fs::{File, TryLockError};
use std::path::Path;

use crate::base::files;
use crate::base::start_error::{StartError, file_error};

/// Held until it is dropped, or its process ends.
pub struct FolderLock {
    _file: File,
}

impl FolderLock {
    pub fn shared(data: &Path) -> Result<Self, StartError> {
        Self::take(data, File::try_lock_shared, "is being restored or moved; wait for that to end")
    }

    #[expect(clippy::disallowed_methods, reason = "the hub does not run on Android")]
    pub fn alone(data: &Path) -> Result<Self, StartError> {
        Self::take(data, File::try_lock, "is in use; stop the hub first")
    }

    fn take(
        data: &Path,
        lock: fn(&File) -> Result<(), TryLockError>,
        refusal: &str,
    ) -> Result<Self, StartError> {
        let path = data.join("hub.lock");
        files::create_folder(data).map_err(file_error(data))?;
        let file =
            files::private().create(true).read(true).append(true).open(&path).map_err(file_error(&path))?;
        match lock(&file) {
            Ok(()) => Ok(Self { _file: file }),
            Err(TryLockError::WouldBlock) => {
                Err(StartError::Refused(format!("{} {refusal}", data.display())))
            }
            Err(TryLockError::Error(error)) => Err(StartError::File(path, error)),
        }
    }
}
