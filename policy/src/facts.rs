//! Converts JSON facts to Cedar's values.

use std::collections::{BTreeMap, HashMap};

use cedar_policy::RestrictedExpression as Expression;
use fieldpass_protocol::policy::{Book, FactType, Facts, is_fact_name, whole};
use serde_json::Value;

use crate::{Circumstances, error_text};

/// The person whom an action is aimed at, such as the one who is to be assigned work.
pub const TARGET: &str = "target";
/// The names in `context` that Fieldpass defines. An app cannot declare these.
pub const OWN_CONTEXT: [&str; 5] = ["now", "hour", "weekday", "on_device", TARGET];

type Attributes = HashMap<String, Expression>;

fn expression(value: &Value) -> Option<Expression> {
    match value {
        Value::String(text) => Some(Expression::new_string(text.clone())),
        Value::Bool(flag) => Some(Expression::new_bool(*flag)),
        Value::Array(items) if FactType::of(value).is_some() => {
            Some(Expression::new_set(items.iter().filter_map(expression)))
        }
        _ => whole(value).map(Expression::new_long),
    }
}

/// Every fact that has a valid name and a supported type. The others are left out.
pub fn all(facts: &Facts) -> Attributes {
    let named = facts.iter().filter(|(name, _)| is_fact_name(name));
    named.filter_map(|(name, value)| Some((name.clone(), expression(value)?))).collect()
}

/// The facts that `types` declares. A null counts as absent.
///
/// A value of the wrong type is an error. If it were left out, it could evade a policy that tests with `has`.
pub fn declared(of: &str, types: &BTreeMap<String, FactType>, facts: &Facts) -> Result<Attributes, String> {
    let given = types
        .iter()
        .filter_map(|(name, kind)| Some((name, kind, facts.get(name).filter(|value| !value.is_null())?)));
    given
        .map(|(name, kind, value)| match expression(value).filter(|_| FactType::of(value) == Some(*kind)) {
            Some(expression) => Ok((name.clone(), expression)),
            None => Err(format!("{of}.{name} must be of the type {kind}")),
        })
        .collect()
}

/// A request's `context`: the declared facts, the target, and the built-in facts about time and place.
pub fn context(book: &Book, given: &Facts, circumstances: &Circumstances<'_>) -> Result<Attributes, String> {
    let mut context = declared("context", &book.context, given)?;
    if let Some(Value::Object(target)) = given.get(TARGET) {
        context.insert(TARGET.into(), Expression::new_record(all(target)).map_err(error_text)?);
    }
    let hours = (circumstances.now.seconds() + i64::from(book.utc_offset_minutes) * 60).div_euclid(3600);
    let built_in = [
        ("now", Expression::new_datetime(circumstances.now.to_string())),
        ("hour", Expression::new_long(hours.rem_euclid(24))),
        // Monday is 1, and 1970 began on a Thursday.
        ("weekday", Expression::new_long((hours.div_euclid(24) + 3).rem_euclid(7) + 1)),
        ("on_device", Expression::new_bool(circumstances.on_device)),
    ];
    context.extend(built_in.map(|(name, value)| (name.into(), value)));
    Ok(context)
}
