//! How a person proved who they are, as a sign-in keeps it and a token says it. Nothing here is ever guessed.

use std::time::Duration;

use fieldpass_protocol::json::is_default;
use fieldpass_protocol::time::{MINUTE, Timestamp};
use fieldpass_protocol::words;
use serde::{Deserialize, Serialize};

/// How long a second factor counts as a step-up.
pub const STEP_UP: Duration = MINUTE.saturating_mul(15);

words! {
    /// The values of `acr`.
    pub enum Level {
        /// A second factor, at any time in this sign-in.
        Mfa = "mfa",
        /// A second factor within [`STEP_UP`].
        StepUp = "step_up",
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Assurance {
    pub authenticated_at: Option<Timestamp>,
    /// RFC 8176.
    pub amr: Vec<String>,
    /// What the app asked for, or else what a factor of the hub's gave.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub level: Option<Level>,
    /// The identity is not the membership's own, but is linked to it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_linked: bool,
}

impl Assurance {
    /// Entra's `acrs` is no evidence: it is issued even where no policy covers the person.
    pub fn has_mfa(&self) -> bool {
        self.amr.iter().any(|method| method == "mfa")
    }

    /// `None` unless it counts as a step-up now.
    pub fn step_up_ends(&self, now: Timestamp) -> Option<Timestamp> {
        self.authenticated_at
            .filter(|_| self.has_mfa())
            .map(|at| at + STEP_UP)
            .filter(|end| end.seconds() > now.seconds())
    }

    pub fn reaches(&self, level: Level, now: Timestamp) -> bool {
        match level {
            Level::Mfa => self.has_mfa(),
            Level::StepUp => self.step_up_ends(now).is_some(),
        }
    }

    /// A token's `acr`, and when that stops being true.
    pub fn acr(&self, now: Timestamp) -> (Option<Level>, Timestamp) {
        match (self.level, self.step_up_ends(now)) {
            (Some(Level::StepUp), Some(end)) => (self.level, end),
            (level, _) => (level.map(|_| Level::Mfa), Timestamp::MAX),
        }
    }
}
