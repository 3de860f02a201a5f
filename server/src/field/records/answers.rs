//! Reads a payload of any shape as answers, each under a path such as `location.latitude` or `rounds[].level`.
//!
//! An array of objects is a *repeat*, and each of its items is a row of its own. Whatever is too deep or too oddly
//! named to have a path stays whole, as JSON.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

/// A longer path has no column.
pub const PATH_BYTES: usize = 200;
const MOST_DEPTH: usize = 8;
const FORM_KEY_BYTES: usize = 256;
/// A spreadsheet would round a longer whole number, which is usually an identifier.
const EXACT_DIGITS: usize = 15;
/// The path of a payload that is not an object.
const WHOLE_PAYLOAD: &str = "value";

#[derive(Clone, Debug, PartialEq)]
pub enum Value<'a> {
    /// As it was written.
    Number(&'a str),
    Bool(bool),
    Text(Cow<'a, str>),
    /// An array with no arrays or objects in it, as JSON.
    List(&'a str),
    /// Its items are in further rows.
    Repeat {
        json: &'a str,
        items: usize,
    },
    Json(&'a str),
}

impl<'a> Value<'a> {
    /// For anything but `null`, an array or an object.
    fn scalar(json: &'a str) -> Self {
        match json.as_bytes().first() {
            Some(b'"') => {
                serde_json::from_str(json).map_or(Self::Json(json), |BorrowedText(text)| Self::Text(text))
            }
            Some(b't' | b'f') => Self::Bool(json == "true"),
            _ => {
                let digits = json.trim_start_matches('-');
                let is_long = digits.len() > EXACT_DIGITS && digits.bytes().all(|byte| byte.is_ascii_digit());
                let is_finite = json.parse().is_ok_and(f64::is_finite);
                if is_finite && !is_long { Self::Number(json) } else { Self::Json(json) }
            }
        }
    }

    pub fn number(&self) -> Option<f64> {
        match self {
            Self::Number(text) => text.parse().ok(),
            _ => None,
        }
    }

    pub fn text(&self) -> &str {
        match self {
            Self::Number(text) | Self::List(text) | Self::Repeat { json: text, .. } | Self::Json(text) => {
                text
            }
            Self::Bool(true) => "true",
            Self::Bool(false) => "false",
            Self::Text(text) => text,
        }
    }

    /// A list's items, or else the value itself.
    pub fn each(&self) -> Vec<Self> {
        match self {
            Self::List(json) => {
                items_of(json).into_iter().filter(|item| *item != "null").map(Self::scalar).collect()
            }
            other => vec![other.clone()],
        }
    }

    pub fn to_json(&self) -> Cow<'_, str> {
        match self {
            Self::Text(text) => fieldpass_protocol::json::to_string(text).into(),
            other => other.text().into(),
        }
    }
}

#[derive(Debug, PartialEq)]
pub struct Answer<'a> {
    pub path: String,
    pub value: Value<'a>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Row<'a> {
    /// The repeat's path with `[]` after it. Empty for the record's own row.
    pub repeat: String,
    /// Which item it is, such as `2`, or `2.1` in a repeat inside a repeat.
    pub item: String,
    pub answers: Vec<Answer<'a>>,
}

#[derive(Debug, Default)]
pub struct Answers<'a> {
    pub form: Option<String>,
    pub version: Option<Value<'a>>,
    pub work_order: Option<Value<'a>>,
    /// The record's own row comes first.
    pub rows: Vec<Row<'a>>,
}

impl<'a> Answers<'a> {
    /// `payload` must be valid JSON.
    pub fn of(payload: &'a str) -> Self {
        let mut answers = Self { rows: vec![Row::default()], ..Self::default() };
        let Some(members) = members_of(payload) else {
            answers.add(0, WHOLE_PAYLOAD.into(), payload, 0);
            return answers;
        };
        let Some((form, values)) = as_filled_form(&members) else {
            answers.add_members(0, "", members, 0);
            return answers;
        };
        answers.form = Some(form);
        answers.add_members(0, "", values, 0);
        let mut extra = Vec::new();
        for (name, json) in members {
            let is_scalar = !json.starts_with(['{', '[', 'n']);
            match &*name {
                "form" | "values" => {}
                "version" if is_scalar => answers.version = Some(Value::scalar(json)),
                "work_order" if is_scalar => answers.work_order = Some(Value::scalar(json)),
                _ => extra.push((name, json)),
            }
        }
        answers.add_members(0, "payload.", extra, 0);
        answers
    }

    pub fn all(&self) -> impl Iterator<Item = &Answer<'a>> {
        self.rows.iter().flat_map(|row| &row.answers)
    }

    pub fn own(&self) -> &[Answer<'a>] {
        self.rows.first().map_or(&[], |row| &row.answers)
    }

    pub fn get(&self, path: &str) -> Option<&Value<'a>> {
        self.own().iter().find(|answer| answer.path == path).map(|answer| &answer.value)
    }

    pub fn version_number(&self) -> Option<f64> {
        self.version.as_ref().and_then(Value::number)
    }

    fn add_members(&mut self, row: usize, prefix: &str, members: Members<'a>, depth: usize) {
        for (name, json) in members {
            self.add(row, path_of(prefix, &name), json, depth);
        }
    }

    fn add(&mut self, row: usize, path: String, json: &'a str, depth: usize) {
        let may_descend = depth < MOST_DEPTH && path.len() < PATH_BYTES;
        let value = match json.as_bytes().first() {
            None | Some(b'n') => return,
            Some(b'{') => match may_descend.then(|| members_of(json)).flatten() {
                Some(members) => return self.add_members(row, &(path + "."), members, depth + 1),
                None => Value::Json(json),
            },
            Some(b'[') => {
                let items = items_of(json);
                if items.is_empty() {
                    return;
                } else if !items.iter().any(|item| item.starts_with(['{', '['])) {
                    Value::List(json)
                } else if let Some(objects) =
                    items.iter().map(|item| members_of(item).filter(|_| may_descend)).collect()
                {
                    self.add_repeat(row, &path, objects, depth + 1);
                    Value::Repeat { json, items: items.len() }
                } else {
                    Value::Json(json)
                }
            }
            Some(_) => Value::scalar(json),
        };
        if let Some(row) = self.rows.get_mut(row) {
            row.answers.push(Answer { path, value });
        }
    }

    fn add_repeat(&mut self, parent: usize, path: &str, items: Vec<Members<'a>>, depth: usize) {
        let outer_item = self.rows.get(parent).map(|row| row.item.clone()).unwrap_or_default();
        let separator = if outer_item.is_empty() { "" } else { "." };
        let prefix = format!("{path}[].");
        for (number, members) in (1..).zip(items) {
            let item = format!("{outer_item}{separator}{number}");
            self.rows.push(Row { repeat: format!("{path}[]"), item, answers: Vec::new() });
            self.add_members(self.rows.len() - 1, &prefix, members, depth);
        }
    }
}

