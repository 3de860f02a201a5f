//! Records as a table with a column for each answer, for exports and OData.

use std::collections::{HashMap, HashSet};

use fieldpass_protocol::{json, words};

use super::answers::{Answers, Row, Value};
use super::columns::{Column, FormColumns, Types};
use super::list::Version;
use super::names::RecordNames;
use super::readers::Reader;
use crate::base::spreadsheets::writing::Cell;

/// In a table of several forms. Further answers go in `other`.
const MOST_ANSWERS: usize = 4000;
/// A form's further repeats stay whole, as JSON.
const MOST_REPEATS: usize = 50;

#[derive(Clone, Copy, PartialEq)]
pub enum DataType {
    Text,
    Number,
    Bool,
    Time,
    LocalTime,
}

words! {
    /// A column that does not depend on the form.
    pub enum Fixed {
        Id = "id",
        RecordId = "record_id",
        Item = "item",
        CapturedAt = "captured_at",
        LocalTime = "local_time",
        Plant = "plant",
        Operator = "operator",
        App = "app",
        Form = "form",
        Version = "version",
        Kind = "kind",
        WorkOrder = "work_order",
        OperatorEmail = "operator_email",
        OperatorId = "operator_id",
        Phone = "phone",
        DeviceId = "device_id",
        ReceivedAt = "received_at",
        DeliveredAt = "delivered_at",
        State = "state",
        Review = "review",
        Amends = "amends",
        Amender = "amender",
        AmendedAt = "amended_at",
        AmendmentReason = "amendment_reason",
        /// The answers that have no column or do not fit theirs, as a JSON object.
        Other = "other",
    }
}

impl Fixed {
    /// Those that come before a table's answers, and those that come after.
    fn around_answers(is_repeat: bool) -> (Vec<Self>, Vec<Self>) {
        match is_repeat {
            true => (
                vec![Self::Id, Self::RecordId, Self::Item, Self::CapturedAt, Self::LocalTime, Self::Plant],
                vec![Self::Other],
            ),
            false => (
                vec![Self::Id, Self::CapturedAt, Self::LocalTime, Self::Plant, Self::Operator],
                Self::ALL.iter().copied().skip_while(|fixed| *fixed != Self::App).collect(),
            ),
        }
    }

    fn data_type(self) -> DataType {
        match self {
            Self::CapturedAt | Self::ReceivedAt | Self::DeliveredAt | Self::AmendedAt => DataType::Time,
            Self::LocalTime => DataType::LocalTime,
            _ => DataType::Text,
        }
    }
}

pub struct TableColumn {
    pub name: String,
    /// A column that has had values of several types is text.
    pub data_type: DataType,
    /// `None` for an answer.
    fixed: Option<Fixed>,
}

/// Hands out names, none the same as an earlier one but for case.
#[derive(Default)]
pub struct UniqueNames(HashSet<String>);

impl UniqueNames {
    pub fn take(&mut self, wanted: &str) -> String {
        let mut names =
            (1..).map(|number| if number == 1 { wanted.into() } else { format!("{wanted}_{number}") });
        names.find(|name: &String| self.0.insert(name.to_lowercase())).unwrap_or_default()
    }
}

pub struct Table {
    /// Empty for a table of whole records.
    pub repeat: String,
    pub columns: Vec<TableColumn>,
    by_path: HashMap<String, usize>,
    /// The repeats that have tables of their own. Their cells here say only how many items there are.
    counted: HashSet<String>,
}

/// How a table names its answers' columns, and what it shows of a repeat.
#[derive(Clone, Copy)]
pub struct Layout {
    pub name: fn(&str) -> String,
    pub has_tables_for_repeats: bool,
}

/// The repeats that get tables of their own, each as its path with `[]` after it.
pub fn repeats_of(form: &FormColumns) -> Vec<String> {
    let repeats = form.columns.iter().filter(|column| column.types.has(Types::REPEAT));
    repeats.take(MOST_REPEATS).map(|column| format!("{}[]", column.path)).collect()
}

impl Table {
    /// Forms that have an answer of the same name share its column.
    pub fn new(forms: &[FormColumns], repeat: &str, layout: Layout) -> Self {
        let counted: HashSet<String> =
            forms.iter().filter(|_| layout.has_tables_for_repeats).flat_map(repeats_of).collect();
        let mut answers = Vec::<Column>::new();
        let mut known = HashMap::new();
        for column in forms.iter().flat_map(|form| &form.columns).filter(|column| column.repeat() == repeat) {
            if let Some(first) = known.get(&column.path).and_then(|index: &usize| answers.get_mut(*index)) {
                first.types = first.types.with(column.types);
            } else if answers.len() < MOST_ANSWERS {
                known.insert(&column.path, answers.len());
                answers.push(column.clone());
            }
        }

        let (before, after) = Fixed::around_answers(!repeat.is_empty());
        let mut names = UniqueNames::default();
        let mut fixed = |all: Vec<Fixed>| -> Vec<TableColumn> {
            let column = |fixed: Fixed| TableColumn {
                name: names.take(fixed.as_str()),
                data_type: fixed.data_type(),
                fixed: Some(fixed),
            };
            all.into_iter().map(column).collect()
        };
        let (mut columns, after) = (fixed(before), fixed(after));
        // Names go out in the order in which the answers first came, so that a new answer renames no other.
        let mut by_age: Vec<&Column> = answers.iter().collect();
        by_age.sort_by_key(|column| column.number);
        let name_of = |column: &Column| {
            (layout.name)(column.path.get(repeat.len()..).unwrap_or_default().trim_start_matches('.'))
        };
        let mut named: HashMap<&str, String> =
            by_age.into_iter().map(|column| (column.path.as_str(), names.take(&name_of(column)))).collect();

        let mut by_path = HashMap::new();
        for Column { path, types, .. } in &answers {
            let data_type = match *types {
                Types::NUMBER => DataType::Number,
                Types::REPEAT if counted.contains(&format!("{path}[]")) => DataType::Number,
                Types::BOOL => DataType::Bool,
                _ => DataType::Text,
            };
            by_path.insert(path.clone(), columns.len());
            columns.push(TableColumn {
                name: named.remove(path.as_str()).unwrap_or_default(),
                data_type,
                fixed: None,
            });
        }
        columns.extend(after);
        Self { repeat: repeat.into(), columns, by_path, counted }
    }

