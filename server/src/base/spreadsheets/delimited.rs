//! CSV, with whichever separator makes sense of the header.

use super::header::{ColumnSpec, HeaderRow};
use super::{FileFault, PREAMBLE, SheetRow, WIDTH, filled, tidy, too_long};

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
    let named =
        text.strip_prefix("sep=").and_then(|rest| rest.bytes().next()).filter(u8::is_ascii_punctuation);
    let tries = named.into_iter().chain(SEPARATORS).filter_map(|separator| {
        let start: Vec<SheetRow> =
            rows(&text, separator, usize::MAX).take(PREAMBLE).map_while(Result::ok).collect();
        Some((HeaderRow::find(&start, columns)?, separator))
    });
    let (header, separator) =
        tries.rev().max_by_key(|(header, _)| header.known()).ok_or_else(|| HeaderRow::missing(columns))?;
    let all: Vec<SheetRow> =
        rows(&text, separator, header.width()).take(most_rows + 2 * PREAMBLE).collect::<Result<_, _>>()?;
    if all.len() == most_rows + 2 * PREAMBLE { Err(too_long(most_rows)) } else { Ok((header, all)) }
}

/// Those that are not blank.
fn rows(text: &str, separator: u8, width: usize) -> impl Iterator<Item = Result<SheetRow, FileFault>> {
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .from_reader(text.as_bytes());
    let mut record = csv::StringRecord::new();
    let mut number = 0;
    let mut at = 0;
    let all = std::iter::from_fn(move || {
        // It reads from memory, and that is UTF-8, so it cannot fail.
        reader.read_record(&mut record).ok().filter(|found| *found)?;
        let start = std::mem::replace(&mut at, reader.position().byte() as usize);
        let written = text.get(start..at).unwrap_or_default();
        // The reader skips empty lines, which a spreadsheet counts.
        number += 1 + (written.len() - written.trim_start_matches('\n').len()) as u32;
        if record.iter().skip(WIDTH).any(|cell| !cell.trim().is_empty()) {
            return Some(Err(FileFault::of_row(number, format_args!("it has more than {WIDTH} cells."))));
        }
        // An open quote takes the rows after it into one cell, and they would be lost without a word.
        let is_a_row = |line: &str| line.bytes().filter(|b| *b == separator).count() + 1 >= width;
        let has_swallowed = record.iter().any(|cell| cell.lines().skip(1).any(is_a_row));
        let is_cut_off = at == text.len()
            && written.matches('"').count() % 2 == 1
            && record.iter().all(|cell| !cell.contains('"'));
        if width != usize::MAX && (has_swallowed || is_cut_off) {
            return Some(Err(FileFault::of_row(number, "a double quote opens here and is not closed.")));
        }
        Some(Ok(SheetRow {
            number,
            cells: record.iter().take(WIDTH).map(|cell| tidy(unquoted(cell))).collect(),
        }))
    });
    all.filter(|row| !row.as_ref().is_ok_and(|row| filled(row).next().is_none()))
}

/// The reader leaves the quotes on a cell that has a space before them.
fn unquoted(cell: &str) -> &str {
    let inner = cell.strip_prefix(' ').and_then(|rest| rest.trim().strip_prefix('"')?.strip_suffix('"'));
    inner.filter(|inner| !inner.contains('"')).unwrap_or(cell)
}
