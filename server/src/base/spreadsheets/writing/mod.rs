//! Writes tables as CSV or XLSX, a row at a time. Text stays text in both.

pub mod xlsx;

use std::borrow::Cow;

use fieldpass_protocol::time::Timestamp;

use crate::base::time_zones::DateTime;

/// It tells a spreadsheet that a CSV file is UTF-8.
pub const BYTE_ORDER_MARK: &str = "\u{FEFF}";

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Cell<'a> {
    #[default]
    Empty,
    /// As JSON writes one.
    Number(Cow<'a, str>),
    Bool(bool),
    Text(Cow<'a, str>),
    Time(Timestamp),
    /// A clock's reading, with no zone.
    LocalTime(DateTime),
}

impl<'a> Cell<'a> {
    pub fn text(text: impl Into<Cow<'a, str>>) -> Self {
        Self::Text(text.into())
    }
}

pub fn looks_like_a_formula(text: &str) -> bool {
    text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
}

/// Text is quoted, so that a spreadsheet that splits on semicolons starts no cell in the middle of it. Text that a
/// spreadsheet would run as a formula gets an apostrophe before it.
pub fn push_csv_row(file: &mut String, cells: &[Cell<'_>]) {
    for (index, cell) in cells.iter().enumerate() {
        file.push_str(if index > 0 { "," } else { "" });
        match cell {
            Cell::Empty => {}
            Cell::Number(number) => file.push_str(number),
            Cell::Bool(is_true) => file.push_str(if *is_true { "true" } else { "false" }),
            Cell::Text(text) => {
                file.push_str(if looks_like_a_formula(text) { "\"'" } else { "\"" });
                // Some readers stop at a NUL.
                file.push_str(&text.replace('"', "\"\"").replace('\0', "\u{FFFD}"));
                file.push('"');
            }
            Cell::Time(time) => file.push_str(&time.to_string()),
            Cell::LocalTime(time) => file.push_str(&time.strftime("%Y-%m-%d %H:%M:%S").to_string()),
        }
    }
    file.push_str("\r\n");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_text_is_quoted_and_none_of_it_is_a_formula() {
        let mut file = String::new();
        let texts = ["=1+1", "\t@cmd", "-5", "a\"b;c\nd", "007"].map(Cell::text);
        push_csv_row(
            &mut file,
            &[&[Cell::Number("-5".into()), Cell::Empty, Cell::Bool(true)], &texts[..]].concat(),
        );
        assert_eq!(file, "-5,,true,\"'=1+1\",\"'\t@cmd\",\"'-5\",\"a\"\"b;c\nd\",\"007\"\r\n");
    }
}
