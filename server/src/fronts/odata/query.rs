//! Reads OData's query options. One that the hub cannot honour is refused, never ignored.

use std::fmt;
use std::str::FromStr;

use fieldpass_protocol::ids::PlantId;
use fieldpass_protocol::time::Timestamp;

use crate::field::records::list::{ListKey, Order};
use crate::field::records::selection::Span;
use crate::platform::error::{OpError, OpResult};

const FILTERS: &str =
    "It can compare captured_at, received_at and delivered_at with a time, and plant with eq, joined by and.";

#[derive(Debug, Default, PartialEq)]
pub struct Filter {
    pub captured: Span,
    pub received: Span,
    pub delivered: Span,
    pub plant: Option<PlantId>,
}

/// Where the next page starts.
#[derive(Clone, Copy)]
pub struct SkipToken {
    /// The feed position that the first page was read at.
    pub as_of: i64,
    /// The last record whose rows have all been sent.
    pub after: Option<ListKey>,
    /// How many rows of the next record have been sent.
    pub rows: usize,
}

impl FromStr for SkipToken {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let [as_of, rows, after] = text.splitn(3, '_').collect::<Vec<_>>()[..] else { return Err(()) };
        let after = if after.is_empty() { None } else { Some(after.parse()?) };
        Ok(Self { as_of: as_of.parse().or(Err(()))?, after, rows: rows.parse().or(Err(()))? })
    }
}

impl fmt::Display for SkipToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}_{}_{}",
            self.as_of,
            self.rows,
            self.after.map(|key| key.to_string()).unwrap_or_default()
        )
    }
}

pub struct Options {
    pub filter: Filter,
    /// Empty for every property.
    pub select: Vec<String>,
    pub order: Order,
    pub top: Option<u64>,
    pub skip: u64,
    pub count: bool,
    pub token: Option<SkipToken>,
    /// The options that each further page has too, as they were written.
    pub repeated: Vec<(String, String)>,
}

impl Options {
    pub fn parse(query: &str) -> OpResult<Self> {
        let mut options = Self {
            filter: Filter::default(),
            select: Vec::new(),
            order: Order::OldestFirst,
            top: None,
            skip: 0,
            count: false,
            token: None,
            repeated: Vec::new(),
        };
        let mut seen = Vec::new();
        for (name, value) in
            url::form_urlencoded::parse(query.as_bytes()).filter(|(name, _)| name.starts_with('$'))
        {
            let fault = |cause: &str| OpError::invalid(format!("{name}: {cause}"));
            let number =
                || value.parse::<u32>().map(u64::from).map_err(|_| fault("it must be a whole number."));
            match (&*name, value.trim()) {
                _ if seen.contains(&name) => return Err(fault("it is given twice.")),
                ("$filter", text) => {
                    options.filter =
                        parse_filter(text).map_err(|cause| fault(&format!("{cause}. {FILTERS}")))?
                }
                ("$select", "*") | ("$count", "false") => {}
                ("$select", names) => {
                    options.select = names.split(',').map(|name| name.trim().into()).collect()
                }
                ("$orderby", "captured_at" | "captured_at asc") => options.order = Order::OldestFirst,
                ("$orderby", "captured_at desc") => options.order = Order::NewestFirst,
                ("$orderby", _) => return Err(fault("it can be captured_at, or captured_at desc.")),
                ("$top", _) => options.top = Some(number()?),
                ("$skip", _) => options.skip = number()?,
                ("$count", "true") => options.count = true,
                ("$skiptoken", token) => {
                    options.token =
                        Some(token.parse().map_err(|()| fault("it is not one that a page gave."))?)
                }
                ("$format", format) if format == "json" || format.starts_with("application/json") => {}
                _ => return Err(fault("this service does not support that.")),
            }
            if ["$filter", "$select", "$orderby"].contains(&&*name) {
                options.repeated.push((name.to_string(), value.into()));
            }
            seen.push(name);
        }
        Ok(options)
    }
}

