//! Parses a SCIM request's body, in memory that follows its size.
//!
//! Parsed JSON takes up to a hundred times the memory of its text, so the number of values is limited. Only a
//! group's members can rightly be many. Each of those is kept as its bare id, and is not counted.

use std::cell::Cell;
use std::fmt;

use fieldpass_protocol::ids::UserId;
use fieldpass_protocol::problem::Code;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use super::ScimDocument;
use super::error::{ScimError, ScimResult};
use super::query::member;
use super::schema::ResourceType;
use crate::base::json_values::{self, BadJson};
use crate::platform::error::OpError;

/// Room for 1,000 operations of 50 values each.
const MOST_VALUES: usize = 50_000;

/// `kind` is the type of resource that the route is about, if it is about one.
pub fn parse(bytes: &[u8], kind: Option<ResourceType>) -> ScimResult<ScimDocument> {
    let malformed = |cause: BadJson| ScimError::bad("invalidSyntax", cause.to_string());
    let text = json_values::decode(bytes).map_err(malformed)?;
    let count = Cell::new(0);
    let mut reader = serde_json::Deserializer::from_str(&text);
    let seed = CountedValue { count: &count, has_members: kind == Some(ResourceType::Group) };
    match seed.deserialize(&mut reader).and_then(|value| reader.end().map(|()| value)) {
        Ok(Value::Object(document)) => Ok(document),
        Ok(_) => Err(malformed(BadJson::invalid("it is not an object"))),
        Err(_) if count.get() > MOST_VALUES => Err(OpError::new(
            Code::TooLarge,
            format!("The body has more than {MOST_VALUES} values, apart from a group's members."),
        )
        .into()),
        Err(error) => Err(malformed(BadJson::invalid(error))),
    }
}

/// The id of a list's item, if the item names a user and is not a PATCH operation.
fn member_id(item: &Value) -> Option<&str> {
    let id = match item {
        Value::Object(object) if member(object, "op").is_none() => member(object, "value")?,
        bare => bare,
    };
    id.as_str().filter(|id| id.parse::<UserId>().is_ok())
}

/// Builds a value, and fails once the document has too many.
#[derive(Clone, Copy)]
struct CountedValue<'a> {
    count: &'a Cell<usize>,
    has_members: bool,
}

impl<'de> DeserializeSeed<'de> for CountedValue<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        self.count.set(self.count.get() + 1);
        if self.count.get() > MOST_VALUES {
            return Err(de::Error::custom("too many values"));
        }
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for CountedValue<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any JSON value")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Value, E> {
        Ok(flag.into())
    }

    fn visit_i64<E>(self, number: i64) -> Result<Value, E> {
        Ok(number.into())
    }

    fn visit_u64<E>(self, number: u64) -> Result<Value, E> {
        Ok(number.into())
    }

    fn visit_f64<E>(self, number: f64) -> Result<Value, E> {
        Ok(number.into())
    }

    fn visit_str<E>(self, text: &str) -> Result<Value, E> {
        Ok(text.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Value, A::Error> {
        let mut items = Vec::new();
        loop {
            let count_before = self.count.get();
            let Some(item) = list.next_element_seed(self)? else { return Ok(Value::Array(items)) };
            match member_id(&item).filter(|_| self.has_members) {
                Some(id) => {
                    self.count.set(count_before);
                    items.push(id.into());
                }
                None => items.push(item),
            }
        }
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Value, A::Error> {
        let mut object = ScimDocument::new();
        while let Some(name) = map.next_key()? {
            object.insert(name, map.next_value_seed(self)?);
        }
        Ok(Value::Object(object))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const ID: &str = "01c16de4-6302-792d-b3f3-380160ac1577";

    #[test]
    fn members_are_kept_as_bare_ids_and_are_not_counted() {
        let member = json!({ "$ref": null, "value": ID, "display": "Ada" });
        let body = json!({ "members": vec![member; MOST_VALUES + 1] }).to_string();
        let group = parse(body.as_bytes(), Some(ResourceType::Group)).ok().unwrap();
        assert_eq!(group["members"], json!(vec![ID; MOST_VALUES + 1]));
        assert!(parse(body.as_bytes(), Some(ResourceType::User)).is_err());
    }

    #[test]
    fn everything_else_is_parsed_as_it_is() {
        let body = json!({
            "Operations": [{ "op": "replace", "path": "externalId", "value": ID }],
            "others": [null, true, -1, 1, 0.5, "text", { "value": "no id" }, []],
        });
        let parsed = parse(body.to_string().as_bytes(), Some(ResourceType::Group)).ok().unwrap();
        assert_eq!(Value::Object(parsed), body);
    }
}
