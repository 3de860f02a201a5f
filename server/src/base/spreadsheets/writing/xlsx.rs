//! Writes an XLSX workbook (ECMA-376) from its first byte to its last, so that it can be sent as it is made.
//!
//! The libraries for this build a workbook in memory or in temporary files, and give no byte until it is complete.

use std::collections::HashSet;
use std::io::{self, Write};

use zip::write::{SimpleFileOptions, StreamWriter, ZipWriter};

use super::{Cell, looks_like_a_formula};
use crate::base::time_zones::DateTime;

/// Excel's limits. A table with more rows goes on in another sheet.
const SHEET_ROWS: u32 = 1_048_576;
const CELL_UNITS: usize = 32_767;
const NAME_UNITS: usize = 31;
/// A larger entry needs ZIP64, which some spreadsheets refuse.
const SHEET_BYTES: usize = 3 << 30;
const CUT: &str = "… (cut here; the CSV export has all of it)";
/// The number that a spreadsheet gives to 1 January 1970.
const UNIX_EPOCH_DAY: f64 = 25_569.0;

const MAIN: &str = "http://schemas.openxmlformats.org/spreadsheetml/2006/main";
const RELATIONS: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
const PACKAGE: &str = "http://schemas.openxmlformats.org/package/2006";
const TYPES: &str = "application/vnd.openxmlformats-officedocument.spreadsheetml";

/// The cell formats, in order: plain, a heading, a time, and text that stays text when it is edited.
const STYLES: &str = r#"<numFmts count="1"><numFmt numFmtId="164" formatCode="yyyy\-mm\-dd\ hh:mm:ss"/></numFmts>
<fonts count="2"><font><sz val="11"/><name val="Calibri"/></font><font><b/><sz val="11"/><name val="Calibri"/></font></fonts>
<fills count="2"><fill><patternFill patternType="none"/></fill><fill><patternFill patternType="gray125"/></fill></fills>
<borders count="1"><border><left/><right/><top/><bottom/><diagonal/></border></borders>
<cellStyleXfs count="1"><xf numFmtId="0" fontId="0" fillId="0" borderId="0"/></cellStyleXfs>
<cellXfs count="4"><xf numFmtId="0" fontId="0" fillId="0" borderId="0" xfId="0"/>
<xf numFmtId="0" fontId="1" fillId="0" borderId="0" xfId="0" applyFont="1" quotePrefix="1"/>
<xf numFmtId="164" fontId="0" fillId="0" borderId="0" xfId="0" applyNumberFormat="1"/>
<xf numFmtId="0" fontId="0" fillId="0" borderId="0" xfId="0" quotePrefix="1"/></cellXfs>
<cellStyles count="1"><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles>"#;

pub struct Workbook<W: Write> {
    zip: ZipWriter<StreamWriter<W>>,
    sheet_names: Vec<String>,
    /// Of the table that is being written.
    title: String,
    headings: Vec<String>,
    letters: Vec<String>,
    /// In the sheet that is being written.
    rows: u32,
    bytes: usize,
    /// What has not been given to `zip` yet.
    pending: String,
}

impl<W: Write> Workbook<W> {
    pub fn new(out: W) -> Self {
        Self {
            zip: ZipWriter::new_stream(out),
            sheet_names: Vec::new(),
            title: String::new(),
            headings: Vec::new(),
            letters: Vec::new(),
            rows: 0,
            bytes: 0,
            pending: String::new(),
        }
    }

    pub fn start_table(&mut self, title: &str, headings: Vec<String>) -> io::Result<()> {
        self.title = title.into();
        self.letters = (0..headings.len()).map(column_letters).collect();
        self.headings = headings;
        self.start_sheet()
    }

