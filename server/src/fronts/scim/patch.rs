//! PATCH (RFC 7644 section 3.5.2), applied to a resource's attributes.

use std::collections::HashSet;

use serde_json::Value;

use super::error::{ScimError, ScimResult};
use super::filter::FilterTarget;
use super::query::member;
use super::schema::{Attribute, ResourceType, Shape};
use super::{ScimChange, ScimDocument};
use crate::base::json_values;

const MAX_OPERATIONS: usize = 1000;

#[derive(Clone, Copy, PartialEq)]
pub enum Op {
    Add,
    Replace,
    Remove,
}

/// Whether it sets `active` to false, however malformed the rest is.
pub fn switches_off(change: &ScimChange) -> bool {
    let is_false = |value: &Value| {
        *value == false || value.as_str().is_some_and(|word| word.eq_ignore_ascii_case("false"))
    };
    let is_inactive = |document: &ScimDocument| member(document, "active").is_some_and(is_false);
    let sets_inactive = |operation: &ScimDocument| match (
        member(operation, "path").and_then(Value::as_str),
        member(operation, "value"),
    ) {
        (Some(path), Some(value)) if path.eq_ignore_ascii_case("active") => is_false(value),
        (None, Some(Value::Object(values))) => is_inactive(values),
        _ => false,
    };
    match change {
        ScimChange::Replace(document) => is_inactive(document),
        ScimChange::Patch(body) => member(body, "Operations")
            .and_then(Value::as_array)
            .into_iter()
            .flatten()
            .filter_map(Value::as_object)
            .any(sets_inactive),
    }
}

/// One operation, on one attribute.
pub struct Edit<'a> {
    pub target: FilterTarget,
    pub op: Op,
    pub value: &'a Value,
}

impl Edit<'_> {
    pub fn apply(&self, document: &mut ScimDocument) -> ScimResult<()> {
        change(document, &self.target.path, &self.target, self.op, self.value.clone())
    }
}

pub fn apply(
    kind: ResourceType,
    mut document: ScimDocument,
    body: &ScimDocument,
) -> ScimResult<ScimDocument> {
    for_each_edit(kind, body, |edit| edit.apply(&mut document)).map(|()| document)
}

