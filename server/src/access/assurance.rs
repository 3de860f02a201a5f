//! How a person proved who they are. A sign-in stores it, and tokens report it. Nothing here is ever guessed.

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
    /// The authentication methods that were used (RFC 8176).
    pub amr: Vec<String>,
    /// The level that the app asked for, or else the one reached with one of the hub's own second factors.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub level: Option<Level>,
    /// They signed in with a linked identity, not the membership's own.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_linked: bool,
}

impl Assurance {
    /// Entra's `acrs` is no evidence: it is issued even where no policy covers the person.
    pub fn has_mfa(&self) -> bool {
        self.amr.iter().any(|method| method == "mfa")
    }

    /// When the step-up ends. `None` if there is none now.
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

#[cfg(test)]
mod tests {
    use super::*;

    const SIGNED_IN: i64 = 1_000_000;

    fn after(seconds: i64) -> Timestamp {
        Timestamp::from_seconds(SIGNED_IN + seconds)
    }

    fn assurance(method: &str, level: Option<Level>) -> Assurance {
        Assurance { authenticated_at: Some(after(0)), amr: vec![method.into()], level, is_linked: false }
    }

    #[test]
    fn a_second_factor_is_a_step_up_for_fifteen_minutes() {
        for (method, age, is_mfa, is_step_up) in [
            ("pwd", 0, false, false),
            ("mfa", 0, true, true),
            ("mfa", 899, true, true),
            ("mfa", 900, true, false),
        ] {
            let assurance = assurance(method, None);
            assert_eq!(assurance.reaches(Level::Mfa, after(age)), is_mfa, "{method} after {age} s");
            assert_eq!(assurance.reaches(Level::StepUp, after(age)), is_step_up, "{method} after {age} s");
        }
    }

    #[test]
    fn a_second_factor_at_an_unknown_time_is_no_step_up() {
        let undated = Assurance { authenticated_at: None, ..assurance("mfa", None) };
        assert!(undated.reaches(Level::Mfa, after(0)));
        assert!(!undated.reaches(Level::StepUp, after(0)));
    }

    #[test]
    fn acr_falls_back_to_mfa_when_the_step_up_ends() {
        for (level, age, expected) in [
            (None, 0, (None, Timestamp::MAX)),
            (Some(Level::Mfa), 0, (Some(Level::Mfa), Timestamp::MAX)),
            (Some(Level::StepUp), 899, (Some(Level::StepUp), after(900))),
            (Some(Level::StepUp), 900, (Some(Level::Mfa), Timestamp::MAX)),
        ] {
            assert_eq!(assurance("mfa", level).acr(after(age)), expected, "{level:?} after {age} s");
        }
    }
}
