//! The least that makes an XLSX file.

use std::io::{Cursor, Write};

/// Each sheet is a name and its XML. Style 1 is a date.
pub fn workbook(sheets: &[(&str, &str)]) -> Vec<u8> {
    workbook_with_parts(sheets, &[])
}

/// Each of `more` is a part's path and its XML.
pub fn workbook_with_parts(sheets: &[(&str, &str)], more: &[(&str, &str)]) -> Vec<u8> {
    let each = |part: &dyn Fn(usize, &str) -> String| {
        sheets.iter().enumerate().map(|(index, sheet)| part(index + 1, sheet.0)).collect::<String>()
    };
    let office = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let listed = each(&|id, name| format!(r#"<sheet name="{name}" sheetId="{id}" r:id="r{id}"/>"#));
    let related = each(&|id, _| {
        format!(r#"<Relationship Id="r{id}" Type="{office}/worksheet" Target="worksheets/sheet{id}.xml"/>"#)
    });
    let mut parts = vec![
        (
            "_rels/.rels".to_owned(),
            format!(
                r#"<Relationships><Relationship Id="r" Type="{office}/officeDocument" Target="xl/workbook.xml"/></Relationships>"#
            ),
        ),
        (
            "xl/workbook.xml".into(),
            format!(r#"<workbook xmlns:r="{office}"><sheets>{listed}</sheets></workbook>"#),
        ),
        ("xl/_rels/workbook.xml.rels".into(), format!("<Relationships>{related}</Relationships>")),
        (
            "xl/styles.xml".into(),
            r#"<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="14"/></cellXfs></styleSheet>"#.into(),
        ),
    ];
    parts.extend(sheets.iter().enumerate().map(|(index, sheet)| {
        (format!("xl/worksheets/sheet{}.xml", index + 1), format!("<worksheet>{}</worksheet>", sheet.1))
    }));
    parts.extend(more.iter().map(|(path, xml)| (path.to_string(), xml.to_string())));
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, xml) in parts {
        zip.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(xml.as_bytes()).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

/// It starts at cell B3, and a cell that is a number is styled as a date.
pub fn sheet(csv: &str) -> String {
    let rows = csv.lines().zip(3..).map(|(line, row)| {
        let cells = line.split(',').zip('B'..).filter(|cell| !cell.0.is_empty()).map(|(cell, column)| {
            match cell.parse::<u32>() {
                Ok(serial) => format!(r#"<c r="{column}{row}" s="1"><v>{serial}</v></c>"#),
                Err(_) => format!(r#"<c r="{column}{row}" t="inlineStr"><is><t>{cell}</t></is></c>"#),
            }
        });
        format!(r#"<row r="{row}">{}</row>"#, cells.collect::<String>())
    });
    format!("<sheetData>{}</sheetData>", rows.collect::<String>())
}