pub fn for_each_edit(
    kind: ResourceType,
    body: &ScimDocument,
    mut each: impl FnMut(Edit<'_>) -> ScimResult<()>,
) -> ScimResult<()> {
    let malformed = |detail: &str| ScimError::bad("invalidSyntax", detail);
    let operations =
        member(body, "Operations").and_then(Value::as_array).filter(|all| all.len() <= MAX_OPERATIONS);
    for operation in operations.ok_or_else(|| malformed("Operations must be a list of at most 1,000."))? {
        let operation =
            operation.as_object().ok_or_else(|| malformed("Each operation must be an object."))?;
        let op = match member(operation, "op").and_then(Value::as_str).map(str::to_ascii_lowercase).as_deref()
        {
            Some("add") => Op::Add,
            Some("replace") => Op::Replace,
            Some("remove") => Op::Remove,
            _ => return Err(malformed("op must be add, replace or remove.")),
        };
        let changes = match (
            member(operation, "path").and_then(Value::as_str).filter(|path| !path.is_empty()),
            member(operation, "value"),
        ) {
            (None, _) if op == Op::Remove => {
                return Err(ScimError::bad("noTarget", "A remove needs a path."));
            }
            (Some(path), value) if value.is_some() || op == Op::Remove => {
                vec![(path, value.unwrap_or(&Value::Null))]
            }
            // Entra's newer dialect puts paths in the keys.
            (None, Some(Value::Object(values))) => {
                values.iter().map(|(path, value)| (path.as_str(), value)).collect()
            }
            _ => {
                return Err(ScimError::bad(
                    "invalidValue",
                    "An add or a replace needs a value, and with no path an object.",
                ));
            }
        };
        for (path, value) in changes {
            // Skip an attribute that the hub does not keep. Failing would also fail any operation beside it
            // that off-boards someone.
            let Some(target) = FilterTarget::parse(kind, path)? else { continue };
            if op == Op::Remove
                && target.path.first().is_some_and(|first| [kind.required(), "id"].contains(&first.name))
            {
                return Err(ScimError::bad("mutability", format!("{path} cannot be removed.")));
            }
            each(Edit { target, op, value })?;
        }
    }
    Ok(())
}

fn change(
    document: &mut ScimDocument,
    path: &[Attribute],
    target: &FilterTarget,
    op: Op,
    value: Value,
) -> ScimResult<()> {
    let Some((attribute, rest)) = path.split_first() else { return Ok(()) };
    let old = document.remove(attribute.name);
    let new = match attribute.shape {
        Shape::Many(parts) => {
            let items = if let Some(Value::Array(items)) = old { items } else { Vec::new() };
            let one = Attribute { shape: Shape::One(parts), ..*attribute };
            let items = match target.part.or(rest.first().copied()) {
                None if target.items.is_none() => {
                    change_whole_list(items, op, value.is_null(), attribute.clean(value)?)
                }
                part => change_matching_items(items, one, target, part, op, value)?,
            };
            Some(items.into())
        }
        Shape::One(_) if !rest.is_empty() => {
            let mut inner = if let Some(Value::Object(inner)) = old { inner } else { ScimDocument::new() };
            change(&mut inner, rest, target, op, value)?;
            Some(inner.into())
        }
        _ if op == Op::Remove => None,
        // Parts that are not named stay, unless they only describe the `value` that is being replaced.
        Shape::One(_) if attribute.part("value").is_none() && !value.is_null() => {
            Some(json_values::merged(old.into_iter().chain(attribute.clean(value)?)))
        }
        _ => attribute.clean(value)?,
    };
    document.extend(new.map(|new| (attribute.name.into(), new)));
    Ok(())
}

/// An item with a `value` and a `type` is the same as another with those.
fn identity(item: &Value) -> String {
    item.get("value").map_or_else(
        || item.to_string(),
        |value| format!("{value} {}", item.get("type").unwrap_or(&Value::Null)),
    )
}

fn change_whole_list(mut items: Vec<Value>, op: Op, has_no_value: bool, given: Option<Value>) -> Vec<Value> {
    let given = if let Some(Value::Array(given)) = given { given } else { Vec::new() };
    let named: HashSet<String> = given.iter().map(identity).collect();
    // Entra removes members by naming them in `value`. Only with no value does a remove empty the list.
    items.retain(|item| {
        op != Op::Replace && !(op == Op::Remove && has_no_value) && !named.contains(&identity(item))
    });
    items.extend(given.into_iter().filter(|_| op != Op::Remove));
    items
}

fn change_matching_items(
    mut items: Vec<Value>,
    one: Attribute,
    target: &FilterTarget,
    part: Option<Attribute>,
    op: Op,
    value: Value,
) -> ScimResult<Vec<Value>> {
    let given = match part {
        None if op == Op::Remove => {
            return Ok(items.into_iter().filter(|item| !target.picks(item)).collect());
        }
        None => one.clean(value)?.unwrap_or_default(),
        Some(part) if op == Op::Remove => ScimDocument::from_iter([(part.name.into(), Value::Null)]).into(),
        Some(part) => {
            ScimDocument::from_iter([(part.name.into(), part.clean(value)?.unwrap_or_default())]).into()
        }
    };
    // Entra sets `emails[type eq "work"].value` whether or not there is such an address yet.
    if op != Op::Remove && !items.iter().any(|item| target.picks(item)) {
        let described = target.items.iter().flatten().filter(|term| term.is_equality());
        items.push(described.map(|term| (term.attribute(), term.value.clone())).collect());
    }
    for item in items.iter_mut().filter(|item| target.picks(item)) {
        if let Some((item, given)) = item.as_object_mut().zip(given.as_object()) {
            item.extend(given.clone());
        }
    }
    Ok(items)
}
