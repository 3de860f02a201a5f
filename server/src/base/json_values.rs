//! Reads JSON as people send it, in memory that follows its size, and joins JSON objects.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;

use fieldpass_protocol::limits::MIB;
use fieldpass_protocol::text;
use serde::de::{self, DeserializeOwned, IgnoredAny, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use serde_json::value::RawValue;
use thiserror::Error;

/// serde's error for a string of the wrong kind quotes all of it, at up to six times its length.
const STRING_BYTES: usize = MIB;

#[derive(Debug, Error)]
pub enum BadJson {
    #[error("The JSON body is not valid: {0}.")]
    Invalid(String),
    #[error("The JSON body has a string that is larger than the limit of {} MiB.", STRING_BYTES / MIB)]
    LongString,
}

impl BadJson {
    pub fn invalid(cause: impl fmt::Display) -> Self {
        Self::Invalid(cause.to_string())
    }
}

/// Merges the objects into one, leaving out members that are null.
pub fn merged(objects: impl IntoIterator<Item = Value>) -> Value {
    let members = objects.into_iter().flat_map(|object| match object {
        Value::Object(members) => members,
        _ => Default::default(),
    });
    members.filter(|(_, value)| !value.is_null()).collect()
}

/// The text of a JSON document in any Unicode encoding. An empty one is an empty object.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, BadJson> {
    let text = text::decode(bytes).map_err(BadJson::invalid)?;
    Ok(if text.trim().is_empty() { "{}".into() } else { text })
}

pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, BadJson> {
    let text = decode(bytes)?;
    if text.len() > STRING_BYTES && Extent::of(text.as_bytes()).longest_string > STRING_BYTES {
        return Err(BadJson::LongString);
    }
    deserialize(&text)
}

/// As [`parse`], with no limit on a string. It is only for a `T` whose fields are strings or use [`flag`].
pub fn parse_long_strings<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, BadJson> {
    let text = decode(bytes)?;
    if text.trim_start().starts_with('"') {
        return Err(BadJson::invalid("it is a string, and not an object"));
    }
    deserialize(&text)
}

/// Reads a boolean. The error for anything else does not quote it.
pub fn flag<'de, D: Deserializer<'de>>(deserializer: D) -> Result<bool, D::Error> {
    let written = <&RawValue>::deserialize(deserializer)?;
    written.get().parse().map_err(|_| de::Error::custom("it must be true or false"))
}

fn deserialize<T: DeserializeOwned>(text: &str) -> Result<T, BadJson> {
    let mut reader = serde_json::Deserializer::from_str(text);
    let value = serde_path_to_error::deserialize(&mut reader).map_err(BadJson::invalid)?;
    reader.end().map_err(BadJson::invalid)?;
    Ok(value)
}

/// How much a JSON text holds, found without parsing it.
#[derive(Debug, PartialEq)]
pub struct Extent {
    /// An empty list or object counts as two.
    pub values: usize,
    /// In bytes, as it is written.
    pub longest_string: usize,
}

impl Extent {
    pub fn of(json: &[u8]) -> Self {
        let mut extent = Self { values: 1, longest_string: 0 };
        let mut string_start = None;
        let mut is_escaped = false;
        for (index, byte) in json.iter().enumerate() {
            match (string_start, byte) {
                _ if is_escaped => is_escaped = false,
                (Some(_), b'\\') => is_escaped = true,
                (Some(start), b'"') => {
                    extent.longest_string = extent.longest_string.max(index - start);
                    string_start = None;
                }
                (None, b'"') => string_start = Some(index + 1),
                (None, b',' | b'[' | b'{') => extent.values += 1,
                _ => {}
            }
        }
        extent
    }
}

/// A list of up to `MOST` items. The items past that are skipped, and take no memory.
pub enum LimitedList<T, const MOST: usize> {
    Within(Vec<T>),
    TooLong,
}

impl<'de, T: Deserialize<'de>, const MOST: usize> Deserialize<'de> for LimitedList<T, MOST> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(LimitedListVisitor(PhantomData))
    }
}

struct LimitedListVisitor<T, const MOST: usize>(PhantomData<T>);

impl<'de, T: Deserialize<'de>, const MOST: usize> Visitor<'de> for LimitedListVisitor<T, MOST> {
    type Value = LimitedList<T, MOST>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a sequence")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
        let mut items = Vec::new();
        while items.len() < MOST {
            let Some(item) = list.next_element()? else { return Ok(LimitedList::Within(items)) };
            items.push(item);
        }
        if list.next_element::<IgnoredAny>()?.is_none() {
            return Ok(LimitedList::Within(items));
        }
        IgnoredAny.visit_seq(list).map(|_| LimitedList::TooLong)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_counted_outside_strings() {
        let json = br#"{"a": [1, 2, {"b": "\"[,{\\"}], "c": null}"#;
        assert_eq!(Extent::of(json), Extent { values: 7, longest_string: 7 });
    }

    #[test]
    fn items_past_the_limit_are_not_parsed() {
        let list = |json: &str| parse::<LimitedList<u8, 2>>(json.as_bytes());
        assert!(matches!(list("[1, 2]"), Ok(LimitedList::Within(items)) if items == [1, 2]));
        assert!(matches!(list(r#"[1, 2, "three", {}]"#), Ok(LimitedList::TooLong)));
        assert!(matches!(list(r#"[1, "two"]"#), Err(BadJson::Invalid(_))));
    }

    #[test]
    fn a_long_string_is_never_quoted_in_an_error() {
        let long = format!("\"{}\"", "\u{7F}".repeat(MIB + 1));
        assert!(matches!(parse::<Vec<u8>>(format!("[{long}]").as_bytes()), Err(BadJson::LongString)));
        assert!(parse_long_strings::<Vec<String>>(long.as_bytes()).unwrap_err().to_string().len() < 100);
        assert!(parse_long_strings::<Vec<String>>(format!("[{long}]").as_bytes()).is_ok());
    }
}
