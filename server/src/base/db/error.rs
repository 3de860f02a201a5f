//! Why a database operation failed.

use std::sync::Arc;

use thiserror::Error;

use super::{BUSY_TIMEOUT, VERSION};

#[derive(Debug, Error)]
pub enum DbError {
    #[error("{0}")]
    Postgres(#[from] sqlx::Error),
    /// Shared, because one failed commit is the failure of its whole group.
    #[error("{0}")]
    Sqlite(Arc<rusqlite::Error>),
    #[error("{0}")]
    File(#[from] std::io::Error),
    #[error("it stayed busy for {} seconds or more", BUSY_TIMEOUT.as_secs())]
    Busy,
    #[error("the connection has been closed, or its transaction was rolled back")]
    Closed,
    #[error("a transaction acted on someone's access without holding it")]
    AccessNotHeld,
    #[error("a row that must be there is not")]
    NoRow,
    #[error("the database holds a value that this hub cannot read, in column {0}")]
    Unreadable(String),
    #[error("the database is at schema version {0}, from a later hub; this one knows up to {VERSION}")]
    TooNew(i64),
    #[error(
        "migration {0} in this build is not the one that was applied to the database; use an unchanged release"
    )]
    MigrationChanged(i64),
    #[error("database_url must start with postgres://, postgresql:// or sqlite:")]
    Scheme,
}

impl From<rusqlite::Error> for DbError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sqlite(Arc::new(error))
    }
}

pub type DbResult<T> = Result<T, DbError>;
