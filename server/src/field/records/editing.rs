//! Changes some of a payload's answers, and leaves the rest byte for byte.

use fieldpass_protocol::json;

use super::answers::{Members, as_filled_form, members_of};

/// The outermost answers, each with its JSON.
pub fn answers_in(payload: &str) -> Members<'_> {
    let members = members_of(payload).unwrap_or_default();
    as_filled_form(&members).map_or(members, |(_, values)| values)
}

/// Each change is an answer's name and its new JSON, or `None` to remove it.
pub fn with_answers(payload: &str, changes: &[(String, Option<String>)]) -> String {
    let Some(members) = members_of(payload).filter(|_| !changes.is_empty()) else { return payload.into() };
    match as_filled_form(&members) {
        Some((_, values)) => changed(members, &[("values".into(), Some(changed(values, changes)))]),
        None => changed(members, changes),
    }
}

fn changed(members: Members<'_>, changes: &[(String, Option<String>)]) -> String {
    let mut all: Vec<(&str, Option<&str>)> =
        members.iter().map(|(name, json)| (&**name, Some(*json))).collect();
    for (name, json) in changes {
        match all.iter_mut().find(|(known, _)| known == name) {
            Some(member) => member.1 = json.as_deref(),
            None => all.push((name, json.as_deref())),
        }
    }
    let written =
        all.into_iter().filter_map(|(name, value)| Some(format!("{}:{}", json::to_string(&name), value?)));
    format!("{{{}}}", Vec::from_iter(written).join(","))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_changed_answers_change() {
        let changes =
            [("a".into(), Some("55".into())), ("b".into(), None), ("new".into(), Some("true".into()))];
        for (payload, expected) in [
            (r#"{"a":5.5,"b":1,"c":[1.10, 2]}"#, r#"{"a":55,"c":[1.10, 2],"new":true}"#),
            (
                r#"{"form":"f","values":{"b":1,"a":5.5},"version":2}"#,
                r#"{"form":"f","values":{"a":55,"new":true},"version":2}"#,
            ),
            ("[1]", "[1]"),
        ] {
            assert_eq!(with_answers(payload, &changes), expected);
        }
        assert_eq!(with_answers("{ }", &[]), "{ }");
    }
}