/// The repeat that a path is in, or nothing.
pub fn repeat_of(path: &str) -> &str {
    path.rfind("[].").and_then(|start| path.get(..start + 2)).unwrap_or_default()
}

/// Escapes the name, so that two different members never have one path.
pub fn path_of(prefix: &str, name: &str) -> String {
    let mut path = String::with_capacity(prefix.len() + name.len());
    path.push_str(prefix);
    for c in name.chars() {
        match c {
            '.' | ']' | '\\' => path.extend(['\\', c]),
            c if c.is_control() => path.push_str(&format!("\\u{:04x}", u32::from(c))),
            c => path.push(c),
        }
    }
    if name.is_empty() { path + "\\_" } else { path }
}

/// An object's members in order, each with its value as JSON.
pub type Members<'a> = Vec<(Cow<'a, str>, &'a str)>;

/// The form's key and the answers, if this is the payload of a form: `{"form": KEY, "values": {...}}`.
pub fn as_filled_form<'a>(members: &Members<'a>) -> Option<(String, Members<'a>)> {
    let member = |wanted| members.iter().find(|(name, _)| name == wanted).map(|(_, json)| *json);
    let key: String = serde_json::from_str(member("form")?).ok()?;
    let is_key = (1..=FORM_KEY_BYTES).contains(&key.len()) && !key.contains(char::is_control);
    Some((key, members_of(member("values")?)?)).filter(|_| is_key)
}

/// `None` unless it is an object whose names are all valid text. Of two members with one name the later counts, as
/// in most JSON parsers.
pub fn members_of(json: &str) -> Option<Members<'_>> {
    if !json.starts_with('{') {
        return None;
    }
    let mut members = serde_json::Deserializer::from_str(json).deserialize_map(MembersVisitor).ok()?;
    let mut seen = HashSet::with_capacity(members.len());
    members.reverse();
    members.retain(|(name, _)| seen.insert(name.clone()));
    members.reverse();
    Some(members)
}

