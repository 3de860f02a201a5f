//! Text that people supply, checked as it is read so that the rest of the hub can store and show it.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use fieldpass_protocol::string_schema;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use crate::base::db::text_column;

/// Trimmed, not empty, at most `MAX` characters, and free of control characters but for line breaks
/// and tabs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Text<const MAX: usize>(String);

pub type Name = Text<200>;

pub type Remark = Text<1000>;

impl<const MAX: usize> Text<MAX> {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl<const MAX: usize> FromStr for Text<MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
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

/// Kept as it was written, and compared without regard to case.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Email(String);

impl Email {
    /// Only ASCII is folded: Unicode folding would let the Kelvin sign stand in for a `k`.
    pub fn key(&self) -> String {
        self.0.to_ascii_lowercase()
    }

    pub fn is_in(&self, domain: &str) -> bool {
        self.0.split_once('@').is_some_and(|(_, own)| own.eq_ignore_ascii_case(domain))
    }
}

impl FromStr for Email {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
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

text_column!(Email, Name, Remark);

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

/// What a search compares: SQL's own case folding differs between the two databases.
pub fn search_key(text: &str) -> String {
    text.to_lowercase()
}

/// A pattern for `LIKE ... ESCAPE '!'` that finds `text` anywhere in a [`search_key`].
pub fn containing(text: &str) -> String {
    format!("%{}%", search_key(text).replace('!', "!!").replace('%', "!%").replace('_', "!_"))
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
