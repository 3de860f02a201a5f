//! Text that people supply, checked as it is read so that the rest of the hub can store and show it.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use fieldpass_protocol::string_schema;
use icu_normalizer::ComposingNormalizerBorrowed;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::base::db::convert;

/// Whether it changes the direction of the text after it, which can make that text read as something else.
pub fn is_direction_control(c: char) -> bool {
    matches!(c, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// Whether it shows as nothing, and no language needs it for spelling. Pasted text often has such characters.
pub fn is_stray(c: char) -> bool {
    is_direction_control(c) || matches!(c, '\u{AD}' | '\u{200B}' | '\u{2060}'..='\u{2064}' | '\u{FEFF}')
}

/// Unicode's default ignorable code points. Besides the stray ones, they are joiners, direction marks, fillers,
/// variation selectors and tags.
fn is_invisible(c: char) -> bool {
    is_stray(c)
        || matches!(c,
            '\u{34F}' | '\u{61C}' | '\u{115F}' | '\u{1160}' | '\u{17B4}' | '\u{17B5}' | '\u{180B}'..='\u{180F}'
            | '\u{200C}'..='\u{200F}' | '\u{2065}'..='\u{206F}' | '\u{3164}' | '\u{FE00}'..='\u{FE0F}' | '\u{FFA0}'
            | '\u{FFF0}'..='\u{FFF8}' | '\u{1BCA0}'..='\u{1BCA3}' | '\u{1D173}'..='\u{1D17A}' | '\u{E0000}'..='\u{E0FFF}')
}

/// Trimmed, not empty, at most `MAX` characters, and free of control characters but for line breaks
/// and tabs. [Stray](is_stray) characters are dropped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Text<const MAX: usize>(String);

pub type Name = Text<200>;

pub type Remark = Text<1000>;

pub type StaffNo = Text<64>;

impl<const MAX: usize> Text<MAX> {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl<const MAX: usize> FromStr for Text<MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.replace(is_stray, "");
        let text = text.trim();
        if text.is_empty() {
            Err("it must not be empty".into())
        } else if text.chars().nth(MAX).is_some() {
            Err(format!("it must be at most {MAX} characters"))
        } else if text.contains(|c: char| c.is_control() && !"\n\r\t".contains(c)) {
            Err("it must not contain control characters".into())
        } else {
            Ok(Self(text.into()))
        }
    }
}

impl<const MAX: usize> TryFrom<String> for Text<MAX> {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl<const MAX: usize> fmt::Display for Text<MAX> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// For `deserialize_with`: blank text counts as none.
pub fn unless_blank<'de, D: Deserializer<'de>, const MAX: usize>(
    deserializer: D,
) -> Result<Option<Text<MAX>>, D::Error> {
    let text = Option::<String>::deserialize(deserializer)?.filter(|text| !text.trim().is_empty());
    text.map(|text| text.parse().map_err(de::Error::custom)).transpose()
}

/// Kept as it was written but for invisible characters, and compared without regard to case.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Email(String);

impl Email {
    /// Only ASCII is folded: Unicode folding would let the Kelvin sign stand in for a `k`.
    pub fn key(&self) -> String {
        self.0.to_ascii_lowercase()
    }

    /// For an address that a provider vouches for. With a character dropped, it would be someone else's.
    pub fn exactly(text: &str) -> Option<Self> {
        text.parse().ok().filter(|_| !text.contains(is_invisible))
    }

    /// Refuses an address that only looks like one in plain letters. Call it before giving an address to a person.
    pub fn must_not_imitate(&self) -> Result<(), String> {
        let is_greek_or_cyrillic = |c: &char| matches!(c, '\u{370}'..='\u{52F}');
        let mixed_in = |word: &str| {
            word.chars()
                .find(is_greek_or_cyrillic)
                .filter(|_| word.contains(|c: char| c.is_ascii_alphabetic()))
        };
        let is_styled_ascii = |c: &char| {
            !c.is_ascii()
                && ComposingNormalizerBorrowed::new_nfkc().normalize(c.encode_utf8(&mut [0; 4])).is_ascii()
        };
        match self.0.split(['@', '.']).find_map(mixed_in).or_else(|| self.0.chars().find(is_styled_ascii)) {
            Some(c) => {
                Err(format!("{self} has {c} (U+{:04X}), which only looks like a plain letter.", u32::from(c)))
            }
            None => Ok(()),
        }
    }

    pub fn is_in(&self, domain: &str) -> bool {
        self.0.split_once('@').is_some_and(|(_, own)| own.eq_ignore_ascii_case(domain))
    }
}

impl FromStr for Email {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let text = text.replace(is_invisible, "");
        let text = text.trim();
        let has_parts =
            |(local, domain): (&str, &str)| !local.is_empty() && !domain.is_empty() && !domain.contains('@');
        if text.len() <= 254
            && text.split_once('@').is_some_and(has_parts)
            && !text.contains(|c: char| c.is_control() || c.is_whitespace())
        {
            Ok(Self(text.into()))
        } else {
            Err("it must be an email address such as name@example.com")
        }
    }
}

impl TryFrom<String> for Email {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        text.parse()
    }
}

