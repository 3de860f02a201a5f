//! What a cell may hold, however it was typed.

use std::collections::HashMap;

use super::quoted;
use crate::base::text::Email;

/// Things that a cell may name: by their id exactly, or by id or name in any case and spacing.
pub struct Choices<T> {
    exact: HashMap<String, T>,
    /// Keyed by the folded id or name. `None` where two things fold to the same text.
    loose: HashMap<String, Option<T>>,
}

fn fold(text: &str) -> String {
    text.to_lowercase().replace([' ', '_', '-'], "")
}

pub fn is_blank(cell: &str) -> bool {
    ["", "n/a", "na", "none", "null", "never", "–", "—"].contains(&fold(cell).as_str())
}

impl<T: Clone + PartialEq + ToString> Choices<T> {
    pub fn new(all: impl Iterator<Item = (T, String)>) -> Self {
        let mut choices = Self { exact: HashMap::new(), loose: HashMap::new() };
        for (id, name) in all {
            for words in [id.to_string(), name] {
                let found = choices.loose.entry(fold(&words)).or_insert_with(|| Some(id.clone()));
                if found.as_ref() != Some(&id) {
                    *found = None;
                }
            }
            choices.exact.insert(id.to_string(), id);
        }
        choices
    }

    pub fn find(&self, cell: &str) -> Result<Option<T>, String> {
        match (self.exact.get(cell), self.loose.get(&fold(cell))) {
            (Some(id), _) | (None, Some(Some(id))) => Ok(Some(id.clone())),
            (None, Some(None)) => Err(format!("{} is ambiguous. Write the exact id.", quoted(cell))),
            (None, None) if is_blank(cell) => Ok(None),
            (None, None) => {
                let mut ids: Vec<&str> = self.exact.keys().take(12).map(String::as_str).collect();
                ids.sort_unstable();
                Err(format!("{} is not known. Choices include: {}.", quoted(cell), ids.join(", ")))
            }
        }
    }
}

/// Reads an email address, also as a mail program copies it: `Name <name@example.com>`, or with `mailto:`.
pub fn address(cell: &str) -> Result<Email, String> {
    let bare = cell
        .strip_suffix('>')
        .and_then(|rest| rest.split_once('<'))
        .map_or(cell, |(_, inner)| inner)
        .to_ascii_lowercase();
    let bare = bare.strip_prefix("mailto:").unwrap_or(&bare);
    let has_full_domain =
        |(_, domain): (&str, &str)| domain.contains('.') && domain.split('.').all(|label| !label.is_empty());
    let is_plausible = bare.split_once('@').is_some_and(has_full_domain)
        && !bare.contains([',', ';', '<', '>', '"'])
        && !bare.starts_with('\'');
    bare.parse().ok().filter(|_| is_plausible).ok_or_else(|| match cell {
        "" => "it is empty.".into(),
        _ => format!("{} is not one email address.", quoted(cell)),
    })
}

pub fn parsed<T: std::str::FromStr<Err: std::fmt::Display>>(cell: &str) -> Result<Option<T>, String> {
    (!is_blank(cell)).then(|| cell.parse().map_err(|cause| format!("{}: {cause}.", quoted(cell)))).transpose()
}
