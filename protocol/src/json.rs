//! JSON that belongs to an app: checked against the limits, then carried byte for byte.

use serde::Serialize;
use serde_json::value::RawValue;
use thiserror::Error;

use crate::limits::{KIB, PAYLOAD_BYTES, PAYLOAD_DEPTH};

#[derive(Debug, Error, PartialEq, Eq)]
pub enum BadPayload {
    #[error("it is larger than the limit of {} KiB ({PAYLOAD_BYTES} bytes)", PAYLOAD_BYTES / KIB)]
    TooLarge,
    #[error("it is nested deeper than the limit of {PAYLOAD_DEPTH} levels")]
    TooDeep,
    #[error("it is not UTF-8 (see byte {0})")]
    NotUtf8(usize),
    #[error("it is not one JSON value: {0}")]
    NotJson(String),
}

/// Returns the one JSON value in `bytes`, without the white space around it.
pub fn payload(bytes: &[u8]) -> Result<&RawValue, BadPayload> {
    if bytes.trim_ascii().len() > PAYLOAD_BYTES {
        return Err(BadPayload::TooLarge);
    }
    let text = str::from_utf8(bytes).map_err(|error| BadPayload::NotUtf8(error.valid_up_to() + 1))?;
    if too_deep(bytes) {
        return Err(BadPayload::TooDeep);
    }
    serde_json::from_str(text).map_err(|error| {
        // A single line may be one of many in the caller's file, where "line 1" would mislead.
        let place = if text.trim_end().contains('\n') { " at line 1 column" } else { " at column" };
        BadPayload::NotJson(error.to_string().replace(" at line 1 column", place))
    })
}

fn too_deep(json: &[u8]) -> bool {
    // Few payloads have that many brackets at all, and counting them is many times quicker.
    if json.iter().filter(|byte| matches!(byte, b'[' | b'{')).count() <= PAYLOAD_DEPTH {
        return false;
    }
    let mut depth = 0_usize;
    let mut in_string = false;
    let mut escaped = false;
    for &byte in json {
        match byte {
            _ if escaped => escaped = false,
            b'\\' if in_string => escaped = true,
            b'"' => in_string = !in_string,
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > PAYLOAD_DEPTH {
            return true;
        }
    }
    false
}

/// Serialises one of this project's own types.
///
/// # Panics
///
/// If `value` holds a map whose keys are not strings. None of those types does.
#[expect(clippy::expect_used)]
pub fn to_string(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("the type has a JSON form")
}

/// For `skip_serializing_if`: fields at their default stay off the wire.
pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
