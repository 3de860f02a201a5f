//! Paths and filters: comparisons joined by `and`, and a filter inside a path (RFC 7644 section 3.4.2.2).

use serde_json::Value;

use super::ScimDocument;
use super::error::{ScimError, ScimResult};
use super::schema::{Attribute, ResourceType, Shape};

const MAX_FILTER_BYTES: usize = 2000;

/// `emails[type eq "work"].value` is a path, a filter on its items, and a part of each.
pub struct FilterTarget {
    pub path: Vec<Attribute>,
    pub items: Option<Vec<Term>>,
    pub part: Option<Attribute>,
}

pub struct Term {
    pub target: FilterTarget,
    operator: String,
    pub value: Value,
}

fn invalid(cause: impl std::fmt::Display) -> ScimError {
    ScimError::bad("invalidFilter", format!("The filter is not valid: {cause}."))
}

/// Splits at the spaces that are outside strings and square brackets.
fn words(text: &str) -> Vec<&str> {
    let mut is_quoted = false;
    let mut is_escaped = false;
    let mut depth = 0_usize;
    let is_break = |letter: char| {
        match letter {
            _ if std::mem::take(&mut is_escaped) => {}
            '\\' => is_escaped = is_quoted,
            '"' => is_quoted = !is_quoted,
            '[' if !is_quoted => depth += 1,
            ']' if !is_quoted => depth = depth.saturating_sub(1),
            _ => return letter == ' ' && !is_quoted && depth == 0,
        }
        false
    };
    text.split(is_break).filter(|word| !word.is_empty()).collect()
}

impl FilterTarget {
    /// `None` for an attribute that the hub does not keep.
    pub fn parse(kind: ResourceType, text: &str) -> ScimResult<Option<Self>> {
        let Some((before, rest)) = text.split_once('[') else {
            return Ok(kind.path(text).map(|path| Self { path, items: None, part: None }));
        };
        let (inside, after) = rest
            .rsplit_once(']')
            .filter(|_| text.len() <= MAX_FILTER_BYTES)
            .ok_or_else(|| invalid("a [ has no ], or it is too long"))?;
        let Some(path) = kind.path(before) else { return Ok(None) };
        let list = path
            .last()
            .filter(|list| matches!(list.shape, Shape::Many(_)))
            .ok_or_else(|| invalid(format_args!("{before} is not a list")))?;
        let items = terms(inside, |name| {
            Ok(list.part(name).map(|part| Self { path: vec![part], items: None, part: None }))
        })?;
        let part = list.part(after.trim_start_matches('.'));
        Ok((after.is_empty() || part.is_some()).then_some(Self { items: Some(items), part, path }))
    }

    fn values<'a>(&self, document: &'a ScimDocument) -> Vec<&'a Value> {
        let each = |value: &'a Value| value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        let mut names = self.path.iter().map(|attribute| attribute.name);
        let mut found: Vec<&Value> =
            names.next().and_then(|name| document.get(name)).into_iter().flat_map(each).collect();
        for name in names {
            found = found.into_iter().filter_map(|value| value.get(name)).flat_map(each).collect();
        }
        found.retain(|item| self.picks(item));
        // An object is compared by its `value`.
        let part = self.part.map_or("value", |part| part.name);
        found
            .into_iter()
            .filter_map(|value| if value.is_object() { value.get(part) } else { Some(value) })
            .collect()
    }

    pub fn picks(&self, item: &Value) -> bool {
        self.items.as_ref().is_none_or(|terms| item.as_object().is_some_and(|item| matches(terms, item)))
    }
}

