//! XLSX. Cells are streamed, so one in a far corner costs no more than any other.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::{self, Cursor, Read};

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};
use fieldpass_protocol::limits::MIB;

use super::header::{ColumnSpec, HeaderRow};
use super::{FileFault, HEADER_SEARCH_ROWS, MOST_COLUMNS, ReadOptions, SheetRow, quoted, tidy, too_long};

/// The limit on a workbook's unpacked parts. It applies again to its cells, since many may share one long text.
const INFLATED_BYTES: usize = 64 * MIB;
const SHEETS: usize = 50;
/// A program that writes a formula may leave its value out, and that is not an empty cell.
pub const UNCALCULATED: &str = "#FORMULA";

type Workbook<'a> = Xlsx<Cursor<&'a [u8]>>;

/// By row and column, from 0.
type Cells = BTreeMap<u32, BTreeMap<u32, String>>;

fn unreadable(cause: impl Display) -> FileFault {
    FileFault::of_file(format!(
        "This is not an XLSX workbook that can be read ({:.100}). Save it as .xlsx or .csv.",
        cause.to_string()
    ))
}

fn too_large() -> FileFault {
    FileFault::of_file(format!("The workbook holds more than {} MiB once unpacked.", INFLATED_BYTES / MIB))
}

pub fn read(
    file: &[u8],
    columns: &[ColumnSpec],
    most_rows: usize,
    options: &ReadOptions,
) -> Result<(HeaderRow, Vec<SheetRow>), FileFault> {
    check_size(file)?;
    let mut book = Xlsx::new(Cursor::new(file)).map_err(unreadable)?;
    let sheets = book.sheets_metadata().iter().filter(|sheet| match &options.sheet {
        Some(named) => sheet.name.trim().eq_ignore_ascii_case(named.as_str()),
        None => sheet.typ == SheetType::WorkSheet && sheet.visible == SheetVisible::Visible,
    });
    let names: Vec<String> = sheets.map(|sheet| sheet.name.clone()).collect();
    match &options.sheet {
        Some(named) if names.is_empty() => {
            return Err(FileFault::of_file(format!("The workbook has no sheet {}.", quoted(named.as_str()))));
        }
        _ if names.len() > SHEETS => {
            return Err(FileFault::of_file(format!(
                "The workbook has more than {SHEETS} sheets. Say which sheet to read."
            )));
        }
        _ => {}
    }
    let mut found = Vec::new();
    for name in names {
        let header = HeaderRow::find(&into_rows(cells(&mut book, &name, HEADER_SEARCH_ROWS)?), columns);
        found.extend(header.map(|header| (name, header)));
    }
    if let [(first, _), (second, _), ..] = found.as_slice() {
        return Err(FileFault::of_file(format!(
            "The sheets {} and {} both have these columns. Say which sheet to read.",
            quoted(first),
            quoted(second)
        )));
    }
    let (name, header) = found.pop().ok_or_else(|| HeaderRow::missing(columns))?;
    let mut all = cells(&mut book, &name, most_rows + 2 * HEADER_SEARCH_ROWS)?;
    if all.len() == most_rows + 2 * HEADER_SEARCH_ROWS {
        return Err(too_long(most_rows));
    }
    fill_merged(&mut book, &name, &mut all)?;
    Ok((header, into_rows(all)))
}

/// Unpacks each part to measure it, since the sizes that a zip file declares may be false.
fn check_size(file: &[u8]) -> Result<(), FileFault> {
    let mut zip = zip::ZipArchive::new(Cursor::new(file)).map_err(unreadable)?;
    let mut left = INFLATED_BYTES as u64;
    for index in 0..zip.len() {
        let size = io::copy(&mut zip.by_index(index).map_err(unreadable)?.take(left + 1), &mut io::sink())
            .map_err(unreadable)?;
        left = left.checked_sub(size).ok_or_else(too_large)?;
    }
    Ok(())
}

/// The first `rows` that are not blank.
fn cells(book: &mut Workbook<'_>, sheet: &str, rows: usize) -> Result<Cells, FileFault> {
    let mut reader = book.worksheet_cells_reader(sheet).map_err(unreadable)?;
    let mut found = Cells::new();
    let mut bytes = 0;
    while let Some(cell) = reader.next_cell_with_formula_metadata().map_err(unreadable)? {
        let is_uncalculated = cell.formula.is_some() && cell.value == DataRef::Empty;
        let (row, column) = cell.pos;
        let written = if is_uncalculated { UNCALCULATED.into() } else { text_of(&cell.value) };
        bytes += written.len();
        if bytes > INFLATED_BYTES {
            return Err(too_large());
        }
        let text = tidy(&written);
        if found.len() == rows && !found.contains_key(&row) {
            break;
        } else if !text.is_empty() && (column as usize) < MOST_COLUMNS {
            found.entry(row).or_default().insert(column, text);
        }
    }
    Ok(found)
}

fn text_of(value: &DataRef<'_>) -> String {
    match value {
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) => number.to_string(),
        DataRef::Bool(flag) => flag.to_string(),
        DataRef::SharedString(text) => (*text).into(),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => text.clone(),
        DataRef::DateTime(time) if (1.0..2_958_466.0).contains(&time.as_f64()) => {
            let (year, month, day, hour, minute, second, _) = time.to_ymd_hms_milli();
            format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}")
        }
        DataRef::DateTime(time) => time.as_f64().to_string(),
        DataRef::Error(error) => error.to_string(),
        DataRef::Empty => String::new(),
    }
}

/// A cell that is merged down several rows is stored in the first alone, and people mean it for them all.
fn fill_merged(book: &mut Workbook<'_>, sheet: &str, cells: &mut Cells) -> Result<(), FileFault> {
    let mut bytes = 0;
    for area in book.merge_cells_by_sheet_name(sheet).map_err(unreadable)? {
        let (top, column) = area.start;
        let Some(text) =
            cells.get(&top).and_then(|row| row.get(&column)).filter(|_| top < area.end.0).cloned()
        else {
            continue;
        };
        for (_, row) in cells.range_mut(top + 1..=area.end.0) {
            bytes += text.len() + size_of::<String>();
            if bytes > INFLATED_BYTES {
                return Err(too_large());
            }
            row.entry(column).or_insert_with(|| text.clone());
        }
    }
    Ok(())
}

fn into_rows(cells: Cells) -> Vec<SheetRow> {
    let row = |(index, mut found): (u32, BTreeMap<u32, String>)| {
        let width = found.last_key_value().map_or(0, |(last, _)| last + 1);
        SheetRow {
            number: index.saturating_add(1),
            cells: (0..width).map(|column| found.remove(&column).unwrap_or_default()).collect(),
        }
    };
    cells.into_iter().map(row).collect()
}
