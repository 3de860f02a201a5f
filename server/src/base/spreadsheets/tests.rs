//! Sheets of awkward shapes: those that must still be read, and those that are refused before they are loaded.

use std::io::{Cursor, Write};

use super::*;

const COLUMNS: [ColumnSpec; 2] = [column("email", &[]), column("name", &[])];
const OPTIONS: ReadOptions = ReadOptions { encoding: None, date_order: None, sheet: None };
const OFFICE: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
const SHEET: &str = "xl/Rows.dat";

/// A workbook with one sheet, whose part has an unusual name. `others` add parts or replace them.
fn workbook(sheet: &str, others: &[(&str, &str)]) -> Vec<u8> {
    let related = |kind: &str, target: &str| {
        format!(
            r#"<Relationships><Relationship Id="r" Type="{OFFICE}/{kind}" Target="{target}"/></Relationships>"#
        )
    };
    let usual = [
        ("_rels/.rels", related("officeDocument", "xl/book.xml")),
        ("xl/book.xml", r#"<workbook><sheets><sheet name="People" r:id="r"/></sheets></workbook>"#.into()),
        ("xl/_rels/book.xml.rels", related("worksheet", "rows.dat")),
        (SHEET, format!("<worksheet>{sheet}</worksheet>")),
    ];
    let usual = usual.iter().map(|(name, xml)| (*name, xml.as_str()));
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, xml) in
        usual.filter(|part| others.iter().all(|other| other.0 != part.0)).chain(others.to_vec())
    {
        zip.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(xml.as_bytes()).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

/// Each cell is a reference and its text, and they are written in this order.
fn cells(cells: &[(&str, &str)]) -> String {
    let each =
        cells.iter().map(|(at, text)| format!(r#"<c r="{at}" t="inlineStr"><is><t>{text}</t></is></c>"#));
    format!("<sheetData><row>{}</row></sheetData>", each.collect::<String>())
}

fn one_person() -> String {
    cells(&[("A1", "email"), ("A2", "a@example.com")])
}

fn table(file: &[u8]) -> Result<Table, String> {
    Sheet::open(file, &COLUMNS, &OPTIONS)
        .and_then(|mut sheet| sheet.table(5000, |_| false))
        .map_err(|fault| fault.message)
}

fn rows(file: impl AsRef<[u8]>) -> Vec<String> {
    let table = table(file.as_ref()).unwrap();
    assert_eq!(table.faults.first().map(|fault| &fault.message), None);
    table.rows.iter().map(|row| format!("{} {} {}", row.number, row.cells.get(0), row.cells.get(1))).collect()
}

#[track_caller]
fn is_refused(file: &[u8], cause: &str) {
    let message = table(file).err().unwrap();
    assert!(message.contains(cause), "{message}");
}

#[test]
fn empty_fields_past_the_last_column_are_ignored_and_filled_ones_are_refused() {
    let commas = ",".repeat(20_000);
    let file = format!("email,name{commas}\r\n{commas}\r\n\ra@example.com,Ada{commas}");
    assert_eq!(rows(&file), ["4 a@example.com Ada"]);
    is_refused((file + "x").as_bytes(), "Row 4: it has more than 256 cells");
    is_refused(commas.as_bytes(), "No header row");
}

#[test]
fn a_long_cell_is_a_fault_only_in_a_column_that_is_read() {
    let long = "word ".repeat(5000);
    assert_eq!(rows(format!("email,notes,name\na@example.com,\"{long}\",Ada")), ["2 a@example.com Ada"]);
    let table = table(format!("email,name\na@example.com,{long}").as_bytes()).unwrap();
    assert!(table.faults[0].message.ends_with("is longer than 1000 characters."));
}

#[test]
fn only_as_many_faults_are_collected_as_a_report_lists() {
    let table = table(format!("email\n{}a@example.com", "#N/A\n# note\n".repeat(2000)).as_bytes()).unwrap();
    assert_eq!((table.faults.len(), table.warnings.len(), table.rows.len()), (1000, 1000, 1));
}

#[test]
fn a_file_with_too_many_rows_is_refused_before_its_end() {
    is_refused(
        format!("email\n{}\"unclosed", "a@example.com\n".repeat(6000)).as_bytes(),
        "more than 5000 rows",
    );
}

#[test]
fn cells_may_be_far_off_and_in_any_order() {
    let sheet = cells(&[
        ("IV1048576", "Last"),
        ("IV1", "name"),
        ("A2", "a@example.com"),
        ("XFD2", "ignored"),
        ("A1048576", "z@example.com"),
        ("A1", "email"),
        ("IV2", "First"),
    ]);
    assert_eq!(rows(workbook(&sheet, &[])), ["2 a@example.com First", "1048576 z@example.com Last"]);
}

#[test]
fn a_merged_cell_fills_the_empty_cells_of_rows_that_are_not_blank() {
    let sheet = cells(&[
        ("A1", "email"),
        ("B1", "name"),
        ("A2", "a@example.com"),
        ("B2", "Relief"),
        ("A4", "b@example.com"),
        ("A5", "c@example.com"),
        ("B5", "Own"),
    ]) + r#"<mergeCells><mergeCell ref="B2:B1048576"/></mergeCells>"#;
    assert_eq!(
        rows(workbook(&sheet, &[])),
        ["2 a@example.com Relief", "4 b@example.com Relief", "5 c@example.com Own"]
    );
}

#[test]
fn unread_cells_are_searched_in_the_rows_of_the_table_alone() {
    let file = b"x0,title\nemail,notes\n# comment,x1\nx2@example.com,y\nb@example.com,x3\nc@example.com,x4\n";
    let mut sheet = Sheet::open(file, &COLUMNS, &OPTIONS).ok().unwrap();
    let table = sheet.table(10, |_| true).ok().unwrap();
    let found = sheet.find_unread(&table, |cell| cell.starts_with('x')).ok().flatten().unwrap();
    assert_eq!((found.row, found.text.as_str()), (5, "x3"));
}

#[test]
fn shared_strings_are_read_and_their_uses_count_towards_the_limit() {
    let strings = format!("<sst><si><t>email</t></si><si><t>a@example.com{}</t></si></sst>", "x".repeat(MIB));
    let using = |times: usize| {
        let uses = r#"<row><c t="s"><v>1</v></c></row>"#.repeat(times);
        let sheet = format!(r#"<sheetData><row><c t="s"><v>0</v></c></row>{uses}</sheetData>"#);
        workbook(&sheet, &[("xl/sharedStrings.xml", &strings)])
    };
    assert!(
        table(&using(1)).unwrap().faults[0].message.starts_with("Row 2, column email: \"a@example.comxx")
    );
    is_refused(&using(65), "64 MiB");
}

#[test]
fn what_would_swell_in_memory_is_refused_before_the_workbook_is_opened() {
    let long = "x".repeat(MIB);
    let styles = |before: &str, count: usize| {
        format!(
            "<styleSheet>{before}<cellXfs>{}</cellXfs></styleSheet>",
            r#"<xf fontId="0" numFmtId="200"/>"#.repeat(count)
        )
    };
    let long_font = format!(r#"<fonts><font><name val="{long}"/></font></fonts>"#);
    let long_format = format!(r#"<numFmts><numFmt numFmtId="200" formatCode="{long}"/></numFmts>"#);
    let runs = format!("<r><t>{long}</t></r>").repeat(5);
    for (part, xml, cause) in [
        ("xl/styles.xml", styles(&long_font, 100), "too many"),
        ("xl/styles.xml", styles(&long_format, 100), "too many"),
        ("xl/book.xml", format!("<workbook>{}</workbook>", "<sheet/>".repeat(250_000)), "too many"),
        ("XL\\sharedStrings.xml", format!("<sst><si>{runs}</si></sst>"), "more than 4 MiB"),
        ("xl/sharedStrings.xml", format!("<sst><si>{runs}"), "more than 4 MiB"),
        ("xl/sharedStrings.xml", "<sst><si><t></si></t></sst>".into(), "not an XLSX workbook"),
        (SHEET, format!("<worksheet><!--{}-->", long.repeat(5)), "more than 4 MiB"),
        (SHEET, "<a>".repeat(300), "levels deep"),
    ] {
        is_refused(&workbook(&one_person(), &[(part, &xml)]), cause);
    }
}

#[test]
fn parts_that_are_never_read_may_hold_anything() {
    let blob = format!("<DataMashup>{}</wrong>", "A".repeat(5 * MIB));
    let file = workbook(&one_person(), &[("customXml/item1.xml", &blob), ("xl/media/image1.bmp", &blob)]);
    assert_eq!(rows(file), ["2 a@example.com "]);
}
