//! Files for an import, as people and spreadsheets save them.

use fieldpass_tests::workbook::{sheet, workbook};

use super::*;

const CLEAN: &str = "email,name,app,role,plant,expires_at\n\
                     a@example.com,Équipe Nord,field,operator,north,2040-01-31\n\
                     b@example.com,Relief,portal,member,,\n";

struct Reader(TestHub, String);

impl Reader {
    async fn start(db: Db) -> Self {
        let hub = TestHub::start(db).await;
        let token = console_token(&hub, IT).await;
        Self(hub, token)
    }

    async fn preview(&self, options: &str, file: impl Into<Vec<u8>>) -> Value {
        let reply = import(&self.0, &self.1, &format!("dry_run=true&{options}"), file).await;
        assert!(reply.status < 500);
        reply.json()
    }

    async fn reads_clean(&self, options: &str, file: impl Into<Vec<u8>>) {
        let (file, clean) = (
            file.into(),
            json!([
                { "email": "a@example.com", "name": "Équipe Nord", "app": "field", "role": "operator", "plant": "north", "expires_at": "2040-01-31T00:00:00.000Z" },
                { "email": "b@example.com", "name": "Relief", "app": "portal", "role": "member", "plant": null, "expires_at": null },
            ]),
        );
        let report = self.preview(options, file.clone()).await;
        assert_eq!(
            (&report["errors"], &report["rows"]),
            (&json!([]), &clean),
            "{}",
            String::from_utf8_lossy(&file)
        );
    }

    async fn refuses(&self, file: impl Into<Vec<u8>>, cause: &str) {
        let report = self.preview("", file).await;
        let said = report["errors"][0]["message"].as_str().or(report["detail"].as_str()).unwrap_or_default();
        assert!(said.contains(cause), "{cause:?} is not in {said:?}");
    }
}

async fn other_encodings_read_like_utf_8(db: Db) {
    let reader = Reader::start(db).await;
    let marked = format!("\u{FEFF}{CLEAN}");
    reader.reads_clean("", marked.clone()).await;
    for text in [CLEAN, &marked] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            reader.reads_clean("", text.encode_utf16().flat_map(order).collect::<Vec<_>>()).await;
        }
    }
    let western: Vec<u8> = CLEAN.chars().map(|c| c as u8).collect();
    reader.reads_clean("", western.clone()).await;
    assert!(text(&reader.preview("", western).await["warnings"][0]["message"]).contains("windows-1252"));

    let cyrillic = b"email,name\na@example.com,\xD1\xEC\xE5\xED\xE0\n";
    reader.refuses(cyrillic, "Row 2, column name").await;
    assert_eq!(reader.preview("encoding=windows-1251", cyrillic).await["rows"][0]["name"], "Смена");
}

async fn other_layouts_read_like_a_clean_file(db: Db) {
    let reader = Reader::start(db).await;
    let header = CLEAN.lines().next().unwrap();
    for file in [
        CLEAN.replace(',', ";"),
        CLEAN.replace(',', "\t"),
        format!("sep=|\n{}", CLEAN.replace(',', "|")),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace(',', " ,\u{A0}"),
        CLEAN.replace('\n', ",,\n\n,,,,,\n"),
        format!("Staff list; email, as of January\n\n{CLEAN}"),
        CLEAN.replace(header, " E-mail ,Full Name,APP,Role,Plant,Expires At (optional)"),
        CLEAN.replace("plant", "Plant name"),
        CLEAN.replace("b@example.com", &format!("{header}\nRelief <B@Example.com>")),
        CLEAN.replace("field,operator,north", "FIELD,Operator,North").replace("member,,", "member,N/A,never"),
        CLEAN
            .lines()
            .map(|line| {
                line.split(',').rev().map(|cell| format!("\"{cell}\"")).collect::<Vec<_>>().join(",") + "\n"
            })
            .collect(),
    ] {
        reader.reads_clean("", file).await;
    }
}

