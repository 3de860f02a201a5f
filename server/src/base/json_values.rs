//! Reads JSON as people send it, and joins JSON objects.

use fieldpass_protocol::text;

use serde::de::DeserializeOwned;
use serde_json::Value;

/// Merges the objects into one, leaving out members that are null.
pub fn merged(objects: impl IntoIterator<Item = Value>) -> Value {
    let members = objects.into_iter().flat_map(|object| match object {
        Value::Object(members) => members,
        _ => Default::default(),
    });
    members.filter(|(_, value)| !value.is_null()).collect()
}

/// Reads a JSON document in any Unicode encoding. An empty one is an empty object. The error is a whole sentence.
pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    let invalid = |cause: String| format!("The JSON body is not valid: {cause}.");
    let text = text::decode(bytes).map_err(|error| invalid(error.to_string()))?;
    let mut reader = serde_json::Deserializer::from_str(if text.trim().is_empty() { "{}" } else { &text });
    let value = serde_path_to_error::deserialize(&mut reader).map_err(|error| invalid(error.to_string()))?;
    reader.end().map_err(|error| invalid(error.to_string()))?;
    Ok(value)
}
