//! A code of digits, which can be typed in gloves and read out over the phone.

use fieldpass_protocol::random;
use fieldpass_protocol::secret::Secret;
use icu_normalizer::ComposingNormalizerBorrowed;
use serde::{Deserialize, Serialize};

/// Read from a form, it drops the spaces and hyphens that people type or paste.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "String")]
pub struct DigitCode(Secret);

impl From<String> for DigitCode {
    fn from(typed: String) -> Self {
        let plain = ComposingNormalizerBorrowed::new_nfkc();
        Self(
            plain
                .normalize_iter(typed.chars())
                .filter(|c| c.is_alphanumeric())
                .take(64)
                .collect::<String>()
                .into(),
        )
    }
}

impl Default for DigitCode {
    fn default() -> Self {
        Self::from(String::new())
    }
}

/// By digest, so that the time taken says nothing of where two differ.
impl PartialEq for DigitCode {
    fn eq(&self, other: &Self) -> bool {
        self.0.digest() == other.0.digest()
    }
}

impl DigitCode {
    pub fn of_digits(count: usize) -> Self {
        // 128 bits leave no bias worth a retry.
        let number = u128::from_be_bytes(random::bytes()) % 10_u128.pow(count as u32);
        Self(format!("{number:0count$}").into())
    }

    pub fn expose(&self) -> &str {
        self.0.expose()
    }

    /// In fours.
    pub fn spaced(&self) -> String {
        self.expose().as_bytes().chunks(4).map(String::from_utf8_lossy).collect::<Vec<_>>().join(" ")
    }
}
