//! Reads a chart from JSON, CSV or XLSX, and checks that it is a tree.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap, HashSet};

use fieldpass_protocol::ids::{PlantId, ProviderId};
use fieldpass_protocol::limits::MIB;
use serde::Deserialize;

use crate::base::spreadsheets::cells::{Choices, address, is_blank, parsed};
use crate::base::spreadsheets::{self, Column, FILE_BYTES, Fault, Options, Table, column, quoted};
use crate::base::text::{Email, Name, Text};
use crate::directory::org_chart::Position;
use crate::fronts::web::extract::parse_json;
use crate::platform::place::Place;

pub const JSON_BYTES: usize = 32 * MIB;
/// Positions, or people.
const MOST: usize = 150_000;
const DEPTH: usize = 32;

const COLUMNS: [Column; 10] = [
    column("position", &["positionid", "positioncode", "positionno", "positionnumber", "id", "code"]),
    column("title", &["jobtitle", "positiontitle", "positionname"]),
    column("department", &["dept", "departmentname"]),
    // Skipping a misspelt one would flatten the chart.
    Column {
        look_alikes: &["parent", "report", "manager", "supervisor"],
        ..column(
            "parent",
            &[
                "parentid",
                "parentposition",
                "parentpositionid",
                "reportsto",
                "reportstoposition",
                "managerposition",
            ],
        )
    },
    Column { look_alikes: &["plant", "site", "location"], ..column("plant", &["plantid", "site"]) },
    column("project", &["projectid"]),
    column("country", &["countrycode"]),
    Column { look_alikes: &["mail"], ..column("email", &["emailaddress", "mail", "workemail", "useremail"]) },
    column("name", &["fullname", "displayname", "employeename"]),
    column("provider", &["identityprovider"]),
];

