//! Reads a CSV or XLSX file, as people really save them, into rows of named columns.
//!
//! What a file leaves in doubt is never guessed: the fault names the row, the column and the option that settles it.
//!
//! Cells are streamed, and only the columns that were asked for are kept. So memory follows the rows that are read,
//! however wide or sparse the sheet is.

pub mod cells;
pub mod dates;
mod delimited;
mod encoding;
mod header;
mod hidden_rows;
mod package;
mod row;
mod table;
#[cfg(test)]
mod tests;
mod tidy;
mod workbook;
pub mod writing;

use fieldpass_protocol::limits::MIB;
use schemars::JsonSchema;
use serde::Serialize;

use self::dates::DateOrder;
use self::delimited::Delimited;
use self::header::HeaderRow;
pub use self::header::{ColumnSpec, column};
pub use self::row::{Cells, SheetRow};
pub use self::table::Table;
use self::table::TableBuilder;
use self::workbook::Worksheet;
use crate::base::text::Name;

pub const FILE_BYTES: usize = 10 * MIB;
/// A report lists no more errors than this, and no more warnings, so no more are collected.
pub const MOST_FAULTS: usize = 1000;
const MOST_COLUMNS: usize = 256;
/// The header must be among this many rows that are not blank.
const HEADER_SEARCH_ROWS: usize = 50;

/// Each option resolves something that can be ambiguous in a file.
pub struct ReadOptions {
    pub encoding: Option<Name>,
    pub date_order: Option<DateOrder>,
    pub sheet: Option<Name>,
}

/// Something wrong, or worth knowing, about a file.
#[derive(Clone, Serialize, JsonSchema)]
#[schemars(rename = "FileRemark")]
pub struct FileFault {
    /// As a spreadsheet numbers it. Null if it is about the whole file.
    pub row: Option<u32>,
    pub column: Option<String>,
    /// It names the row and the column too.
    pub message: String,
}

impl FileFault {
    pub fn of_file(message: impl Into<String>) -> Self {
        Self { row: None, column: None, message: message.into() }
    }

    pub fn of_row(row: u32, message: impl std::fmt::Display) -> Self {
        Self { row: Some(row), column: None, message: format!("Row {row}: {message}") }
    }

    pub fn of_cell(row: u32, column: &str, message: impl std::fmt::Display) -> Self {
        Self {
            row: Some(row),
            column: Some(column.into()),
            message: format!("Row {row}, column {column}: {message}"),
        }
    }
}

/// A cell's text as a message shows it.
pub fn quoted(text: &str) -> String {
    let shown: String = text.chars().take(60).collect();
    format!(
        "\"{}{}\"",
        shown.replace(char::is_control, "\u{FFFD}"),
        if shown.len() < text.len() { "…" } else { "" }
    )
}

/// A cell that is not empty.
#[derive(Clone, Copy)]
struct Cell<'a> {
    /// As a spreadsheet numbers it.
    row: u32,
    /// From 0.
    column: usize,
    text: &'a str,
}

type Visitor<'a> = dyn FnMut(Cell<'_>) -> Result<(), FileFault> + 'a;

enum Source<'a> {
    Delimited(Delimited<'a>),
    Workbook(Box<Worksheet<'a>>),
}

impl Source<'_> {
    fn visit_cells(&mut self, visit: &mut Visitor<'_>) -> Result<(), FileFault> {
        match self {
            Self::Delimited(text) => text.visit_cells(visit),
            Self::Workbook(sheet) => sheet.visit_cells(visit),
        }
    }
}

/// A cell in a column that was not asked for.
pub struct UnreadCell {
    pub row: u32,
    pub text: String,
}

/// A file whose header has been found.
pub struct Sheet<'a> {
    source: Source<'a>,
    columns: &'a [ColumnSpec],
    header: HeaderRow,
    warnings: Vec<FileFault>,
    has_suspect_cells: bool,
}

impl<'a> Sheet<'a> {
    /// The first of `columns` must be in the file.
    pub fn open(file: &'a [u8], columns: &'a [ColumnSpec], options: &ReadOptions) -> Result<Self, FileFault> {
        let mut warnings = Vec::new();
        let (source, header) = match file {
            [b'P', b'K', 3, 4, ..] => {
                let (sheet, header) = Worksheet::open(file, columns, options)?;
                (Source::Workbook(Box::new(sheet)), header)
            }
            [0xD0, 0xCF, 0x11, 0xE0, ..] => {
                return Err(FileFault::of_file(
                    "This is an old .xls workbook, or one with a password. Save it as .xlsx or .csv, with no password.",
                ));
            }
            _ => {
                let (text, header) =
                    Delimited::open(encoding::decode(file, options, &mut warnings)?, columns)?;
                (Source::Delimited(text), header)
            }
        };
        warnings.extend(header.check(columns)?);
        Ok(Self { source, columns, header, warnings, has_suspect_cells: false })
    }

    pub fn has_column(&self, name: &str) -> bool {
        self.columns
            .iter()
            .zip(&self.header.indexes)
            .any(|(column, index)| column.name == name && index.is_some())
    }

    /// `is_suspect` picks the unread cells that [`find_unread`](Self::find_unread) is to consider.
    pub fn table(&mut self, most_rows: usize, is_suspect: impl Fn(&str) -> bool) -> Result<Table, FileFault> {
        let mut builder = TableBuilder::new(&self.header, self.columns, most_rows);
        self.source.visit_cells(&mut |cell| {
            let is_unread = cell.row > self.header.row && !self.header.reads(cell.column);
            self.has_suspect_cells = self.has_suspect_cells || (is_unread && is_suspect(cell.text));
            builder.add(cell)
        })?;
        let mut warnings = self.warnings.clone();
        if let Source::Workbook(sheet) = &self.source {
            warnings.extend(builder.skip_hidden(&sheet.hidden_rows));
        }
        builder.finish(warnings)
    }

    /// The first unread cell in the table's rows that passes `test`. Those cells are not kept, so this reads the
    /// sheet again, unless none was suspect.
    pub fn find_unread(
        &mut self,
        table: &Table,
        test: impl Fn(&str) -> bool,
    ) -> Result<Option<UnreadCell>, FileFault> {
        if !self.has_suspect_cells {
            return Ok(None);
        }
        let mut first: Option<UnreadCell> = None;
        self.source.visit_cells(&mut |Cell { row, column, text }| {
            if first.as_ref().is_none_or(|first| row < first.row)
                && !self.header.reads(column)
                && test(text)
                && table.rows.binary_search_by_key(&row, |row| row.number).is_ok()
            {
                first = Some(UnreadCell { row, text: text.into() });
            }
            Ok(())
        })?;
        Ok(first)
    }
}
