//! The forms and answers that each plant's records have had, under every version of each form.
//!
//! A phone chooses these names, and a name can itself be data. So a reader gets only those of their own plants.

use std::collections::{BTreeMap, HashMap, HashSet};

use fieldpass_protocol::ids::PlantId;

use super::SetId;
use super::answers::{self, Answers, PATH_BYTES, Value};
use super::selection::Selection;
use crate::base::db::{Conn, DbResult, ROWS_AT_ONCE, Tx, convert, record, sql};
use crate::field::forms::{self, Field, FieldType, FormVersions};

/// A form's further answers have no column of their own, unless the published form asks for them.
const MOST_IN_A_FORM: usize = 2000;
pub const MOST_FORMS: usize = 200;

/// The types of value that a column has had.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Types(i64);
convert!(Types as i64, |types| types.0, |bits| Some(Types(bits)));

impl Types {
    pub const NUMBER: Self = Self(1);
    pub const BOOL: Self = Self(2);
    pub const TEXT: Self = Self(4);
    pub const LIST: Self = Self(8);
    pub const REPEAT: Self = Self(16);

    fn of(value: &Value<'_>) -> Self {
        match value {
            Value::Number(_) => Self::NUMBER,
            Value::Bool(_) => Self::BOOL,
            Value::Text(_) | Value::Json(_) => Self::TEXT,
            Value::List(_) => Self::LIST,
            Value::Repeat { .. } => Self::REPEAT,
        }
    }

    pub fn has(self, one: Self) -> bool {
        self.0 & one.0 != 0
    }

    #[must_use]
    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// A record's answers that can have a column.
pub fn paths_in(answers: &Answers<'_>) -> Vec<(String, Types)> {
    let mut seen = HashSet::new();
    let all = answers.all().filter(|answer| answer.path.len() <= PATH_BYTES);
    let distinct = all.filter(|answer| seen.insert((&answer.path, Types::of(&answer.value).0)));
    distinct.take(MOST_IN_A_FORM).map(|answer| (answer.path.clone(), Types::of(&answer.value))).collect()
}

record! {
    struct StoredColumn {
        path: String,
        /// In the order in which they first came.
        number: i64,
        types: Types,
        last_position: i64,
    }
}

/// The columns of these plants together, oldest first.
async fn stored(conn: &mut Conn, set: SetId, form: &str, plants: &[PlantId]) -> DbResult<Vec<StoredColumn>> {
    let query = sql!(
        "SELECT path, number, types, last_position FROM record_columns WHERE set_id = $1 AND form = $2 AND plant_id",
        set,
        form.to_owned()
    );
    let mut all: Vec<StoredColumn> = query.within(plants).all(conn).await?;
    all.sort_by(|one, other| (&one.path, one.number).cmp(&(&other.path, other.number)));
    all.dedup_by(|later, first| {
        let is_same = later.path == first.path;
        if is_same {
            first.types = first.types.with(later.types);
        }
        is_same
    });
    all.sort_by_key(|column| column.number);
    Ok(all)
}

/// At every plant.
pub async fn stored_paths(conn: &mut Conn, set: SetId, form: &str) -> DbResult<HashSet<String>> {
    let paths = sql!("SELECT path FROM record_columns WHERE set_id = $1 AND form = $2", set, form.to_owned());
    Ok(paths.all(conn).await?.into_iter().map(|(path,)| path).collect())
}

/// A new record of one form, at one plant.
pub struct Seen<'a> {
    pub position: i64,
    pub kind: &'a str,
    pub paths: &'a [(String, Types)],
}