/// Only `and` joins comparisons, so brackets change nothing.
fn parse_filter(text: &str) -> Result<Filter, String> {
    if text.matches('(').count() != text.matches(')').count() {
        return Err("its brackets do not match".into());
    }
    let spaced = text.replace(['(', ')'], " ");
    let words: Vec<&str> = spaced.split_whitespace().collect();
    let mut filter = Filter::default();
    for comparison in words.split(|word| *word == "and") {
        let not_understood = || format!("“{}” is not understood", comparison.join(" "));
        let (property, operator, literal) = match comparison {
            [property, operator, literal] => (*property, *operator, (*literal).to_owned()),
            // A plus sign that was not escaped has become a space.
            [property, operator, time, offset] if offset.len() == "08:00".len() => {
                (*property, *operator, format!("{time}+{offset}"))
            }
            _ => return Err(not_understood()),
        };
        let span = match (property, operator) {
            ("plant", "eq") if filter.plant.is_none() => {
                let quoted = literal.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\''));
                filter.plant = Some(quoted.and_then(|id| id.parse().ok()).ok_or_else(not_understood)?);
                continue;
            }
            ("captured_at", _) => &mut filter.captured,
            ("received_at", _) => &mut filter.received,
            ("delivered_at", _) => &mut filter.delivered,
            _ => return Err(not_understood()),
        };
        let time = parse_time(&literal)
            .ok_or_else(|| format!("{literal} is not a time such as 2030-01-31T08:00:00Z"))?;
        let Span(earliest, latest) = Span::default();
        let (from, before) = match operator {
            "eq" => (time, time.shifted(1)),
            "ge" => (time, latest),
            "gt" => (time.shifted(1), latest),
            "le" => (earliest, time.shifted(1)),
            "lt" => (earliest, time),
            _ => return Err(not_understood()),
        };
        *span = Span(span.0.max(from), span.1.min(before));
    }
    Ok(filter)
}

/// OData lets a time leave out its seconds. A date alone, or a time with no zone, is taken as UTC.
fn parse_time(literal: &str) -> Option<Timestamp> {
    let exact = ["", "Z", "T00:00Z"]
        .into_iter()
        .find_map(|end| format!("{literal}{end}").parse::<jiff::Timestamp>().ok());
    exact.map(|time| Timestamp::from_millis(time.as_millisecond()))
}

/// Reads `('KEY')` or `(id='KEY')`.
pub fn parse_key(text: &str) -> OpResult<&str> {
    let rest = text.strip_prefix("('").or(text.strip_prefix("(id='"));
    rest.and_then(|rest| rest.strip_suffix("')")).ok_or_else(|| OpError::not_found("resource"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comparisons_narrow_a_span_of_time() {
        let at = |text: &str| text.parse::<Timestamp>().unwrap();
        let query = "$filter=(captured_at gt 2031-03-03T14:00+08:00) and (captured_at le 2031-03-04) and plant eq 'north' \
            and received_at eq 2031-03-05T01:02:03.004Z&other=1";
        let expected = Filter {
            captured: Span(at("2031-03-03T06:00:00.001Z"), at("2031-03-04T00:00:00.001Z")),
            received: Span(at("2031-03-05T01:02:03.004Z"), at("2031-03-05T01:02:03.005Z")),
            delivered: Span::default(),
            plant: "north".parse().ok(),
        };
        assert_eq!(Options::parse(query).unwrap().filter, expected);
    }

    #[test]
    fn what_cannot_be_honoured_is_refused() {
        for query in [
            "$filter=captured_at gt 2031-03-03 or captured_at lt 2030-01-01",
            "$filter=not (captured_at gt 2031-03-03)",
            "$filter=captured_at ne 2031-03-03",
            "$filter=pressure gt 5",
            "$filter=(captured_at gt 2031-03-03",
            "$filter=captured_at gt yesterday",
            "$filter=",
            "$top=-1",
            "$top=1&$top=2",
            "$orderby=plant",
            "$expand=rounds",
            "$format=atom",
            "$skiptoken=1",
        ] {
            assert!(Options::parse(query).is_err(), "{query}");
        }
    }
}
