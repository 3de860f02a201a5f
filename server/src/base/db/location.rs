//! Which database the settings name.

use std::fmt;
use std::path::{Path, PathBuf};

use fieldpass_protocol::secret::Secret;
use percent_encoding::percent_decode_str;

use super::{DbError, DbResult};

#[derive(Clone)]
pub enum Location {
    Sqlite(PathBuf),
    Postgres(Secret),
}

impl Location {
    pub fn new(data: &Path, url: Option<&Secret>) -> DbResult<Self> {
        let Some(url) = url else { return Ok(Self::Sqlite(data.join("hub.db"))) };
        match url.expose().split_once(':') {
            Some(("postgres" | "postgresql", _)) => Ok(Self::Postgres(url.clone())),
            Some(("sqlite", rest)) => {
                let path = rest.strip_prefix("//").unwrap_or(rest).split('?').next().unwrap_or_default();
                Ok(Self::Sqlite(percent_decode_str(path).decode_utf8_lossy().into_owned().into()))
            }
            _ => Err(DbError::Scheme),
        }
    }

    /// `None` for PostgreSQL.
    pub fn folder(&self) -> Option<&Path> {
        match self {
            Self::Sqlite(file) => file.parent(),
            Self::Postgres(_) => None,
        }
    }

    /// Whether the SQLite file is absent, so that connecting would make an empty database.
    pub fn is_missing(&self) -> bool {
        matches!(self, Self::Sqlite(file) if !file.exists())
    }
}

/// It never shows the password.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(file) => write!(f, "SQLite in {}", file.display()),
            Self::Postgres(url) => match url.expose().parse::<sqlx::postgres::PgConnectOptions>() {
                Ok(options) => {
                    let name = options.get_database().unwrap_or(options.get_username());
                    write!(f, "PostgreSQL at {}:{}/{name}", options.get_host(), options.get_port())
                }
                Err(_) => f.write_str("PostgreSQL"),
            },
        }
    }
}
