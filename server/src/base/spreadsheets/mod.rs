//! Reads a CSV or XLSX file, as people really save them, into rows of named columns.
//!
//! What a file leaves in doubt is never guessed: the fault names the row, the column and the option that settles it.

pub mod cells;
pub mod dates;
mod delimited;
mod encoding;
mod header;
mod workbook;

use fieldpass_protocol::limits::MIB;
use icu_normalizer::ComposingNormalizerBorrowed;
use schemars::JsonSchema;
use serde::Serialize;

use self::dates::DateOrder;
use self::header::HeaderRow;
pub use self::header::{ColumnSpec, column};
use crate::base::text::Name;

pub const FILE_BYTES: usize = 10 * MIB;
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

pub struct SheetRow {
    pub number: u32,
    pub cells: Vec<String>,
}

/// Each row has one cell for each of the columns asked for, in that order.
pub struct Table {
    pub rows: Vec<SheetRow>,
    /// Whether the file has each of the columns.
    pub has: Vec<bool>,
    /// The cells of its other columns, each with its row's number.
    pub unread: Vec<(u32, String)>,
    /// A row that has a fault is left out of `rows`.
    pub faults: Vec<FileFault>,
    pub warnings: Vec<FileFault>,
}

/// The first of `columns` must be in the file.
pub fn read(
    file: &[u8],
    columns: &[ColumnSpec],
    most_rows: usize,
    options: &ReadOptions,
) -> Result<Table, FileFault> {
    let mut warnings = Vec::new();
    let (header, rows) = match file {
        [b'P', b'K', 3, 4, ..] => workbook::read(file, columns, most_rows, options)?,
        [0xD0, 0xCF, 0x11, 0xE0, ..] => {
            return Err(FileFault::of_file(
                "This is an old .xls workbook, or one with a password. Save it as .xlsx or .csv, with no password.",
            ));
        }
        _ => delimited::read(&encoding::decode(file, options, &mut warnings)?, columns, most_rows)?,
    };
    warnings.extend(header.check(columns)?);
    let body: Vec<SheetRow> =
        rows.into_iter().filter(|row| row.number > header.row && !header.is_repeated(row)).collect();
    if body.len() > most_rows {
        return Err(too_long(most_rows));
    }
    let footer_start = body.iter().rposition(|row| !is_footer(row)).map_or(0, |last| last + 1);
    let mut table = Table {
        rows: Vec::new(),
        has: header.indexes.iter().map(Option::is_some).collect(),
        unread: Vec::new(),
        faults: Vec::new(),
        warnings,
    };
    for (index, row) in body.into_iter().enumerate() {
        if index >= footer_start || is_comment(&row) {
            table.warnings.push(FileFault::of_row(row.number, "it looks like a note, so it was skipped."));
            continue;
        }
        let others = row
            .cells
            .iter()
            .enumerate()
            .filter(|(index, cell)| !cell.is_empty() && !header.indexes.contains(&Some(*index)));
        table.unread.extend(others.map(|(_, cell)| (row.number, cell.clone())));
        match pick_columns(&header, columns, row) {
            Ok(row) => table.rows.push(row),
            Err(fault) => table.faults.push(fault),
        }
    }
    Ok(table)
}

fn too_long(most_rows: usize) -> FileFault {
    FileFault::of_file(format!("The file has more than {most_rows} rows, which is the limit."))
}

fn filled_cells(row: &SheetRow) -> impl Iterator<Item = &String> {
    row.cells.iter().filter(|cell| !cell.is_empty())
}

fn is_comment(row: &SheetRow) -> bool {
    row.cells.first().is_some_and(|first| first.starts_with("# "))
}

/// A total, or a line such as "Exported on Monday". An address anywhere in it makes it data.
fn is_footer(row: &SheetRow) -> bool {
    let is_note = |first: &String| {
        first.to_lowercase().starts_with("total") || (first.contains(' ') && filled_cells(row).count() == 1)
    };
    !filled_cells(row).any(|cell| cell.contains('@')) && row.cells.first().is_some_and(is_note)
}

fn pick_columns(header: &HeaderRow, columns: &[ColumnSpec], row: SheetRow) -> Result<SheetRow, FileFault> {
    if row.cells.iter().skip(header.width()).any(|cell| !cell.is_empty()) {
        return Err(FileFault::of_row(
            row.number,
            "it has more cells than the header. Put text that has the separator in it between double quotes.",
        ));
    }
    let cell = |(column, index): (&ColumnSpec, &Option<usize>)| {
        let text = index.and_then(|index| row.cells.get(index)).cloned().unwrap_or_default();
        let fault = if text.contains('\u{FFFD}') {
            "is not UTF-8. Save the file as CSV UTF-8, or give its encoding, such as windows-1250."
        } else if text == workbook::UNCALCULATED {
            "stands for a formula whose value was not saved. Open the file in a spreadsheet and save it again."
        } else if ["#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!"]
            .contains(&text.as_str())
        {
            "is a spreadsheet's error. Put the value there."
        } else {
            return Ok(text);
        };
        Err(FileFault::of_cell(row.number, column.name, format_args!("{} {fault}", quoted(&text))))
    };
    Ok(SheetRow {
        number: row.number,
        cells: columns.iter().zip(&header.indexes).map(cell).collect::<Result<_, _>>()?,
    })
}

/// Removes what a paste or a spreadsheet adds: odd spaces, invisible marks, and the wrapper in `="007"`.
fn tidy(cell: &str) -> String {
    let cell = cell.trim();
    let cell = cell.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"')).unwrap_or(cell);
    let visible =
        cell.replace(['\u{FEFF}', '\u{200B}', '\u{200E}', '\u{200F}', '\u{2060}', '\u{AD}', '\u{1A}'], "");
    ComposingNormalizerBorrowed::new_nfc()
        .normalize(&visible.split_whitespace().collect::<Vec<_>>().join(" "))
        .into()
}