/// Where something stands in what was sent.
#[derive(Clone, Copy)]
pub enum At {
    Row(u32),
    Item(&'static str, usize),
}

impl At {
    pub fn fault(self, column: &str, message: impl std::fmt::Display) -> Fault {
        match self {
            Self::Row(row) => Fault::of_cell(row, column, message),
            Self::Item(list, index) => Fault {
                row: None,
                column: Some(column.into()),
                message: format!("{list}[{index}], {column}: {message}"),
            },
        }
    }
}

/// One cell for each of [`COLUMNS`]. It says what a position is, or who fills it, or both.
pub struct Line(At, Vec<String>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AsJson {
    positions: Vec<JsonPosition>,
    people: Vec<JsonPerson>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct JsonPosition {
    id: String,
    title: Option<String>,
    department: Option<String>,
    parent: Option<String>,
    plant: Option<String>,
    project: Option<String>,
    country: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct JsonPerson {
    email: String,
    name: Option<String>,
    position: Option<String>,
    provider: Option<String>,
}

#[derive(Default)]
pub struct Sent {
    pub lines: Vec<Line>,
    pub errors: Vec<Fault>,
    pub warnings: Vec<Fault>,
}

pub fn read(file: &[u8], options: &Options) -> Result<Sent, Fault> {
    if file.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(file).trim_ascii_start().starts_with(b"{") {
        let AsJson { positions, people } =
            parse_json(file).map_err(|problem| Fault::of_file(problem.detail))?;
        if positions.len().max(people.len()) > MOST {
            return Err(Fault::of_file(format!("A chart has at most {MOST} positions and {MOST} people.")));
        }
        let line = |at, cells: [Option<String>; 10]| {
            Line(at, cells.map(|cell| cell.unwrap_or_default().trim().into()).into())
        };
        let positions = positions.into_iter().enumerate().map(
            |(index, JsonPosition { id, title, department, parent, plant, project, country })| {
                line(
                    At::Item("positions", index),
                    [Some(id), title, department, parent, plant, project, country, None, None, None],
                )
            },
        );
        let people =
            people.into_iter().enumerate().map(|(index, JsonPerson { email, name, position, provider })| {
                line(
                    At::Item("people", index),
                    [position, None, None, None, None, None, None, Some(email), name, provider],
                )
            });
        return Ok(Sent { lines: positions.chain(people).collect(), ..Sent::default() });
    } else if file.len() > FILE_BYTES {
        return Err(Fault::of_file(format!(
            "The file is larger than the limit of {} MiB. Send it as JSON.",
            FILE_BYTES / MIB
        )));
    }
    let mut table = spreadsheets::read(file, &COLUMNS, MOST, options)?;
    table.faults.extend(stray_parent(&table));
    table.warnings.extend(possible_footer(&table));
    let lines = table.rows.into_iter().map(|row| Line(At::Row(row.number), row.cells)).collect();
    Ok(Sent { lines, errors: table.faults, warnings: table.warnings })
}

/// A last row with one cell, which no other row mentions.
fn possible_footer(table: &Table) -> Option<Fault> {
    let (last, others) = table.rows.split_last()?;
    let (id, rest) = last.cells.split_first()?;
    let is_alone = rest.iter().all(String::is_empty)
        && !others.is_empty()
        && !others.iter().any(|row| row.cells.contains(id));
    is_alone.then(|| {
        Fault::of_cell(
            last.number,
            "position",
            format_args!("{} is read as a position. Remove it if it is a footer.", quoted(id)),
        )
    })
}

/// Under whatever heading, skipping the parents would flatten the chart.
fn stray_parent(table: &Table) -> Option<Fault> {
    if COLUMNS.iter().zip(&table.has).any(|(column, has)| column.name == "parent" && *has) {
        return None;
    }
    let ids: HashSet<&String> = table.rows.iter().filter_map(|row| row.cells.first()).collect();
    let (row, cell) = table.unread.iter().find(|(_, cell)| !cell.is_empty() && ids.contains(cell))?;
    let advice = "is a position, in a column that is not read. Name that column parent, or remove it.";
    Some(Fault::of_cell(*row, "parent", format_args!("{} {advice}", quoted(cell))))
}

pub struct Placement {
    pub at: At,
    pub email: Email,
    pub name: Option<Name>,
    pub provider: Option<ProviderId>,
    pub position: Option<String>,
}

#[derive(Default)]
pub struct Chart {
    pub positions: BTreeMap<String, Position>,
    /// By [`Email::key`].
    pub people: BTreeMap<String, Placement>,
}

pub struct Known {
    pub plants: Choices<PlantId>,
    pub providers: Choices<ProviderId>,
}

type Wrong = (&'static str, String);

fn id_in(cell: &str) -> Result<Option<String>, String> {
    match parsed::<Text<100>>(cell)? {
        Some(_) if cell.contains(char::is_control) => {
            Err(format!("{} has a line break or a tab in it.", quoted(cell)))
        }
        id => Ok(id.map(|id| id.to_string())),
    }
}

/// A position with several people has several lines. Any of them may say what it is, and they must agree.
fn merge<T: PartialEq>(known: &mut Option<T>, more: Option<T>, column: &'static str) -> Result<(), Wrong> {
    match (&known, more) {
        (Some(known), Some(more)) if *known != more => {
            return Err((column, "the same position has another value earlier.".into()));
        }
        (None, more) => *known = more,
        _ => {}
    }
    Ok(())
}

impl Chart {
    pub fn of(lines: &[Line], known: &Known, errors: &mut Vec<Fault>) -> Self {
        let (mut chart, mut first_at) = (Self::default(), HashMap::new());
        for line in lines {
            if let Err((column, message)) = chart.add(line, known, &mut first_at) {
                errors.push(line.0.fault(column, message));
            }
        }
        // A position whose own line had an error would be reported again as everyone's missing parent.
        if errors.is_empty() {
            chart.link(&first_at, errors);
        }
        if chart.positions.is_empty() && errors.is_empty() {
            errors.push(Fault::of_file("The chart has no positions."));
        }
        chart
    }

    fn add(
        &mut self,
        Line(at, cells): &Line,
        known: &Known,
        first_at: &mut HashMap<String, At>,
    ) -> Result<(), Wrong> {
        let [id, title, department, parent, plant, project, country, email, name, provider] =
            std::array::from_fn(|index| cells.get(index).map_or("", String::as_str));
        let under = |column| move |message| (column, message);
        let text = |cell, column| {
            parsed::<Name>(cell).map(|text| text.map(|text| text.to_string())).map_err(under(column))
        };
        let id = id_in(id).map_err(under("position"))?;
        let is_vacant =
            !matches!(at, At::Item("people", _)) && (is_blank(email) || email.eq_ignore_ascii_case("vacant"));
        match &id {
            Some(id) if !matches!(at, At::Item("people", _)) => {
                if let Entry::Vacant(first) = first_at.entry(id.clone()) {
                    first.insert(*at);
                }
                let position = self.positions.entry(id.clone()).or_insert_with(|| Position {
                    id: id.clone(),
                    title: String::new(),
                    department: None,
                    parent_id: None,
                    place: Place::default(),
                    lineage: String::new(),
                });
                let mut known_title =
                    Some(std::mem::take(&mut position.title)).filter(|title| !title.is_empty());
                merge(&mut known_title, text(title, "title")?, "title")?;
                position.title = known_title.unwrap_or_default();
                merge(&mut position.department, text(department, "department")?, "department")?;
                merge(&mut position.parent_id, id_in(parent).map_err(under("parent"))?, "parent")?;
                merge(&mut position.place.plant, known.plants.find(plant).map_err(under("plant"))?, "plant")?;
                merge(&mut position.place.project, parsed(project).map_err(under("project"))?, "project")?;
                merge(&mut position.place.country, parsed(country).map_err(under("country"))?, "country")?;
            }
            None if is_vacant => return Err(("position", "it is empty.".into())),
            _ => {}
        }
        if is_vacant {
            return Ok(());
        }
        let placement = Placement {
            at: *at,
            email: address(email).map_err(under("email"))?,
            name: (!name.is_empty())
                .then(|| name.parse())
                .transpose()
                .map_err(|cause| ("name", format!("{cause}.")))?,
            provider: known.providers.find(provider).map_err(under("provider"))?,
            position: id,
        };
        let (email, position) = (placement.email.clone(), placement.position.clone());
        match self.people.entry(email.key()).or_insert(placement).position == position {
            true => Ok(()),
            false => Err(("email", format!("{email} is in another position earlier, and a person has one."))),
        }
    }

    /// Works out each lineage, which finds any loop.
    fn link(&mut self, first_at: &HashMap<String, At>, errors: &mut Vec<Fault>) {
        let mut lineages = Vec::with_capacity(self.positions.len());
        for position in self.positions.values() {
            let (mut path, mut top) = (vec![position.id.as_str()], position);
            let fault = loop {
                let Some(parent) = &top.parent_id else { break None };
                match self.positions.get(parent) {
                    None => {
                        break (path.len() == 1)
                            .then(|| format!("{} is not a position in this chart.", quoted(parent)));
                    }
                    // Those that only hang from a loop are not at fault.
                    Some(_) if path.contains(&parent.as_str()) => {
                        break (*parent == position.id).then(|| {
                            format!(
                                "these report to one another in a cycle: {} > {parent}.",
                                path.join(" > ")
                            )
                        });
                    }
                    Some(_) if path.len() == DEPTH => {
                        break Some(format!("it is more than {DEPTH} levels deep, or in a cycle."));
                    }
                    Some(next) => top = next,
                }
                path.push(&top.id);
            };
            errors.extend(first_at.get(&position.id).zip(fault).map(|(at, fault)| at.fault("parent", fault)));
            lineages.push(path.iter().rev().flat_map(|id| [id, "\n"]).collect::<String>());
        }
        for (position, lineage) in self.positions.values_mut().zip(lineages) {
            position.lineage = lineage;
            if position.title.is_empty() {
                position.title = position.id.clone();
            }
        }
        for Placement { at, position, .. } in self.people.values() {
            let unknown = position.as_ref().filter(|id| !self.positions.contains_key(*id));
            errors.extend(unknown.map(|id| {
                at.fault("position", format_args!("{} is not a position in this chart.", quoted(id)))
            }));
        }
    }
}
