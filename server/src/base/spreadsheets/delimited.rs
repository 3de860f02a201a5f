//! CSV, with whichever separator makes sense of the header.

use super::header::{ColumnSpec, HeaderRow};
use super::{FileFault, HEADER_SEARCH_ROWS, MOST_COLUMNS, SheetRow, filled_cells, tidy, too_long};

const SEPARATORS: [u8; 4] = *b",;\t|";

pub fn read(
    text: &str,
    columns: &[ColumnSpec],
    most_rows: usize,
) -> Result<(HeaderRow, Vec<SheetRow>), FileFault> {
    if text.trim().is_empty() {
        return Err(FileFault::of_file("The file is empty."));
    }
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    // Excel's own way of naming the separator.
    let declared =
        text.strip_prefix("sep=").and_then(|rest| rest.bytes().next()).filter(u8::is_ascii_punctuation);
    let candidates = declared.into_iter().chain(SEPARATORS).filter_map(|separator| {
        let start: Vec<SheetRow> =
            rows(&text, separator, usize::MAX).take(HEADER_SEARCH_ROWS).map_while(Result::ok).collect();
        Some((HeaderRow::find(&start, columns)?, separator))
    });
    let (header, separator) = candidates
        .rev()
        .max_by_key(|(header, _)| header.known_columns())
        .ok_or_else(|| HeaderRow::missing(columns))?;
    let all: Vec<SheetRow> = rows(&text, separator, header.width())
        .take(most_rows + 2 * HEADER_SEARCH_ROWS)
        .collect::<Result<_, _>>()?;
    if all.len() == most_rows + 2 * HEADER_SEARCH_ROWS { Err(too_long(most_rows)) } else { Ok((header, all)) }
}

/// The rows that are not blank. `width` is the number of headings, or `usize::MAX` while that is unknown.
fn rows(text: &str, separator: u8, width: usize) -> impl Iterator<Item = Result<SheetRow, FileFault>> {
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .from_reader(text.as_bytes());
    let mut record = csv::StringRecord::new();
    let mut number = 0;
    let mut offset = 0;
    let all = std::iter::from_fn(move || {
        // It reads from memory, and that is UTF-8, so it cannot fail.
        reader.read_record(&mut record).ok().filter(|found| *found)?;
        let start = std::mem::replace(&mut offset, reader.position().byte() as usize);
        let source = text.get(start..offset).unwrap_or_default();
        // The reader skips empty lines, which a spreadsheet counts.
        number += 1 + (source.len() - source.trim_start_matches('\n').len()) as u32;
        if record.iter().skip(MOST_COLUMNS).any(|cell| !cell.trim().is_empty()) {
            return Some(Err(FileFault::of_row(
                number,
                format_args!("it has more than {MOST_COLUMNS} cells."),
            )));
        }
        // An unclosed quote takes the following rows into one cell, and they would be lost silently.
        let is_a_row = |line: &str| line.bytes().filter(|b| *b == separator).count() + 1 >= width;
        let has_swallowed_rows = record.iter().any(|cell| cell.lines().skip(1).any(is_a_row));
        let is_cut_off = offset == text.len()
            && source.matches('"').count() % 2 == 1
            && record.iter().all(|cell| !cell.contains('"'));
        if width != usize::MAX && (has_swallowed_rows || is_cut_off) {
            return Some(Err(FileFault::of_row(number, "a double quote opens here and is not closed.")));
        }
        Some(Ok(SheetRow {
            number,
            cells: record.iter().take(MOST_COLUMNS).map(|cell| tidy(unquoted(cell))).collect(),
        }))
    });
    all.filter(|row| !row.as_ref().is_ok_and(|row| filled_cells(row).next().is_none()))
}

/// The reader leaves the quotes on a cell that has a space before them.
fn unquoted(cell: &str) -> &str {
    let inner = cell.strip_prefix(' ').and_then(|rest| rest.trim().strip_prefix('"')?.strip_suffix('"'));
    inner.filter(|inner| !inner.contains('"')).unwrap_or(cell)
}
