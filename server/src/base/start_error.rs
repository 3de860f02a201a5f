//! Why the hub, or one of its commands, cannot start.

use std::path::{Path, PathBuf};

use thiserror::Error;

use crate::base::db::DbError;
use crate::base::settings::SettingsError;

#[derive(Debug, Error)]
pub enum StartError {
    #[error(transparent)]
    Settings(#[from] SettingsError),
    #[error("cannot use {0}: {1}")]
    File(PathBuf, std::io::Error),
    #[error("cannot use the database: {0}")]
    Database(#[from] DbError),
    #[error(
        "the master key does not belong to this database; restore the key file that the database was made with"
    )]
    WrongMasterKey,
    #[error("there is no hub in {0}; run `fieldpass init` first, or restore its master key")]
    NotInitialised(PathBuf),
    #[error(
        "this is demo data, in which anyone can sign in as anyone; run `fieldpass init` with a new folder"
    )]
    DemoData,
    #[error(
        "this is a real hub's data, and the demo would let anyone sign in to it; give the demo its own folder"
    )]
    RealData,
    #[error("{0}")]
    Refused(String),
}

pub(crate) fn file_error(path: &Path) -> impl Fn(std::io::Error) -> StartError {
    move |error| StartError::File(path.into(), error)
}
