//! Errors, sorted by what the app should do.

use std::time::Duration;

use fieldpass_agent_core::{Error, Outage, OutageCode};

use crate::values::State;

pub type Result<T> = std::result::Result<T, AgentError>;

/// Each has a `text` that an operator can be shown.
#[derive(Clone, Debug, thiserror::Error, uniffi::Error)]
pub enum AgentError {
    /// Fix the input. Nothing was stored.
    #[error("{text}")]
    InvalidInput { text: String },
    /// The hub was not reached. Nothing was lost and nobody was signed out.
    #[error("{text}")]
    TryLater { text: String, retry_after: Option<Duration> },
    /// Show the screen for `state`: enrol, sign in, PIN or sync.
    #[error("{text}")]
    NotAllowed { text: String, state: State },
    /// Ask again. At no tries left, the operator has been signed out and their work kept.
    #[error("{text}")]
    WrongPin { text: String, tries_left: u8 },
    /// The hub will not let this person in. Show why.
    #[error("{text}")]
    Denied { text: String, code: String },
    /// The hub refused the request. Show why; repeating it unchanged will not help.
    #[error("{text}")]
    Refused { text: String, code: String },
    /// Try again once the device has been unlocked. Nothing was deleted.
    #[error("{text}")]
    KeysLocked { text: String },
    /// Enrol again. Unsent work is kept, and reaches a reviewer afterwards.
    #[error("{text}")]
    KeysGone { text: String },
    /// Ask the operator to free some space. What was queued before is safe.
    #[error("{text}")]
    DiskFull { text: String },
    /// The call was cancelled, or the agent is suspended. Nothing needs doing.
    #[error("{text}")]
    Cancelled { text: String },
    /// The disk, the key store or the agent itself failed. Report it.
    #[error("{text}")]
    Failed { text: String },
}

impl From<Error> for AgentError {
    fn from(error: Error) -> Self {
        let text = error.to_string();
        match error {
            Error::Input(_) => Self::InvalidInput { text },
            Error::Unreachable { outage: Outage::Busy(retry_after), .. } => {
                Self::TryLater { text, retry_after }
            }
            Error::Unreachable { .. } => Self::TryLater { text, retry_after: None },
            Error::NotAllowed { state, .. } => Self::NotAllowed { text, state },
            Error::WrongPin { tries_left } => Self::WrongPin { text, tries_left },
            Error::Denied(reason) => Self::Denied { text, code: reason.code },
            Error::Refused(reason) => Self::Refused { text, code: reason.code },
            Error::KeysLocked => Self::KeysLocked { text },
            Error::KeysGone => Self::KeysGone { text },
            Error::DiskFull => Self::DiskFull { text },
            Error::Cancelled => Self::Cancelled { text },
            Error::Damaged(_) | Error::Failed(_) => Self::Failed { text },
        }
    }
}

/// What somebody has to put right, such as `check_date`, from the `text` of a `TryLater` or a `Retrying`.
#[uniffi::export]
pub fn outage_code_in(text: String) -> Option<String> {
    OutageCode::in_message(&text).map(|code| code.as_str().into())
}
