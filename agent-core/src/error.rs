//! Errors, sorted by what the caller should do about them.

use std::io;
use std::time::Duration;

use fieldpass_protocol::sync::Reason;
use rusqlite::{ErrorCode, ffi};
use thiserror::Error;

use crate::host::KeyError;
use crate::state::State;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Each message is a sentence that an operator can be shown.
#[derive(Clone, Debug, Error)]
pub enum Error {
    /// Fix the input. Nothing was stored.
    #[error("{0}")]
    Input(String),
    /// Try later. Nothing was lost and nobody was signed out. [`Error::outage_code`] says whether somebody has
    /// to act first.
    #[error("The hub could not be reached: {cause}.")]
    Unreachable { outage: Outage, cause: String },
    /// Get the agent out of `state` first: enrol, sign in, unlock or sync.
    #[error("{message}")]
    NotAllowed { state: State, message: String },
    /// Ask for the PIN again. At no tries left, the operator has been signed out.
    #[error("{}", wrong_pin(*.tries_left))]
    WrongPin { tries_left: u8 },
    /// The hub will not let this person in. Show them why.
    #[error("{}", .0.message)]
    Denied(Reason),
    /// The hub refused the request. Show why; repeating it unchanged will not help.
    #[error("{}", .0.message)]
    Refused(Reason),
    /// Try again once the device has been unlocked. Nothing was deleted.
    #[error("The device's keys are locked for now. Unlock the device and try again.")]
    KeysLocked,
    /// Enrol again. Unsent work is kept, and reaches a reviewer afterwards.
    #[error(
        "The device's keys are gone. Enrol it again with a new link; its unsent work will go to a reviewer."
    )]
    KeysGone,
    /// Free some space. What was queued before is safe.
    #[error("The disk is full. Free some space and try again; earlier captures are safe.")]
    DiskFull,
    /// The sync was cancelled, or the agent is suspended.
    #[error("The sync was stopped. It carries on from here next time.")]
    Cancelled,
    /// The store is damaged. The agent salvages it by itself, so this is seen only if that failed.
    #[error("The agent's store is damaged: {0}.")]
    Damaged(String),
    /// The disk or the key store failed in some other way.
    #[error("{0}")]
    Failed(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outage {
    /// No connection could be made, or nothing at all gets through.
    Offline,
    /// The exchange broke off, or something other than the hub answered.
    Broken,
    TimedOut,
    /// The hub, or a proxy before it, is overloaded or down. It may say for how long.
    Busy(Option<Duration>),
}

fn wrong_pin(tries_left: u8) -> String {
    match tries_left {
        0 => "That PIN is wrong, and it was the last try. Sign in again; your queued work is safe.".into(),
        1 => "That PIN is wrong. One more wrong PIN will sign you out.".into(),
        left => format!("That PIN is wrong. You have {left} tries left."),
    }
}

impl Error {
    /// The error for an answer that fails verification. It counts as a network fault, and changes nothing.
    pub(crate) fn unverified(cause: impl std::fmt::Display) -> Self {
        Self::Unreachable { outage: Outage::Broken, cause: format!("the answer was not the hub's ({cause})") }
    }
}

impl From<KeyError> for Error {
    fn from(error: KeyError) -> Self {
        match error {
            KeyError::Locked => Self::KeysLocked,
            KeyError::Gone => Self::KeysGone,
            KeyError::Failed(cause) => Self::Failed(format!("The key store failed: {cause}.")),
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge => {
                Self::DiskFull
            }
            _ => Self::Failed(format!("The agent's folder cannot be used: {error}.")),
        }
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        use rusqlite::Error::*;
        match error.sqlite_error().map(|cause| (cause.code, cause.extended_code)) {
            // A quota, or no room for the write-ahead log's index, shows as an I/O error.
            Some((ErrorCode::DiskFull, _) | (_, ffi::SQLITE_IOERR_WRITE | ffi::SQLITE_IOERR_SHMSIZE)) => {
                Self::DiskFull
            }
            // The statements are fixed, so a plain error means that the schema is not what it was.
            Some((ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase, _) | (_, ffi::SQLITE_ERROR)) => {
                Self::Damaged(error.to_string())
            }
            _ => match error {
                FromSqlConversionFailure(..)
                | InvalidColumnType(..)
                | IntegralValueOutOfRange(..)
                | Utf8Error(..)
                | SqlInputError { .. } => Self::Damaged(error.to_string()),
                _ => Self::Failed(format!("The agent's store cannot be used: {error}.")),
            },
        }
    }
}