    pub fn headings(&self) -> Vec<String> {
        self.columns.iter().map(|column| column.name.clone()).collect()
    }

    /// One row for the record, or one for each of its items in this table's repeat. The first `skip` are left out.
    pub fn rows<'a>(
        &'a self,
        record: &'a TableRecord<'a>,
        skip: usize,
    ) -> impl Iterator<Item = Vec<Cell<'a>>> {
        self.items(record).skip(skip).map(move |row| self.row(record, row))
    }

    pub fn items<'a>(&'a self, record: &'a TableRecord<'a>) -> impl Iterator<Item = &'a Row<'a>> {
        record.answers.rows.iter().filter(|row| row.repeat == self.repeat)
    }

    fn row<'a>(&self, record: &'a TableRecord<'a>, row: &'a Row<'a>) -> Vec<Cell<'a>> {
        let fixed_cell =
            |column: &TableColumn| column.fixed.and_then(|fixed| record.cell(fixed, row)).unwrap_or_default();
        let mut cells: Vec<Cell<'a>> = self.columns.iter().map(fixed_cell).collect();
        let mut other = Vec::new();
        for answer in &row.answers {
            let value = match &answer.value {
                Value::Number(number) => Cell::Number((*number).into()),
                Value::Bool(is_true) => Cell::Bool(*is_true),
                Value::Repeat { items, .. } if self.counted.contains(&format!("{}[]", answer.path)) => {
                    Cell::Number(items.to_string().into())
                }
                value => Cell::text(value.text()),
            };
            let fits = |index: &&usize| {
                matches!(value, Cell::Number(_))
                    || self.columns.get(**index).is_some_and(|column| column.data_type != DataType::Number)
            };
            match self.by_path.get(&answer.path).filter(fits).and_then(|index| cells.get_mut(*index)) {
                Some(cell @ Cell::Empty) => *cell = value,
                _ => other.push(format!("{}:{}", json::to_string(&answer.path), answer.value.to_json())),
            }
        }
        if let Some(last) = cells.last_mut().filter(|_| !other.is_empty()) {
            *last = Cell::text(format!("{{{}}}", other.join(",")));
        }
        cells
    }
}

/// A record with all that its cells are made from.
pub struct TableRecord<'a> {
    version: &'a Version,
    answers: Answers<'a>,
    reader: &'a Reader,
    names: &'a RecordNames,
}

impl<'a> TableRecord<'a> {
    pub fn new(version: &'a Version, reader: &'a Reader, names: &'a RecordNames) -> Self {
        Self { version, answers: Answers::of(version.capture.payload()), reader, names }
    }

    fn cell(&self, fixed: Fixed, item: &Row<'_>) -> Option<Cell<'_>> {
        let Version { row, capture } = self.version;
        Some(match fixed {
            Fixed::Id if item.item.is_empty() => Cell::text(row.id.to_string()),
            Fixed::Id => Cell::text(format!("{}:{}", row.id, item.item)),
            Fixed::RecordId => Cell::text(row.id.to_string()),
            Fixed::Item => Cell::text(item.item.clone()),
            Fixed::CapturedAt => Cell::Time(row.captured_at),
            Fixed::LocalTime => {
                Cell::LocalTime(self.reader.plant(&row.plant_id)?.time_zone.local(row.captured_at))
            }
            Fixed::Plant => Cell::text(row.plant_id.as_str()),
            Fixed::Operator => Cell::text(self.names.person(row.operator_id)?),
            Fixed::App => Cell::text(capture.app_id.as_str()),
            Fixed::Form => Cell::text(&row.form),
            Fixed::Version => match self.answers.version.as_ref()? {
                Value::Number(number) => Cell::Number((*number).into()),
                other => Cell::text(other.text()),
            },
            Fixed::Kind => Cell::text(&row.kind),
            Fixed::WorkOrder => Cell::text(self.answers.work_order.as_ref()?.text()),
            Fixed::OperatorEmail => Cell::text(self.names.address(row.operator_id)?),
            Fixed::OperatorId => Cell::text(row.operator_id?.to_string()),
            Fixed::Phone => Cell::text(self.names.phone(row.device_id)?),
            Fixed::DeviceId => Cell::text(row.device_id.to_string()),
            Fixed::ReceivedAt => Cell::Time(capture.received_at),
            Fixed::DeliveredAt => Cell::Time(capture.delivered_at()),
            Fixed::State => Cell::text(if row.has_rival { "rival" } else { row.state.as_str() }),
            Fixed::Review => Cell::text(row.review?.as_str()),
            Fixed::Amends => Cell::text(row.amends?.to_string()),
            Fixed::Amender => Cell::text(row.amends.map(|_| self.names.author(capture))?),
            Fixed::AmendedAt => Cell::Time(row.amends.map(|_| capture.captured_at)?),
            Fixed::AmendmentReason => Cell::text(row.amends.and_then(|_| capture.amendment())?.reason?),
            Fixed::Other => return None,
        })
    }
}
