//! Checks policies against what an app has: its permissions, its declared facts and people's attributes.

use std::collections::{BTreeMap, BTreeSet};

use cedar_policy::{Schema, ValidationMode, Validator};
use fieldpass_protocol::ids::Permission;
use fieldpass_protocol::policy::{FactType, is_fact_name};
use serde_json::{Map, Value, json};

use crate::{OWN_CONTEXT, Policies, TARGET, describe_error, error_text, limits};

const MAX_DECLARED_FACTS: usize = 64;

fn record(types: &BTreeMap<String, FactType>, more: Value) -> Value {
    let typed = types.iter().map(|(name, kind)| {
        let kind = match kind {
            FactType::Text => json!({ "type": "String" }),
            FactType::Number => json!({ "type": "Long" }),
            FactType::Flag => json!({ "type": "Boolean" }),
            FactType::Set => json!({ "type": "Set", "element": { "type": "String" } }),
        };
        (name.clone(), kind)
    });
    let attributes: Map<_, _> = typed.chain(more.as_object().cloned().unwrap_or_default()).collect();
    json!({ "type": "Record", "attributes": attributes })
}

impl Policies {
    /// Returns Cedar's warnings, such as for a policy that can never apply.
    pub fn validate(
        &self,
        person: &BTreeMap<String, FactType>,
        actions: &BTreeSet<Permission>,
    ) -> Result<Vec<String>, String> {
        let book = &self.book;
        if let Some(name) = book.resource.keys().chain(book.context.keys()).find(|name| !is_fact_name(name)) {
            return Err(format!("{name:?} must be a letter and then letters, digits or _"));
        } else if let Some(name) = OWN_CONTEXT.iter().find(|name| book.context.contains_key(**name)) {
            return Err(format!("context.{name} is the hub's own, and cannot be declared"));
        } else if book.resource.len() + book.context.len() > MAX_DECLARED_FACTS {
            return Err(format!("more than {MAX_DECLARED_FACTS} facts are declared"));
        } else if let Some(action) = book.captures.values().find(|action| !actions.contains(action)) {
            return Err(format!("captures are judged as {action}, which no role has as a permission"));
        } else if book.utc_offset_minutes.unsigned_abs() > 14 * 60 {
            return Err("the offset from UTC must be within 14 hours".into());
        } else if !self.has_permit() {
            return Err(r#"no policy permits anything; begin with @id("roles") permit (principal, action, resource);"#.into());
        }
        let person = record(person, Value::Null);
        let built_in = json!({
            "now": { "type": "Extension", "name": "datetime" },
            "hour": { "type": "Long" },
            "weekday": { "type": "Long" },
            "on_device": { "type": "Boolean" },
            TARGET: person,
        });
        let applies = json!({ "appliesTo": { "principalTypes": ["User"], "resourceTypes": ["Resource"], "context": { "type": "Situation" } } });
        let schema = json!({ "": {
            "commonTypes": { "Situation": record(&book.context, built_in) },
            "entityTypes": { "User": { "shape": person }, "Resource": { "shape": record(&book.resource, Value::Null) } },
            "actions": actions.iter().map(|action| (action.to_string(), applies.clone())).collect::<Map<_, _>>(),
        } });
        let validator = Validator::new(Schema::from_json_value(schema).map_err(error_text)?);
        let result = limits::with_large_stack(|| validator.validate(&self.set, ValidationMode::Strict));
        match result.validation_errors().map(|error| describe_error(&book.text, error)).min() {
            Some(first) => Err(first),
            None => {
                Ok(result.validation_warnings().map(|warning| describe_error(&book.text, warning)).collect())
            }
        }
    }
}