async fn a_date_is_read_in_any_spelling_that_has_one_meaning(db: Db) {
    let reader = Reader::start(db).await;
    for date in [
        "31/01/2040",
        "1/31/2040",
        "31.1.40",
        "2040/01/31",
        "31-Jan-2040",
        "\"January 31st, 2040\"",
        "20400131",
        "51166",
        "2040-01-31 00:00:00",
        "1/31/2040 12:00:00 AM",
        "2040-01-31T08:00:00+08:00",
    ] {
        reader.reads_clean("", CLEAN.replace("2040-01-31", date)).await;
    }
    let doubtful = CLEAN.replace("member,,", "member,,01/02/2040");
    reader.refuses(doubtful.clone(), "Row 3, column expires_at: \"01/02/2040\" is ambiguous").await;
    for (options, proof, meant) in
        [("date_order=mdy", "2040-01-31", "2040-01-02"), ("", "31/01/2040", "2040-02-01")]
    {
        let report = reader.preview(options, doubtful.replace("2040-01-31", proof)).await;
        assert!(text(&report["rows"][1]["expires_at"]).starts_with(meant));
    }
}

async fn a_workbook_reads_like_its_csv(db: Db) {
    let reader = Reader::start(db).await;
    let people = sheet(&format!("Staff list\n\n{}", CLEAN.replace("2040-01-31", "51166")));
    reader
        .reads_clean("", workbook(&[("Notes", &sheet("Fill in the next sheet")), ("People", &people)]))
        .await;

    let two = workbook(&[("Old", &sheet("email\nold@example.com")), ("People", &people)]);
    reader.refuses(two.clone(), "Say which sheet").await;
    reader.reads_clean("sheet=people", two).await;

    let with_formula = |cell: &str| {
        workbook(&[(
            "People",
            &sheet(CLEAN).replace("</row></sheetData>", &format!("{cell}</row></sheetData>")),
        )])
    };
    reader.reads_clean("", with_formula(r#"<c r="G5" t="str"><f>""</f><v></v></c>"#)).await;
    reader
        .refuses(with_formula(r#"<c r="G5"><f>DATE(2040,1,31)</f><v></v></c>"#), "Row 5, column expires_at")
        .await;

    let merged = sheet("email,app,role\na@example.com,portal,member\nb@example.com,,member")
        + r#"<mergeCells><mergeCell ref="C4:C5"/></mergeCells>"#;
    assert_eq!(reader.preview("", workbook(&[("People", &merged)])).await["rows"][1]["app"], "portal");
    reader.refuses(workbook(&[("People", &sheet("email\n\nnobody"))]), "Row 5, column email").await;
}

async fn a_file_that_could_be_misread_or_is_too_big_is_refused(db: Db) {
    let reader = Reader::start(db).await;
    reader.refuses("", "empty").await;
    reader.refuses("name,role\nRelief,member\n", "No header row").await;
    reader.refuses(CLEAN.replace("expires_at", "expirey"), "may be meant for it").await;
    reader
        .refuses(CLEAN.replace("plant", "Home plant"), "column plant: \"Home plant\" may be meant for it")
        .await;
    for headings in ["plant,Contract over", "plant,,Notes"] {
        reader
            .refuses(
                CLEAN.replace("plant,expires_at", headings),
                "Row 2, column expires_at: \"2040-01-31\" may be an end date",
            )
            .await;
    }
    reader.refuses(CLEAN.replace("name,", "mail,"), "second column").await;
    reader.refuses(CLEAN.replace("Équipe", "\"Équipe"), "not closed").await;
    reader.refuses(CLEAN.replace("Équipe Nord", "Nord, Équipe"), "Row 2").await;
    reader.refuses(&workbook(&[("People", &sheet(CLEAN))])[..400], "not an XLSX workbook").await;
    reader.refuses(format!("email\n{}", "a@example.com\n".repeat(25_001)), "25").await;
    reader.refuses(workbook(&[("People", &" ".repeat(65 << 20))]), "64 MiB").await;
}

on_both!(
    other_encodings_read_like_utf_8,
    other_layouts_read_like_a_clean_file,
    a_date_is_read_in_any_spelling_that_has_one_meaning,
    a_workbook_reads_like_its_csv,
    a_file_that_could_be_misread_or_is_too_big_is_refused,
);
