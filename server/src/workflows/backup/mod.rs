//! Backups: made beside a running hub, sealed under its master key, and restored to either kind of database.

pub mod archive;
pub mod make;
pub mod restore;
pub mod schedule;
pub mod store;

use thiserror::Error;

use crate::base::db::DbError;
use crate::base::start_error::StartError;

#[derive(Debug, Error)]
pub enum BackupError {
    #[error("it is not a Fieldpass backup")]
    Foreign,
    #[error("it is in format {0}, from a later hub")]
    Later(u8),
    #[error("it was made under another master key")]
    OtherKey,
    #[error("it is damaged or cut short, {0} bytes in")]
    Damaged(u64),
    #[error("{0}")]
    File(#[from] std::io::Error),
    #[error("{0}")]
    Store(#[from] object_store::Error),
    #[error("cannot use the database: {0}")]
    Database(#[from] DbError),
    #[error(transparent)]
    Hub(#[from] StartError),
}

pub type BackupResult<T> = Result<T, BackupError>;
