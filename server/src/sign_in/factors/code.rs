//! A code of digits, which can be typed in gloves and read out over the phone.

use fieldpass_protocol::random;
use fieldpass_protocol::secret::Secret;
use icu_normalizer::ComposingNormalizerBorrowed;
use serde::{Deserialize, Serialize};

/// Parsing drops the spaces and hyphens that people type or paste.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "String")]
pub struct DigitCode(Secret);

impl From<String> for DigitCode {
    fn from(typed: String) -> Self {
        let normalised = ComposingNormalizerBorrowed::new_nfkc().normalize_iter(typed.chars());
        let code: String = normalised.filter(|c| c.is_alphanumeric()).take(64).collect();
        Self(code.into())
    }
}

impl Default for DigitCode {
    fn default() -> Self {
        Self::from(String::new())
    }
}

/// Compares digests, so that the time taken does not reveal where two codes differ.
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

    /// The code in groups of four, for display.
    pub fn spaced(&self) -> String {
        self.expose().as_bytes().chunks(4).map(String::from_utf8_lossy).collect::<Vec<_>>().join(" ")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn code(typed: &str) -> DigitCode {
        DigitCode::from(typed.to_owned())
    }

    #[test]
    fn a_typed_code_loses_its_separators_and_has_plain_digits() {
        for (typed, expected) in [
            ("012345", "012345"),
            (" 012 345\n", "012345"),
            ("0123-4567", "01234567"),
            ("012\u{a0}345", "012345"),
            ("\u{ff11}\u{ff12}\u{ff13}", "123"),
            ("12a", "12a"),
            (" - ", ""),
        ] {
            assert_eq!(code(typed).expose(), expected, "{typed:?}");
        }
        assert_eq!(code(&"7".repeat(100)).expose().len(), 64);
    }

    #[test]
    fn codes_are_equal_only_with_the_same_digits() {
        assert!(code("123 456") == code("123-456"));
        assert!(code("123456") != code("123457"));
        assert!(code("012345") != code("12345"));
    }

    #[test]
    fn a_code_is_shown_in_groups_of_four() {
        for (typed, expected) in [("", ""), ("123456", "1234 56"), ("123456789012", "1234 5678 9012")] {
            assert_eq!(code(typed).spaced(), expected);
        }
    }

    #[test]
    fn a_new_code_has_exactly_the_digits_asked_for() {
        for count in [6, 8, 12] {
            // Enough that some begin with a zero.
            for _ in 0..200 {
                let code = DigitCode::of_digits(count);
                assert_eq!(code.expose().len(), count);
                assert!(code.expose().bytes().all(|byte| byte.is_ascii_digit()));
            }
        }
    }
}
