//! CSV, with whichever separator makes sense of the header. It is read a field at a time, so a line of a million
//! separators costs no memory.

use std::borrow::Cow;

use csv_core::ReadFieldResult;

use super::header::{ColumnSpec, HeaderRow, WholeRow};
use super::tidy::tidy;
use super::{Cell, FileFault, HEADER_SEARCH_ROWS, MOST_COLUMNS, Visitor};

const SEPARATORS: [u8; 4] = *b",;\t|";
const FIELD_STEP: usize = 4096;

pub struct Delimited<'a> {
    /// Its lines end in a line feed alone.
    text: Cow<'a, str>,
    separator: u8,
    /// The number of headings.
    width: usize,
}

impl<'a> Delimited<'a> {
    pub fn open(text: Cow<'a, str>, columns: &[ColumnSpec]) -> Result<(Self, HeaderRow), FileFault> {
        if text.trim().is_empty() {
            return Err(FileFault::of_file("The file is empty."));
        }
        let text = with_line_feeds(text);
        // Excel's own way of naming the separator.
        let declared =
            text.strip_prefix("sep=").and_then(|rest| rest.bytes().next()).filter(u8::is_ascii_punctuation);
        let candidates = declared.into_iter().chain(SEPARATORS).filter_map(|separator| {
            let start: Vec<WholeRow> =
                rows(&text, separator, None).take(HEADER_SEARCH_ROWS).map_while(Result::ok).collect();
            Some((HeaderRow::find(&start, columns)?, separator))
        });
        let (header, separator) = candidates
            .rev()
            .max_by_key(|(header, _)| header.known_columns())
            .ok_or_else(|| HeaderRow::missing(columns))?;
        Ok((Self { text, separator, width: header.width() }, header))
    }

    pub fn visit_cells(&self, visit: &mut Visitor<'_>) -> Result<(), FileFault> {
        for row in rows(&self.text, self.separator, Some(self.width)) {
            let WholeRow { number, cells } = row?;
            for (column, text) in cells.iter().enumerate().filter(|(_, text)| !text.is_empty()) {
                visit(Cell { row: number, column, text })?;
            }
        }
        Ok(())
    }
}

/// Changes CRLF and CR to LF, in place.
fn with_line_feeds(text: Cow<'_, str>) -> Cow<'_, str> {
    if !text.contains('\r') {
        return text;
    }
    let mut bytes = text.into_owned().into_bytes();
    let mut follows_return = false;
    bytes.retain_mut(|byte| {
        let is_second_half = follows_return && *byte == b'\n';
        follows_return = *byte == b'\r';
        if follows_return {
            *byte = b'\n';
        }
        !is_second_half
    });
    // Only ASCII was changed, so it is still UTF-8.
    String::from_utf8(bytes).unwrap_or_default().into()
}

/// The rows that are not blank. `width` is the number of headings, once that is known.
fn rows(
    text: &str,
    separator: u8,
    width: Option<usize>,
) -> impl Iterator<Item = Result<WholeRow, FileFault>> {
    let mut reader = RowReader {
        text,
        parser: csv_core::ReaderBuilder::new().delimiter(separator).build(),
        offset: 0,
        field: Vec::with_capacity(text.len() + FIELD_STEP),
        number: 0,
        separator,
        width,
    };
    std::iter::from_fn(move || reader.next_row())
        .filter(|row| !row.as_ref().is_ok_and(|row| row.cells.is_empty()))
}

struct RowReader<'a> {
    text: &'a str,
    parser: csv_core::Reader,
    /// How much of `text` has been read.
    offset: usize,
    /// Holds the field that was read last. Its capacity fits any field, so growing it never copies.
    field: Vec<u8>,
    /// Of the row that was read last.
    number: u32,
    separator: u8,
    width: Option<usize>,
}

impl RowReader<'_> {
    fn next_row(&mut self) -> Option<Result<WholeRow, FileFault>> {
        let Self { text, separator, width, offset: start, .. } = *self;
        let rest = text.get(start..)?;
        // The parser skips empty lines, which a spreadsheet counts.
        let empty_lines = rest.bytes().take_while(|byte| *byte == b'\n').count();
        self.number += 1 + empty_lines as u32;
        let number = self.number;
        let is_a_row = |line: &str| {
            width.is_some_and(|width| line.bytes().filter(|byte| *byte == separator).count() + 1 >= width)
        };
        let mut cells = Vec::new();
        let mut has_swallowed_rows = false;
        let mut has_quote_in_cell = false;
        for column in 0.. {
            let (field, ends_row) = self.next_field()?;
            if !field.trim().is_empty() && column >= MOST_COLUMNS {
                return Some(Err(FileFault::of_row(
                    number,
                    format_args!("it has more than {MOST_COLUMNS} cells."),
                )));
            }
            if !field.is_empty() {
                // An unclosed quote takes the following rows into one cell, and they would be lost silently.
                has_swallowed_rows |= field.lines().skip(1).any(is_a_row);
                has_quote_in_cell |= field.contains('"');
                let cell = tidy(unquoted(field));
                if !cell.is_empty() {
                    cells.resize(column, String::new());
                    cells.push(cell.into_owned());
                }
            }
            if ends_row {
                break;
            }
        }
        let is_cut_off = width.is_some()
            && self.offset == text.len()
            && !has_quote_in_cell
            && rest.matches('"').count() % 2 == 1;
        if has_swallowed_rows || is_cut_off {
            return Some(Err(FileFault::of_row(number, "a double quote opens here and is not closed.")));
        }
        Some(Ok(WholeRow { number, cells }))
    }

    /// The next field, and whether it ends its row. `None` at the end of the text.
    fn next_field(&mut self) -> Option<(&str, bool)> {
        let mut length = 0;
        loop {
            let input = self.text.as_bytes().get(self.offset..)?;
            let (result, read, written) = self.parser.read_field(input, self.field.get_mut(length..)?);
            self.offset += read;
            length += written;
            match result {
                ReadFieldResult::InputEmpty => {}
                ReadFieldResult::OutputFull => self.field.resize(length + FIELD_STEP, 0),
                ReadFieldResult::Field { record_end } => {
                    // The parser removes only ASCII, so a field is UTF-8.
                    return Some((str::from_utf8(self.field.get(..length)?).unwrap_or_default(), record_end));
                }
                ReadFieldResult::End => return None,
            }
        }
    }
}

/// The parser leaves the quotes on a cell that has a space before them.
fn unquoted(cell: &str) -> &str {
    let inner = cell.strip_prefix(' ').and_then(|rest| rest.trim().strip_prefix('"')?.strip_suffix('"'));
    inner.filter(|inner| !inner.contains('"')).unwrap_or(cell)
}
