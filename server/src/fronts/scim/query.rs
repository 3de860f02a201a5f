//! What a request asks to see: a filter, a page, and which attributes.

use serde_json::{Value, json};

use super::ScimDocument;
use super::error::{ScimError, ScimResult};
use super::schema::ResourceType;

pub const MAX_RESULTS: usize = 1000;

/// Names are the same in any letter case (RFC 7643 section 2.1).
pub fn member<'a>(object: &'a ScimDocument, name: &str) -> Option<&'a Value> {
    object.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

#[derive(Clone, Copy)]
pub struct Window {
    pub skip: usize,
    pub take: usize,
}

/// The matches that fall inside a [`Window`].
pub struct MatchPage<T> {
    /// How many there are in all.
    pub total: usize,
    pub page: Vec<T>,
}

impl Window {
    pub fn cut<T>(self, all: Vec<T>) -> MatchPage<T> {
        MatchPage { total: all.len(), page: all.into_iter().skip(self.skip).take(self.take).collect() }
    }
}

pub struct Search {
    pub filter: Option<String>,
    /// From 1.
    pub start: usize,
    pub count: usize,
    attributes: Vec<String>,
    excluded: Vec<String>,
}

impl Search {
    pub fn from_query(query: &str) -> ScimResult<Self> {
        Self::from_body(
            &url::form_urlencoded::parse(query.as_bytes())
                .map(|(name, value)| (name.into(), value.into()))
                .collect(),
        )
    }

    pub fn from_body(body: &ScimDocument) -> ScimResult<Self> {
        let given = |name| member(body, name).filter(|value| !value.is_null() && *value != "");
        let number = |name, default: usize| {
            let Some(value) = given(name) else { return Ok(default) };
            let number = value.as_i64().or_else(|| value.as_str()?.parse().ok());
            number
                .map(|number| usize::try_from(number).unwrap_or(0))
                .ok_or_else(|| ScimError::bad("invalidValue", format!("{name} must be a whole number.")))
        };
        let names = |name| {
            let lists = given(name)
                .into_iter()
                .flat_map(|value| value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice));
            lists
                .filter_map(Value::as_str)
                .flat_map(|list| list.split(','))
                .take(100)
                .map(|name| name.trim().to_owned())
                .collect()
        };
        Ok(Self {
            filter: given("filter").map(|filter| filter.as_str().unwrap_or_default().into()),
            start: number("startIndex", 1)?.max(1),
            count: number("count", 100)?.min(MAX_RESULTS),
            attributes: names("attributes"),
            excluded: names("excludedAttributes"),
        })
    }

    fn paths(kind: ResourceType, names: &[String]) -> Vec<Vec<&'static str>> {
        let path = |name: &String| match name.eq_ignore_ascii_case("meta") {
            true => Some(vec!["meta"]),
            false => Some(kind.path(name)?.iter().map(|attribute| attribute.name).collect()),
        };
        names.iter().filter_map(path).collect()
    }

    pub fn wants(&self, kind: ResourceType, name: &str) -> bool {
        (self.attributes.is_empty()
            || Self::paths(kind, &self.attributes).iter().any(|path| path.first() == Some(&name)))
            && !Self::paths(kind, &self.excluded).iter().any(|path| *path == [name])
    }

    pub fn shown(&self, kind: ResourceType, resource: ScimDocument) -> Value {
        let mut resource = Value::Object(resource);
        let always = [vec!["id"], vec!["schemas"]];
        if !self.attributes.is_empty() {
            trim(&mut resource, &[&Self::paths(kind, &self.attributes)[..], &always].concat(), true);
        }
        let mut excluded = Self::paths(kind, &self.excluded);
        excluded.retain(|path| !always.contains(path));
        trim(&mut resource, &excluded, false);
        resource
    }
}

/// Keeps only what `paths` name, or only what they do not.
fn trim(value: &mut Value, paths: &[Vec<&str>], keeps_named: bool) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| trim(item, paths, keeps_named)),
        Value::Object(members) => members.retain(|name, inner| {
            let below: Vec<Vec<&str>> = paths
                .iter()
                .filter_map(|path| path.split_first())
                .filter(|(first, _)| *first == name)
                .map(|(_, rest)| rest.into())
                .collect();
            if below.is_empty() || below.iter().any(Vec::is_empty) {
                return below.is_empty() != keeps_named;
            }
            trim(inner, &below, keeps_named);
            inner.as_object().is_none_or(|left| !left.is_empty())
        }),
        _ => {}
    }
}

pub fn list_response(total: usize, start: usize, resources: Vec<Value>) -> Value {
    json!({
        "schemas": ["urn:ietf:params:scim:api:messages:2.0:ListResponse"],
        "totalResults": total,
        "startIndex": start,
        "itemsPerPage": resources.len(),
        "Resources": resources,
    })
}