fn items_of(json: &str) -> Vec<&str> {
    serde_json::from_str::<Vec<&RawValue>>(json).unwrap_or_default().into_iter().map(RawValue::get).collect()
}

#[derive(Deserialize)]
struct BorrowedText<'a>(#[serde(borrow)] Cow<'a, str>);

struct MembersVisitor;

impl<'de> Visitor<'de> for MembersVisitor {
    type Value = Members<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut members = Vec::new();
        while let Some((BorrowedText(name), value)) = map.next_entry::<_, &RawValue>()? {
            members.push((name, value.get()));
        }
        Ok(members)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flat(payload: &str) -> Vec<String> {
        let answers = Answers::of(payload);
        let in_row = |row: &Row<'_>| -> Vec<String> {
            row.answers
                .iter()
                .map(|answer| format!("{} {}={:?}", row.item, answer.path, answer.value))
                .collect()
        };
        answers.rows.iter().flat_map(in_row).map(|line| line.trim().to_owned()).collect()
    }

    #[test]
    fn a_forms_answers_are_its_values() {
        let payload =
            r#"{"form":"round","version":2,"work_order":"N-1","values":{"level":5.50,"ok":true},"by":"x"}"#;
        let answers = Answers::of(payload);
        assert_eq!((answers.form.as_deref(), answers.version_number()), (Some("round"), Some(2.0)));
        assert_eq!(answers.work_order, Some(Value::Text("N-1".into())));
        assert_eq!(flat(payload), [r#"level=Number("5.50")"#, "ok=Bool(true)", r#"payload.by=Text("x")"#]);
    }

    #[test]
    fn each_item_of_a_repeat_is_a_row() {
        let rows = flat(r#"{"tanks":[{"m":1},{"m":2,"leaks":[{"at":"seal"}]}]}"#);
        assert!(rows[0].starts_with("tanks=Repeat") && rows[0].ends_with("items: 2 }"));
        assert_eq!(rows[1..3], [r#"1 tanks[].m=Number("1")"#, r#"2 tanks[].m=Number("2")"#]);
        assert_eq!(rows[4], r#"2.1 tanks[].leaks[].at=Text("seal")"#);
        assert_eq!(
            ["tanks[].leaks[].at", "tanks[].leaks", "tanks"].map(repeat_of),
            ["tanks[].leaks[]", "tanks[]", ""]
        );
    }

    #[test]
    fn a_payload_of_any_shape_keeps_every_value() {
        for (payload, expected) in [
            ("55", vec![r#"value=Number("55")"#]),
            ("null", vec![]),
            (r#"["a",1]"#, vec![r#"value=List("[\"a\",1]")"#]),
            (r#"[{"a":1},2]"#, vec![r#"value=Json("[{\"a\":1},2]")"#]),
            (r#"{"a":1,"a":2,"b":null,"c":[],"d":{}}"#, vec![r#"a=Number("2")"#]),
            (r#"{"a.b":1,"a":{"b":2}}"#, vec![r#"a\.b=Number("1")"#, r#"a.b=Number("2")"#]),
            (
                r#"{"":1,"\u0000":2,"a[]":{"b":3}}"#,
                vec![r#"\_=Number("1")"#, r#"\u0000=Number("2")"#, r#"a[\].b=Number("3")"#],
            ),
            (
                r#"{"big":12345678901234567890,"huge":1e999}"#,
                vec![r#"big=Json("12345678901234567890")"#, r#"huge=Json("1e999")"#],
            ),
            (r#"{"half":"\ud800"}"#, vec![r#"half=Json("\"\\ud800\"")"#]),
            (r#"{"\ud800":1}"#, vec![r#"value=Json("{\"\\ud800\":1}")"#]),
            (r#"{"form":7,"values":{"a":1}}"#, vec![r#"form=Number("7")"#, r#"values.a=Number("1")"#]),
        ] {
            assert_eq!(flat(payload), expected, "{payload}");
        }
    }

    #[test]
    fn a_long_name_or_deep_nesting_is_not_multiplied() {
        let children: Vec<String> = (0..5000).map(|n| format!(r#""k{n}":1"#)).collect();
        let wide = format!(r#"{{"{}":{{{}}}}}"#, "x".repeat(100_000), children.join(","));
        assert_eq!(Answers::of(&wide).all().count(), 1);
        let deep = format!("{}1{}", r#"{"a":"#.repeat(60), "}".repeat(60));
        assert_eq!(Answers::of(&deep).own()[0].path.split('.').count(), MOST_DEPTH + 1);
    }
}
