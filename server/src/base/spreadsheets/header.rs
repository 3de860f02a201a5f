//! Finds the row that names the columns, under whatever title the file has.

use super::{FileFault, HEADER_SEARCH_ROWS, quoted};

pub struct ColumnSpec {
    pub name: &'static str,
    /// Other headings for it, in lower case with only their letters and digits.
    pub aliases: &'static [&'static str],
    /// If the column is missing, a heading that contains one of these may be a typo for it. Skipping that silently
    /// would be too costly, so it is an error.
    pub look_alikes: &'static [&'static str],
}

pub const fn column(name: &'static str, aliases: &'static [&'static str]) -> ColumnSpec {
    ColumnSpec { name, aliases, look_alikes: &[] }
}

/// A row with all its cells, up to the last that is filled.
pub struct WholeRow {
    pub number: u32,
    pub cells: Vec<String>,
}

pub struct HeaderRow {
    pub row: u32,
    headings: Vec<String>,
    /// For each column that was asked for, its index in the row.
    pub indexes: Vec<Option<usize>>,
}

fn key(heading: &str) -> String {
    let before_hint = heading.split('(').next().unwrap_or(heading);
    before_hint.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

impl ColumnSpec {
    fn is_named(&self, heading: &str) -> bool {
        let heading = key(heading);
        heading == key(self.name) || self.aliases.contains(&heading.as_str())
    }
}

impl HeaderRow {
    /// The earliest of the rows that name the most columns.
    pub fn find(rows: &[WholeRow], columns: &[ColumnSpec]) -> Option<Self> {
        let candidates = rows.iter().take(HEADER_SEARCH_ROWS).map(|row| {
            let indexes = columns
                .iter()
                .map(|column| row.cells.iter().position(|cell| column.is_named(cell)))
                .collect();
            Self { row: row.number, headings: row.cells.clone(), indexes }
        });
        candidates
            .filter(|header| matches!(header.indexes.first(), Some(Some(_))))
            .rev()
            .max_by_key(Self::known_columns)
    }

    pub fn missing(columns: &[ColumnSpec]) -> FileFault {
        let names: Vec<&str> = columns.iter().map(|column| column.name).collect();
        FileFault::of_file(format!(
            "No header row with a column named {} was found in the first {HEADER_SEARCH_ROWS} rows. The columns are: {}.",
            names.first().unwrap_or(&""),
            names.join(", ")
        ))
    }

    pub fn known_columns(&self) -> usize {
        self.indexes.iter().flatten().count()
    }

    pub fn width(&self) -> usize {
        self.headings.len()
    }

    /// `None` past the last heading.
    pub fn heading(&self, column: usize) -> Option<&str> {
        self.headings.get(column).map(String::as_str)
    }

    pub fn filled_headings(&self) -> usize {
        self.headings.iter().filter(|heading| !heading.is_empty()).count()
    }

    /// Whether this column of the file is one that was asked for.
    pub fn reads(&self, column: usize) -> bool {
        self.indexes.contains(&Some(column))
    }

    /// Returns a warning for each heading that is not read.
    pub fn check(&self, columns: &[ColumnSpec]) -> Result<Vec<FileFault>, FileFault> {
        let mut warnings = Vec::new();
        for (index, heading) in self.headings.iter().enumerate() {
            if heading.is_empty() || self.reads(index) {
                continue;
            }
            for (column, found) in columns.iter().zip(&self.indexes) {
                let fault = if column.is_named(heading) {
                    "is a second column for it. Remove one of them."
                } else if found.is_none() && column.look_alikes.iter().any(|part| key(heading).contains(part))
                {
                    "may be meant for it. Rename or remove that column."
                } else {
                    continue;
                };
                return Err(FileFault::of_cell(
                    self.row,
                    column.name,
                    format_args!("{} {fault}", quoted(heading)),
                ));
            }
            warnings.push(FileFault::of_row(
                self.row,
                format_args!("the column {} is not read.", quoted(heading)),
            ));
        }
        Ok(warnings)
    }
}