fn terms(text: &str, target: impl Fn(&str) -> ScimResult<Option<FilterTarget>>) -> ScimResult<Vec<Term>> {
    let all = words(text);
    let term = |words: &[&str]| {
        let (name, operator, value) = match *words {
            [name] if name.ends_with(']') => (name, "pr".into(), "null"),
            [name, operator] if operator.eq_ignore_ascii_case("pr") => (name, "pr".into(), "null"),
            [name, operator, value] => (name, operator.to_ascii_lowercase(), value),
            _ => return Err(invalid("write comparisons such as userName eq \"name\", joined by and")),
        };
        if !["eq", "ne", "co", "sw", "ew", "pr"].contains(&operator.as_str()) {
            return Err(invalid(format_args!("{operator} is not supported")));
        }
        let value = serde_json::from_str(value)
            .ok()
            .filter(|value: &Value| !value.as_str().is_some_and(|text| text.contains('\0')));
        let value = value.ok_or_else(|| invalid("put text between double quotes"))?;
        Ok(Term {
            target: target(name)?.ok_or_else(|| invalid(format_args!("there is no attribute {name}")))?,
            operator,
            value,
        })
    };
    all.split(|word| word.eq_ignore_ascii_case("and")).map(term).collect()
}

pub fn parse(kind: ResourceType, filter: Option<&str>) -> ScimResult<Vec<Term>> {
    match filter {
        Some(filter) if filter.len() > MAX_FILTER_BYTES => Err(invalid("it is too long")),
        Some(filter) => terms(filter, |name| FilterTarget::parse(kind, name)),
        None => Ok(Vec::new()),
    }
}

impl Term {
    pub fn attribute(&self) -> &'static str {
        self.target.path.first().map_or("", |attribute| attribute.name)
    }

    pub fn is_equality(&self) -> bool {
        self.operator == "eq"
    }

    fn holds(&self, document: &ScimDocument) -> bool {
        let is_exact = ["id", "externalId"].contains(&self.attribute());
        let folded = |value: &Value| {
            value.as_str().map_or_else(
                || value.to_string(),
                |text| if is_exact { text.into() } else { text.to_lowercase() },
            )
        };
        let wanted = folded(&self.value);
        let mut found = self.target.values(document).into_iter().map(folded);
        match self.operator.as_str() {
            "eq" => found.any(|value| value == wanted),
            "ne" => found.all(|value| value != wanted),
            "co" => found.any(|value| value.contains(&wanted)),
            "sw" => found.any(|value| value.starts_with(&wanted)),
            "ew" => found.any(|value| value.ends_with(&wanted)),
            _ => found.next().is_some(),
        }
    }
}

pub fn matches(terms: &[Term], document: &ScimDocument) -> bool {
    terms.iter().all(|term| term.holds(document))
}

/// The text that `attribute` must equal, if the filter says, so that an index can find it.
pub fn wanted(terms: &[Term], attribute: &str) -> Option<String> {
    let term = terms.iter().find(|term| term.is_equality() && term.attribute() == attribute)?;
    term.value.as_str().map(Into::into)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_filter_ignores_letter_case_except_in_ids() {
        let user = json!({
            "userName": "Ada@example.com",
            "externalId": "E1",
            "displayName": "Ada and Bob",
            "emails": [{ "type": "work", "value": "ada@example.com" }],
        });
        for (filter, expected) in [
            (r#"USERNAME EQ "ada@EXAMPLE.com""#, true),
            (r#"externalId eq "E1""#, true),
            (r#"externalId eq "e1""#, false),
            (r#"displayName eq "Ada and Bob""#, true),
            (r#"userName sw "ada" and userName ew ".org""#, false),
            (r#"emails[type eq "work"].value co "example""#, true),
            (r#"emails[type eq "home"]"#, false),
            ("title pr", false),
        ] {
            let terms = parse(ResourceType::User, Some(filter)).ok().unwrap();
            assert_eq!(matches(&terms, user.as_object().unwrap()), expected, "{filter}");
        }
    }

    #[test]
    fn a_filter_that_the_hub_cannot_apply_is_refused() {
        for filter in [r#"userName gt "a""#, "userName eq ada", r#"shoeSize eq "9""#, "title pr or id pr"] {
            assert!(parse(ResourceType::User, Some(filter)).is_err(), "{filter}");
        }
    }
}