    pub fn push_row(&mut self, cells: &[Cell<'_>]) -> io::Result<()> {
        if self.rows == SHEET_ROWS || self.bytes > SHEET_BYTES {
            self.start_sheet()?;
        }
        self.push_cells(cells, false);
        if self.pending.len() > 1 << 16 { self.flush() } else { Ok(()) }
    }

    /// It must have at least one table.
    pub fn finish(mut self) -> io::Result<()> {
        self.end_sheet()?;
        let each = |write: &dyn Fn(usize, &str) -> String| -> String {
            (1..).zip(&self.sheet_names).map(|(number, name)| write(number, name)).collect()
        };
        let sheets =
            each(&|n, name| format!(r#"<sheet name="{}" sheetId="{n}" r:id="s{n}"/>"#, escaped(name)));
        let links = each(&|n, _| {
            format!(
                r#"<Relationship Id="s{n}" Type="{RELATIONS}/worksheet" Target="worksheets/sheet{n}.xml"/>"#
            )
        });
        let types = each(&|n, _| {
            format!(
                r#"<Override PartName="/xl/worksheets/sheet{n}.xml" ContentType="{TYPES}.worksheet+xml"/>"#
            )
        });
        let parts = [
            (
                "xl/workbook.xml",
                format!(
                    r#"<workbook xmlns="{MAIN}" xmlns:r="{RELATIONS}"><bookViews><workbookView/></bookViews><sheets>{sheets}</sheets></workbook>"#
                ),
            ),
            ("xl/styles.xml", format!(r#"<styleSheet xmlns="{MAIN}">{STYLES}</styleSheet>"#)),
            (
                "xl/_rels/workbook.xml.rels",
                format!(
                    r#"<Relationships xmlns="{PACKAGE}/relationships">{links}<Relationship Id="styles" Type="{RELATIONS}/styles" Target="styles.xml"/></Relationships>"#
                ),
            ),
            (
                "_rels/.rels",
                format!(
                    r#"<Relationships xmlns="{PACKAGE}/relationships"><Relationship Id="book" Type="{RELATIONS}/officeDocument" Target="xl/workbook.xml"/></Relationships>"#
                ),
            ),
            (
                "[Content_Types].xml",
                format!(
                    r#"<Types xmlns="{PACKAGE}/content-types"><Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>
<Default Extension="xml" ContentType="application/xml"/><Override PartName="/xl/workbook.xml" ContentType="{TYPES}.sheet.main+xml"/>
<Override PartName="/xl/styles.xml" ContentType="{TYPES}.styles+xml"/>{types}</Types>"#
                ),
            ),
        ];
        for (path, xml) in parts {
            self.start_part(path)?;
            self.zip.write_all(xml.as_bytes())?;
        }
        self.zip.finish()?;
        Ok(())
    }

    fn start_part(&mut self, path: &str) -> io::Result<()> {
        self.zip.start_file(path, SimpleFileOptions::default().compression_level(Some(2)))?;
        self.zip.write_all(br#"<?xml version="1.0" encoding="UTF-8" standalone="yes"?>"#)
    }

    fn start_sheet(&mut self) -> io::Result<()> {
        self.end_sheet()?;
        self.sheet_names.push(sheet_name(&self.title, &self.sheet_names));
        self.start_part(&format!("xl/worksheets/sheet{}.xml", self.sheet_names.len()))?;
        (self.rows, self.bytes) = (0, 0);
        self.pending = format!(
            r#"<worksheet xmlns="{MAIN}"><sheetViews><sheetView workbookViewId="0"><pane ySplit="1" topLeftCell="A2" activePane="bottomLeft" state="frozen"/></sheetView></sheetViews>
<cols><col min="1" max="{}" width="20" customWidth="1"/></cols><sheetData>"#,
            self.headings.len().max(1)
        );
        let headings: Vec<Cell<'_>> = self.headings.iter().cloned().map(Cell::text).collect();
        self.push_cells(&headings, true);
        Ok(())
    }

    fn end_sheet(&mut self) -> io::Result<()> {
        if self.sheet_names.is_empty() {
            return Ok(());
        }
        self.pending.push_str("</sheetData></worksheet>");
        self.flush()
    }

    fn flush(&mut self) -> io::Result<()> {
        self.zip.write_all(self.pending.as_bytes())?;
        self.bytes += self.pending.len();
        self.pending.clear();
        Ok(())
    }

    fn push_cells(&mut self, cells: &[Cell<'_>], is_heading: bool) {
        self.rows += 1;
        let (xml, row) = (&mut self.pending, self.rows.to_string());
        xml.extend([r#"<row r=""#, &row, r#"">"#]);
        for (cell, letters) in cells.iter().zip(&self.letters).filter(|(cell, _)| **cell != Cell::Empty) {
            xml.extend([r#"<c r=""#, letters, &row]);
            match cell {
                Cell::Empty => {}
                Cell::Number(number) => xml.extend([r#""><v>"#, number, "</v>"]),
                Cell::Bool(is_true) => {
                    xml.extend([r#"" t="b"><v>"#, if *is_true { "1" } else { "0" }, "</v>"])
                }
                Cell::Time(time) => push_time(xml, time.millis()),
                Cell::LocalTime(time) => {
                    let since_1970 = time.duration_since(DateTime::constant(1970, 1, 1, 0, 0, 0, 0));
                    push_time(xml, since_1970.as_millis() as i64);
                }
                Cell::Text(text) => {
                    let style = match (is_heading, looks_like_a_formula(text)) {
                        (true, _) => r#"" s="1"#,
                        (false, true) => r#"" s="3"#,
                        (false, false) => "",
                    };
                    xml.extend([style, r#"" t="inlineStr"><is><t xml:space="preserve">"#]);
                    let kept = within_units(text, CELL_UNITS);
                    match kept.len() == text.len() {
                        true => push_escaped(xml, text),
                        false => {
                            push_escaped(xml, &format!("{}{CUT}", within_units(text, CELL_UNITS - CUT.len())))
                        }
                    }
                    xml.push_str("</t></is>");
                }
            }
            xml.push_str("</c>");
        }
        xml.push_str("</row>");
    }
}

fn push_time(xml: &mut String, millis: i64) {
    let day = UNIX_EPOCH_DAY + millis as f64 / 86_400_000.0;
    xml.extend([r#"" s="2"><v>"#, &day.to_string(), "</v>"]);
}

fn column_letters(index: usize) -> String {
    let last = char::from(b'A' + (index % 26) as u8);
    if index < 26 { last.into() } else { format!("{}{last}", column_letters(index / 26 - 1)) }
}

/// The start of `text`. Excel counts in UTF-16.
fn within_units(text: &str, most: usize) -> &str {
    if text.len() <= most {
        return text;
    }
    let mut units = 0;
    let first_too_many = text.char_indices().find(|(_, c)| {
        units += c.len_utf16();
        units > most
    });
    first_too_many.and_then(|(end, _)| text.get(..end)).unwrap_or(text)
}

/// A name that Excel allows, and that differs from the others in more than case.
fn sheet_name(title: &str, taken: &[String]) -> String {
    let is_forbidden = |c: char| c.is_control() || "[]:*?/\\'".contains(c);
    let plain = title.replace(is_forbidden, "_");
    let mut taken: HashSet<String> = taken.iter().map(|name| name.to_lowercase()).collect();
    taken.extend(["history".into(), String::new()]);
    let with_number = |number: usize| {
        let suffix = if number == 1 { String::new() } else { format!(" ({number})") };
        format!("{}{suffix}", within_units(&plain, NAME_UNITS - suffix.len()))
    };
    (1..).map(with_number).find(|name| !taken.contains(&name.to_lowercase())).unwrap_or_default()
}

fn escaped(text: &str) -> String {
    let mut xml = String::new();
    push_escaped(&mut xml, text);
    xml
}

/// XML cannot hold most control characters, so a workbook writes them as `_x0007_` (ECMA-376, 22.9.2.19).
fn push_escaped(xml: &mut String, text: &str) {
    let reads_as_an_escape = |at: usize| {
        let next = text.as_bytes().get(at + 1..at + 7);
        matches!(next, Some([b'x', digits @ .., b'_']) if digits.iter().all(u8::is_ascii_hexdigit))
    };
    for (at, c) in text.char_indices() {
        match c {
            '&' => xml.push_str("&amp;"),
            '<' => xml.push_str("&lt;"),
            '>' => xml.push_str("&gt;"),
            '"' => xml.push_str("&quot;"),
            '\r' => xml.push_str("&#13;"),
            '\t' | '\n' => xml.push(c),
            '_' if reads_as_an_escape(at) => xml.push_str("_x005F_"),
            '\0'..='\u{1F}' | '\u{FFFE}' | '\u{FFFF}' => xml.push_str(&format!("_x{:04X}_", u32::from(c))),
            _ => xml.push(c),
        }
    }
}

#[cfg(test)]
mod tests {
    use calamine::{Data, Reader, Xlsx};

    use super::*;

    #[test]
    fn a_table_that_fills_its_sheet_goes_on_in_the_next() {
        let mut file = Vec::new();
        let mut book = Workbook::new(&mut file);
        book.start_table("a/b", vec!["n".into()]).unwrap();
        book.push_row(&[Cell::Number("1".into())]).unwrap();
        book.rows = SHEET_ROWS;
        book.push_row(&[Cell::text("😀".repeat(CELL_UNITS))]).unwrap();
        book.finish().unwrap();

        let mut book = Xlsx::new(io::Cursor::new(file)).unwrap();
        assert_eq!(book.sheet_names(), ["a_b", "a_b (2)"]);
        assert_eq!(book.worksheet_range("a_b").unwrap()[(1, 0)], Data::Float(1.0));
        let second = book.worksheet_range("a_b (2)").unwrap();
        let text = second[(1, 0)].to_string();
        assert!(second[(0, 0)] == "n" && text.ends_with(CUT) && text.encode_utf16().count() <= CELL_UNITS);
    }

    #[test]
    fn names_and_text_are_made_fit_for_a_workbook() {
        assert_eq!([0, 25, 26, 701, 702].map(column_letters), ["A", "Z", "AA", "ZZ", "AAA"]);
        assert_eq!(sheet_name("HISTORY", &[]), "HISTORY (2)");
        assert_eq!(sheet_name(&"x".repeat(40), &["X".repeat(31)]), format!("{} (2)", "x".repeat(27)));
        assert_eq!(escaped("<\u{7}_x0041_ a_xy"), "&lt;_x0007__x005F_x0041_ a_xy");
    }
}
