//! Why a delivery to another service failed, and whether to try again.

use std::time::Duration;

use fieldpass_protocol::time::{HOUR, Timestamp};
use http::header;
use oauth2::HttpResponse;

use super::CallError;
use crate::base::db::DbError;

const CAUSE_CHARACTERS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FailureKind {
    /// An outage, or a setting that someone must correct.
    Temporary,
    /// Nothing is broken, but it cannot go yet. A daily limit is one example.
    Postponed,
    /// No retry can help.
    Permanent,
    /// It is no longer worth delivering.
    Expired,
}

pub struct DeliveryError {
    pub cause: String,
    pub kind: FailureKind,
    /// The least time to wait before a retry.
    pub wait: Duration,
}

impl DeliveryError {
    pub fn new(kind: FailureKind, cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), kind, wait: Duration::ZERO }
    }

    pub fn temporary(cause: impl ToString) -> Self {
        Self::new(FailureKind::Temporary, cause)
    }

    pub fn postponed(cause: impl ToString, wait: Duration) -> Self {
        Self { wait, ..Self::new(FailureKind::Postponed, cause) }
    }

    pub fn permanent(cause: impl ToString) -> Self {
        Self::new(FailureKind::Permanent, cause)
    }

    /// The cause, fit to store and show. Much of it may be the other service's own words.
    pub fn printable_cause(&self) -> String {
        self.cause.chars().map(|c| if c.is_control() { ' ' } else { c }).take(CAUSE_CHARACTERS).collect()
    }

    /// Fails unless the reply is a success. Even a refusal counts as temporary, since it usually means a setting
    /// that someone will correct. It obeys a `Retry-After` of up to an hour.
    pub fn unless_success(reply: &HttpResponse, now: Timestamp) -> Result<(), Self> {
        if reply.status().is_success() {
            return Ok(());
        }
        let header = reply.headers().get(header::RETRY_AFTER).and_then(|value| value.to_str().ok());
        let wait = header.and_then(|value| parse_retry_after(value, now)).unwrap_or_default();
        Err(Self { wait: wait.min(HOUR), ..Self::temporary(format!("it answered {}", reply.status())) })
    }
}

/// The wait after so many failures in a row. It doubles from a second.
pub fn backoff(failures: u32, longest: Duration) -> Duration {
    Duration::from_secs(1 << failures.saturating_sub(1).min(16)).min(longest)
}

/// The header holds a number of seconds or a date.
fn parse_retry_after(value: &str, now: Timestamp) -> Option<Duration> {
    match value.parse() {
        Ok(seconds) => Some(Duration::from_secs(seconds)),
        Err(_) => Timestamp::from_http_date(value).map(|date| date.since(now)),
    }
}

impl From<CallError> for DeliveryError {
    fn from(error: CallError) -> Self {
        Self::temporary(error)
    }
}

impl From<DbError> for DeliveryError {
    fn from(error: DbError) -> Self {
        Self::temporary(error)
    }
}
