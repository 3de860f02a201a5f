//! The error that an operation returns: a stable code for programs and a sentence for people.
//!
//! It knows nothing of HTTP. Each front turns it into its own kind of reply, in one place.

use fieldpass_protocol::problem::Code;
use thiserror::Error;

use crate::base::db::DbError;
use crate::base::start_error::StartError;

pub type OpResult<T> = Result<T, OpError>;

#[derive(Clone, Debug, Error)]
#[error("{detail}")]
pub struct OpError {
    pub code: Code,
    pub detail: String,
}

impl OpError {
    pub fn new(code: Code, detail: impl Into<String>) -> Self {
        let mut detail: String = detail.into();
        // Parsers quote what they could not read, and that may be long.
        detail.truncate(detail.floor_char_boundary(600));
        Self { code, detail }
    }

    pub fn invalid(detail: impl Into<String>) -> Self {
        Self::new(Code::InvalidRequest, detail)
    }

    pub fn conflict(detail: impl Into<String>) -> Self {
        Self::new(Code::Conflict, detail)
    }

    /// Also the answer for something that exists beyond the caller's authority.
    pub fn not_found(what: &str) -> Self {
        Self::new(Code::NotFound, format!("There is no such {what}."))
    }

    /// Something that the hub depends on failed. The cause goes to the log, not to the caller.
    pub fn unavailable(what: &str, cause: impl std::fmt::Display) -> Self {
        tracing::error!(%cause, "{what} failed");
        Self::new(Code::Unavailable, format!("The hub cannot use {what} just now. Try again shortly."))
    }

    pub fn internal(cause: impl std::fmt::Display) -> Self {
        tracing::error!(%cause, "a request failed");
        Self::new(Code::Internal, "The hub failed. Its log has the cause.")
    }
}

impl From<DbError> for OpError {
    fn from(error: DbError) -> Self {
        match error {
            DbError::NoRow
            | DbError::AccessNotHeld
            | DbError::Unreadable(_)
            | DbError::TooNew(_)
            | DbError::MigrationChanged(_)
            | DbError::Scheme => Self::internal(error),
            _ => Self::unavailable("its database", error),
        }
    }
}

impl From<OpError> for StartError {
    fn from(error: OpError) -> Self {
        Self::Refused(error.detail)
    }
}
