//! What an organisation asks of a password.

use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::{DAY, Timestamp};
use icu_normalizer::ComposingNormalizerBorrowed;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::text::Email;
use crate::platform::error::{OpError, OpResult};

pub const LONGEST: usize = 128;
pub const MOST_HISTORY: u32 = 24;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct PasswordRules {
    pub min_length: u32,
    /// It needs a capital, a small letter, a digit and a symbol.
    pub mixed: bool,
    /// How many of the latest passwords cannot be used again.
    pub history: u32,
    /// After this it must be changed at the next sign-in. 0 is never.
    pub max_age_days: u32,
}

impl Default for PasswordRules {
    fn default() -> Self {
        Self { min_length: 12, mixed: true, history: 5, max_age_days: 90 }
    }
}

impl PasswordRules {
    pub fn fault(&self) -> Option<&'static str> {
        if !(8..=64).contains(&self.min_length) {
            Some("The least length of a password must be from 8 to 64.")
        } else if self.history > MOST_HISTORY {
            Some("At most 24 earlier passwords can be remembered.")
        } else if self.max_age_days != 0 && !(30..=730).contains(&self.max_age_days) {
            Some("A password's age limit must be from 30 to 730 days, or 0 for none.")
        } else {
            None
        }
    }

    /// For choosing one password for several organisations. Each applies its own age limit.
    pub fn strictest(all: impl IntoIterator<Item = Self>) -> Self {
        let both = |a: Self, b: Self| Self {
            min_length: a.min_length.max(b.min_length),
            mixed: a.mixed || b.mixed,
            history: a.history.max(b.history),
            ..a
        };
        all.into_iter().reduce(both).unwrap_or_default()
    }

    pub fn has_expired(&self, set_at: Timestamp, now: Timestamp) -> bool {
        self.max_age_days > 0 && now.since(set_at) >= self.max_age_days * DAY
    }

    pub fn in_words(&self) -> String {
        let mixed = if self.mixed { ", with a capital, a small letter, a digit and a symbol" } else { "" };
        format!("At least {} characters{mixed}.", self.min_length)
    }

    pub fn check(&self, password: &Secret, email: &Email) -> OpResult<()> {
        let password = normalised(password);
        let text = password.expose();
        let length = text.chars().count();
        let kinds = [
            (text.contains(char::is_uppercase), "a capital"),
            (text.contains(char::is_lowercase), "a small letter"),
            (text.contains(char::is_numeric), "a digit"),
            (text.contains(|c: char| !c.is_alphanumeric()), "a symbol"),
        ];
        let lacking: Vec<&str> =
            kinds.into_iter().filter(|(has, _)| self.mixed && !has).map(|(_, name)| name).collect();
        let fault = if length < self.min_length as usize {
            format!("That password has {length} characters, and needs {}.", self.min_length)
        } else if length > LONGEST {
            format!("A password may have {LONGEST} characters at most.")
        } else if !lacking.is_empty() {
            format!("That password needs {}.", lacking.join(" and "))
        } else if text.to_ascii_lowercase().contains(&email.key()) {
            "A password must not contain your address.".into()
        } else {
            return Ok(());
        };
        Err(OpError::invalid(fault))
    }
}

/// Keyboards differ in how they compose one letter (NIST SP 800-63B).
pub fn normalised(password: &Secret) -> Secret {
    ComposingNormalizerBorrowed::new_nfkc().normalize(password.expose()).into_owned().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_refused_with_what_it_lacks() {
        let email: Email = "ana@example.com".parse().unwrap();
        let cases = [
            ("Correct-horse-9", None),
            ("Short-9", Some("That password has 7 characters, and needs 12.")),
            ("correct-horse-9", Some("That password needs a capital.")),
            ("CorrectHorseBattery", Some("That password needs a digit and a symbol.")),
            ("9-ANA@example.com", Some("A password must not contain your address.")),
        ];
        for (password, refusal) in cases {
            let error = PasswordRules::default().check(&password.into(), &email).err();
            assert_eq!(error.map(|error| error.detail).as_deref(), refusal, "{password}");
        }
    }
}
