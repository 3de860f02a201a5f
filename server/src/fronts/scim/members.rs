//! Applies a SCIM change to a group. Its members stay a set of ids throughout, since 100,000 of them as JSON
//! objects would take 50 MB for each copy.

use std::collections::BTreeSet;

use fieldpass_protocol::ids::UserId;
use serde_json::{Value, json};

use super::error::{ScimError, ScimResult};
use super::patch::{self, Edit, Op};
use super::schema::{Attribute, ResourceType, Shape};
use super::{ScimChange, ScimDocument};

const MEMBERS: &str = "members";

pub struct GroupContent {
    /// All but `members`.
    pub attributes: ScimDocument,
    pub members: BTreeSet<UserId>,
}

impl GroupContent {
    pub fn changed(mut self, change: ScimChange) -> ScimResult<Self> {
        match change {
            ScimChange::Replace(mut document) => {
                self.members.clear();
                for (name, listed) in &document {
                    if let Some(attribute) = ResourceType::Group.root().part(name).filter(is_members) {
                        self.members = ids(attribute, listed).collect::<ScimResult<_>>()?;
                    }
                }
                document.retain(|name, _| !name.eq_ignore_ascii_case(MEMBERS));
                self.attributes = document;
            }
            ScimChange::Patch(body) => {
                patch::for_each_edit(ResourceType::Group, &body, |edit| {
                    match edit.target.path.first().copied().filter(is_members) {
                        Some(attribute) => self.edit_members(attribute, &edit),
                        None => edit.apply(&mut self.attributes),
                    }
                })?;
            }
        }
        Ok(Self { attributes: ResourceType::Group.clean(self.attributes)?, members: self.members })
    }

    fn edit_members(&mut self, attribute: Attribute, edit: &Edit<'_>) -> ScimResult<()> {
        let Edit { target, op, value } = edit;
        let part = target.part.or(target.path.get(1).copied());
        if part.is_some() || target.items.is_some() {
            return self.edit_matching_members(attribute, edit);
        }
        if *op == Op::Replace || (*op == Op::Remove && value.is_null()) {
            self.members.clear();
        }
        for id in ids(attribute, value) {
            match (op, id) {
                // Entra removes members by naming them in `value`.
                (Op::Remove, Ok(id)) => drop(self.members.remove(&id)),
                // What is not an id is not a member.
                (Op::Remove, Err(_)) => {}
                (_, id) => drop(self.members.insert(id?)),
            }
        }
        Ok(())
    }

    /// An edit with a filter or a part in its path treats each member that it picks alike. So it is applied to
    /// them one at a time.
    fn edit_matching_members(&mut self, attribute: Attribute, edit: &Edit<'_>) -> ScimResult<()> {
        let item = |id: &UserId| json!({ "value": id });
        let picked: Vec<UserId> = self.members.extract_if(.., |id| edit.target.picks(&item(id))).collect();
        let mut apply_to = |items: Option<Value>| -> ScimResult<()> {
            let mut document = ScimDocument::from_iter([(MEMBERS.into(), items.into_iter().collect())]);
            edit.apply(&mut document)?;
            for id in ids(attribute, document.get(MEMBERS).unwrap_or(&Value::Null)) {
                self.members.insert(id?);
            }
            Ok(())
        };
        match picked.is_empty() {
            true => apply_to(None),
            false => picked.iter().try_for_each(|id| apply_to(Some(item(id)))),
        }
    }
}

fn is_members(attribute: &Attribute) -> bool {
    attribute.name == MEMBERS
}

/// The ids in a list of members, or in one member. An empty item is skipped.
fn ids(members: Attribute, listed: &Value) -> impl Iterator<Item = ScimResult<UserId>> {
    let one = match members.shape {
        Shape::Many(parts) => Attribute { shape: Shape::One(parts), ..members },
        _ => members,
    };
    let items = listed.as_array().map_or(std::slice::from_ref(listed), Vec::as_slice);
    items.iter().filter_map(move |item| one.clean(item.clone()).transpose()).map(|cleaned| {
        let id = cleaned?.get("value").and_then(|id| id.as_str()?.parse().ok());
        id.ok_or_else(|| ScimError::bad("invalidValue", "Each member's value must be a user's id."))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(number: u8) -> UserId {
        UserId::from_bytes([number; 16])
    }

    /// The members of a group of 1 and 2, after one operation. `None` if it is refused.
    fn after(operation: Value) -> Option<Vec<u8>> {
        let attributes = ScimDocument::from_iter([("displayName".into(), "Buyers".into())]);
        let body = ScimDocument::from_iter([("Operations".into(), json!([operation]))]);
        let group =
            GroupContent { attributes, members: [id(1), id(2)].into() }.changed(ScimChange::Patch(body));
        Some(group.ok()?.members.iter().map(|id| id.as_bytes()[0]).collect())
    }

    #[test]
    fn members_are_edited_as_a_whole_or_through_a_filter() {
        let picking = |number| format!(r#"members[value eq "{}"]"#, id(number));
        for (operation, expected) in [
            (
                json!({ "op": "add", "path": "members", "value": [id(3), { "value": id(1) }, {}] }),
                Some(vec![1, 2, 3]),
            ),
            (json!({ "op": "replace", "value": { "Members": { "value": id(3) } } }), Some(vec![3])),
            (json!({ "op": "remove", "path": "members", "value": [id(1), "nobody"] }), Some(vec![2])),
            (json!({ "op": "remove", "path": "members", "value": [] }), Some(vec![1, 2])),
            (json!({ "op": "remove", "path": "members" }), Some(vec![])),
            (json!({ "op": "remove", "path": picking(2) }), Some(vec![1])),
            (json!({ "op": "remove", "path": picking(3) }), Some(vec![1, 2])),
            (json!({ "op": "replace", "path": picking(2) + ".value", "value": id(3) }), Some(vec![1, 3])),
            (json!({ "op": "add", "path": picking(3), "value": {} }), Some(vec![1, 2, 3])),
            (json!({ "op": "replace", "path": "displayName", "value": "Payers" }), Some(vec![1, 2])),
            (json!({ "op": "add", "path": "members", "value": ["nobody"] }), None),
        ] {
            assert_eq!(after(operation.clone()), expected, "{operation}");
        }
    }
}