impl fmt::Display for Email {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

// These are read back as they were stored, even if an earlier release took what is now dropped.
convert!(Email as String, ToString::to_string, |text| Some(Email(text)));
convert!(Name as String, ToString::to_string, |text| Some(Text(text)));
convert!(Remark as String, ToString::to_string, |text| Some(Text(text)));
convert!(StaffNo as String, ToString::to_string, |text| Some(Text(text)));

string_schema!({ "format": "email", "maxLength": 254 }: Email);

impl<const MAX: usize> JsonSchema for Text<MAX> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("Text{MAX}").into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "string", "minLength": 1, "maxLength": MAX })
    }
}

/// For comparing names without regard to case. SQL's own case folding differs between the two databases.
pub fn case_key(text: &str) -> String {
    text.to_lowercase()
}

/// A checked value from a literal in the hub's own source.
///
/// # Panics
///
/// If the literal breaks its type's rule, which any start of the hub shows.
#[expect(clippy::expect_used)]
pub fn literal<T: FromStr<Err: fmt::Debug>>(text: &'static str) -> T {
    text.parse().expect("the literal is valid")
}

/// `1 row`, `2,000 rows`.
pub fn counted(count: impl ToString, noun: &str) -> String {
    match (number(count), noun) {
        (count, _) if count == "1" => format!("1 {noun}"),
        (count, "person") => format!("{count} people"),
        (count, "entry") => format!("{count} entries"),
        (count, _) => format!("{count} {noun}s"),
    }
}

/// With commas between the thousands.
pub fn number(count: impl ToString) -> String {
    let digits = count.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn invisible_characters_make_no_second_address() {
        for typed in [
            "a\u{200B}sha@example.com",
            "\u{FEFF}asha@example.com\u{200E}",
            "asha\u{E0041}@exam\u{AD}ple.com",
        ] {
            assert_eq!(typed.parse::<Email>().unwrap().key(), "asha@example.com");
            assert!(Email::exactly(typed).is_none());
        }
    }

    #[test]
    fn an_address_may_not_imitate_plain_letters() {
        let imitates = |text: &str| text.parse::<Email>().unwrap().must_not_imitate().is_err();
        for text in [
            "\u{430}sha@example.com",
            "asha@ex\u{3B1}mple.com",
            "\u{FF41}sha@example.com",
            "\u{212A}im@example.com",
        ] {
            assert!(imitates(text), "{text}");
        }
        for text in ["asha@example.com", "öberg@example.com", "иван@example.com", "用户1@example.com"]
        {
            assert!(!imitates(text), "{text}");
        }
    }

    #[test]
    fn a_name_keeps_the_joiners_of_its_language_and_loses_overrides() {
        let name = |text: &str| text.parse::<Name>().map(|name| name.to_string());
        assert_eq!(name("Gate 3\u{202E}").unwrap(), "Gate 3");
        assert_eq!(name("علی\u{200C}رضا").unwrap(), "علی\u{200C}رضا");
        assert!(name("\u{200B} \u{2066}").is_err());
    }
}
