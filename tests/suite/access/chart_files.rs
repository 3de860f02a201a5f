//! A chart as HR's spreadsheets save it. `admin::files` covers the reader that it shares with the people import.

use fieldpass_tests::workbook::{sheet, workbook};

use super::*;

const CLEAN: &str = "position,title,parent,plant,email,name\n\
                     H1,Plant Head,,north,a@example.com,Équipe Nord\n\
                     C1,Operator,H1,north,b@example.com,Relief\n\
                     C1,,,,c@example.com,Nights\n\
                     C2,Fitter,H1,north,,\n";

async fn preview(hub: &Site, token: &str, file: impl Into<Vec<u8>>) -> Value {
    post(hub.at("/api/v1/admin/chart?dry_run=true")).bearer(token).body(file).send().await.ok()
}

async fn other_forms_read_like_a_clean_file(db: Db) {
    let hub = TestHub::start(db).await;
    let token = console_token(&hub, IT).await;
    let clean = preview(&hub, &token, CLEAN).await;
    assert_eq!(column(clean["people"].as_array().unwrap(), "/to"), ["H1", "C1", "C1"]);
    assert_eq!(column(clean["positions"].as_array().unwrap(), "/after/parent"), ["H1", "H1", "null"]);
    let header = CLEAN.lines().next().unwrap();
    let files: [Vec<u8>; 7] = [
        CLEAN.replace(',', ";").replace('\n', "\r\n").into(),
        format!("\u{FEFF}{CLEAN}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!("Organisation chart\n\n{CLEAN}\n,,,,,\n").into(),
        CLEAN.replace(header, "Position Code,Job Title,Reports To,Site,Work Email,Full Name").into(),
        CLEAN.replace("Head,,north", "Head,N/A,North plant").replace("north,,", "NORTH,Vacant,").into(),
        CLEAN.replace("b@example.com", "Relief <b@example.com>").into(),
        workbook(&[("Chart", &sheet(CLEAN))]),
    ];
    for file in files {
        let read = preview(&hub, &token, file.clone()).await;
        assert_eq!(
            (&read["errors"], &read["version"]),
            (&json!([]), &clean["version"]),
            "{}",
            String::from_utf8_lossy(&file)
        );
    }
}

async fn what_is_ambiguous_is_named(db: Db) {
    let hub = TestHub::start(db).await;
    let token = console_token(&hub, IT).await;
    assert!(
        preview(&hub, &token, format!("{CLEAN}Confidential\n")).await["warnings"]
            .to_string()
            .contains("footer")
    );
    for (file, cause) in [
        (CLEAN.replace("plant,", "location,"), "column plant"),
        (CLEAN.replace("parent", "parrent position"), "parent"),
        (CLEAN.replace("parent", "line manager"), "parent"),
        (CLEAN.replace("C1,,,", "C1,,C2,"), "Row 4, column parent"),
        (CLEAN.replace("Operator,H1", "Operator,H9"), "Row 3, column parent"),
        (CLEAN.replace("c@example.com", "c.example.com"), "Row 4, column email"),
    ] {
        let read = preview(&hub, &token, file).await;
        assert!(
            read["errors"][0]["message"].as_str().is_some_and(|said| said.contains(cause)),
            "{cause}: {read}"
        );
    }
}

on_both!(other_forms_read_like_a_clean_file, what_is_ambiguous_is_named);