/// Adds what these records have. They are in the feed's order.
pub async fn note(
    tx: &mut Tx,
    set: SetId,
    (form, plant): (&str, &PlantId),
    versions: &FormVersions,
    records: &[Seen<'_>],
) -> DbResult<()> {
    let asked_for: HashSet<&String> = versions.fields().map(|field| &field.name).collect();
    let stored = stored(tx, set, form, std::slice::from_ref(plant)).await?;
    let mut columns: HashMap<String, StoredColumn> =
        stored.into_iter().map(|column| (column.path.clone(), column)).collect();
    let mut kinds = BTreeMap::new();
    for record in records {
        kinds.entry(record.kind).or_insert((record.position, 0)).1 = record.position;
        for (number, (path, types)) in (record.position * MOST_IN_A_FORM as i64..).zip(record.paths) {
            if let Some(column) = columns.get_mut(path) {
                column.types = column.types.with(*types);
                column.last_position = record.position;
            } else if columns.len() < MOST_IN_A_FORM || asked_for.contains(path) {
                let column = StoredColumn {
                    path: path.clone(),
                    number,
                    types: *types,
                    last_position: record.position,
                };
                columns.insert(path.clone(), column);
            }
        }
    }
    for (kind, (first, last)) in kinds {
        sql!(
            "INSERT INTO record_forms (set_id, plant_id, form, kind, first_position, last_position) VALUES ($1, $2, $3, $4, $5, $6)
             ON CONFLICT (set_id, plant_id, form, kind) DO UPDATE SET last_position = $6",
            set,
            *plant,
            form.to_owned(),
            kind.to_owned(),
            first,
            last
        )
        .run(tx)
        .await?;
    }
    let first = records.first().map_or(0, |record| record.position);
    let changed: Vec<StoredColumn> =
        columns.into_values().filter(|column| column.last_position >= first).collect();
    for chunk in changed.chunks(ROWS_AT_ONCE) {
        let insert = sql!(
            "INSERT INTO record_columns (set_id, form, plant_id, path, number, types, last_position) VALUES ",
            set,
            form.to_owned(),
            *plant
        );
        let insert = insert.list(chunk, |insert, column| {
            insert
                .push("($1, $2, $3")
                .and(&column.path)
                .and(&column.number)
                .and(&column.types)
                .and(&column.last_position)
                .push(")")
        });
        let upsert = insert.push(
            " ON CONFLICT (set_id, form, plant_id, path) DO UPDATE SET types = excluded.types, last_position = excluded.last_position",
        );
        upsert.run(tx).await?;
    }
    Ok(())
}

#[derive(Clone)]
pub struct Column {
    pub path: String,
    pub types: Types,
    /// Its place among the form's stored columns. It never changes, whatever is published later.
    pub number: i64,
    /// From the newest version of the form that has it.
    pub field: Option<Field>,
}

impl Column {
    pub fn repeat(&self) -> &str {
        answers::repeat_of(&self.path)
    }

    pub fn label(&self) -> &str {
        self.field.as_ref().map_or(&self.path, |field| field.label.text())
    }

    pub fn unit(&self) -> Option<&str> {
        self.field.as_ref()?.unit.as_deref()
    }

    pub fn is_numeric(&self) -> bool {
        self.types.has(Types::NUMBER)
    }

    /// Whether its values may be few enough to count, or to split a chart by.
    pub fn is_choice(&self) -> bool {
        match &self.field {
            Some(field) => field.field_type == FieldType::Choice,
            None => self.types.has(Types::TEXT.with(Types::BOOL).with(Types::LIST)),
        }
    }
}

/// A form, with a column for each answer that it asks for or that its records have had.
#[derive(Clone)]
pub struct FormColumns {
    pub key: String,
    pub versions: FormVersions,
    /// In the form's own order, and then in the order in which the rest first came.
    pub columns: Vec<Column>,
}

impl FormColumns {
    pub async fn of(conn: &mut Conn, selection: &Selection, key: &str) -> DbResult<Self> {
        let reader = &selection.reader;
        let versions = FormVersions::of(conn, &reader.app.id, reader.admin.org, key).await?;
        let mut fields = HashMap::new();
        for (place, field) in versions.fields().enumerate() {
            fields.entry(field.name.as_str()).or_insert((place, field));
        }
        let is_always_a_number = |path: &str| {
            let mut declared = versions.fields().filter(|field| field.name == path);
            fields.contains_key(path) && declared.all(|field| field.field_type == FieldType::Number)
        };
        let stored = stored(conn, selection.set, key, &selection.plant_ids()).await?;
        let mut columns = Vec::new();
        for StoredColumn { path, number, types, .. } in stored {
            let field = fields.get(path.as_str()).map(|(_, field)| (*field).clone());
            // One stray text must not change the type that a report relies on.
            let types = if is_always_a_number(&path) { Types::NUMBER } else { types };
            if columns.len() < MOST_IN_A_FORM || field.is_some() {
                columns.push(Column { path, types, number, field });
            }
        }
        let mut known: HashSet<String> = columns.iter().map(|column| column.path.clone()).collect();
        for field in versions.fields().take(MOST_IN_A_FORM) {
            let types = match field.field_type {
                FieldType::Number => Types::NUMBER,
                FieldType::Choice | FieldType::Note | FieldType::Photo => Types::TEXT,
                FieldType::Location | FieldType::Other => continue,
            };
            let path = answers::path_of("", &field.name);
            if known.insert(path.clone()) {
                columns.push(Column { path, types, number: i64::MAX, field: Some(field.clone()) });
            }
        }
        columns.sort_by_key(|column| {
            let name = column.path.split(['.', '[']).next().unwrap_or_default();
            fields.get(name).map_or(usize::MAX, |(place, _)| *place)
        });
        Ok(Self { key: key.into(), columns, versions })
    }

    pub fn title(&self) -> &str {
        self.versions.title().unwrap_or(&self.key)
    }

    pub fn column(&self, path: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.path == path)
    }
}

/// The keys of the forms that have records at the selection's plants, the one with the newest record first. One more than
/// [`MOST_FORMS`] means that there are more. Published and older forms are kept, so that a phone cannot crowd them out.
pub async fn forms_with_records(conn: &mut Conn, selection: &Selection) -> DbResult<Vec<String>> {
    let query = sql!(
        "SELECT form, MAX(last_position),
           EXISTS (SELECT 1 FROM form_versions WHERE app_id = $2 AND org_id = $3 AND key = form) AS is_published
         FROM record_forms WHERE set_id = $1 AND plant_id",
        selection.set,
        selection.reader.app.id,
        selection.reader.admin.org
    );
    let query = (query.within(&selection.plant_ids()))
        .push(" GROUP BY form ORDER BY is_published DESC, MIN(first_position) LIMIT ")
        .value(&(MOST_FORMS as u64 + 1));
    let mut forms: Vec<(String, i64, bool)> = query.all(conn).await?;
    forms.sort_by_key(|(_, last_position, _)| std::cmp::Reverse(*last_position));
    Ok(forms.into_iter().map(|(form, ..)| form).collect())
}

/// Those that have records, and then those that are only published.
pub async fn all_forms(conn: &mut Conn, selection: &Selection) -> DbResult<Vec<String>> {
    let reader = &selection.reader;
    let mut keys = forms_with_records(conn, selection).await?;
    let published = forms::keys(conn, &reader.app.id, reader.admin.org, MOST_FORMS as u32).await?;
    let unused: Vec<String> = published.into_iter().filter(|key| !keys.contains(key)).collect();
    keys.extend(unused);
    Ok(keys)
}
