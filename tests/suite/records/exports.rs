//! Exports: CSV, XLSX, JSON Lines and ZIP.

use std::collections::HashMap;
use std::io::{Cursor, Read};

use super::*;

async fn export(hub: &TestHub, query: &str) -> Reply {
    let reply = hub.get(HEAD_NORTH, &format!("/captures/export?{query}")).await;
    assert_eq!(reply.status, 200, "{}", reply.text());
    reply
}

fn csv_rows(reply: &Reply) -> Vec<HashMap<String, String>> {
    csv::Reader::from_reader(&reply.body[..]).deserialize().map(Result::unwrap).collect()
}

/// Two versions of one form, with a repeat and with text that a spreadsheet would misread, and one other form.
async fn varied(db: Db) -> (TestHub, Vec<Value>) {
    let (hub, mut sender) = plant(db).await;
    hub.put(IT, "/plants/north", json!({ "name": "North plant", "time_zone": "Asia/Kuala_Lumpur" }))
        .await
        .ok();
    let tanks = json!([{ "level_m": 1.5, "leaks": [{ "at": "seal" }] }, { "level_m": -2 }]);
    let payloads = [
        filled(
            "reading",
            with(
                kpa(101.25),
                json!({ "note": "=cmd|' /C calc'!A0", "tag": "007", "ok": true, "id": "own", "tanks": tanks }),
            ),
        ),
        json!({ "form": "reading", "version": 2, "values": { "bar": 7, "note": "two\r\nlines, \"quoted\" <&>\u{7}" } }),
        filled("a/b:c", json!({ "day": "2031-01-02", "serial": 12_345_678_901_234_567_890_u64 })),
    ];
    let sent = sender.send_all(&hub, payloads).await;
    (hub, sent)
}

async fn csv_has_a_column_for_each_answer_of_every_version(db: Db) {
    let (hub, sent) = varied(db).await;
    let reply = export(&hub, "format=csv&app=field").await;
    assert!(reply.text().starts_with("\u{FEFF}\"id\",") && reply.text().contains(",101.25,"));
    assert_eq!(
        [reply.header("fieldpass-records"), reply.header("content-disposition")],
        ["3", r#"attachment; filename="field-2031-03-03.csv""#]
    );
    let rows = csv_rows(&reply);
    assert_eq!(Vec::from_iter(rows.iter().map(|row| row["id"].clone())), column(&sent, "/id"));
    let first = ["pressure_kpa", "bar", "gauge", "note", "id_2", "operator", "local_time"]
        .map(|name| rows[0][name].as_str());
    assert_eq!(
        first,
        ["101.25", "", "", "'=cmd|' /C calc'!A0", "own", "Operator 1, North", "2031-03-03 14:00:00"]
    );
    assert_eq!([&rows[1]["bar"], &rows[1]["note"]], ["7", "two\r\nlines, \"quoted\" <&>\u{7}"]);
    assert_eq!(serde_json::from_str::<Value>(&rows[0]["tanks"]).unwrap()[1]["level_m"], -2);

    let items = csv_rows(&export(&hub, "repeat=tanks").await);
    assert_eq!(
        Vec::from_iter(items.iter().map(|row| [&*row["record_id"], &row["item"], &row["level_m"]])),
        [[&*id(&sent[0]), "1", "1.5"], [&id(&sent[0]), "2", "-2"]]
    );
    hub.get(HEAD_NORTH, "/captures/export?repeat=note").await.refused(400, "invalid_request");
    let audited = hub.audit("records.exported").await;
    assert_eq!(
        (audited.len(), &audited[0]["actor_email"], &audited[0]["details"]["records"]),
        (2, &json!(HEAD_NORTH), &json!(3))
    );
    has(
        &Visitor::new(&hub, HEAD_NORTH).await.reads("/records/export").await,
        &["field-2031-03-03.csv just now Complete"],
    );
}

async fn openpyxl_finds_typed_cells_no_formula_and_a_sheet_for_each_repeat(db: Db) {
    let (hub, sent) = varied(db).await;
    let Some(read) = peer("read_workbook.py", &[], "", &export(&hub, "format=xlsx").await.body).await else {
        return;
    };
    let book = &read[0];
    assert_eq!(
        Vec::from_iter(book.as_object().unwrap().keys()),
        ["a_b_c", "reading", "reading.tanks", "reading.tanks.leaks"]
    );
    let first = &book["reading"][0];
    let cells = json!(["pressure_kpa", "note", "tag", "ok", "tanks"].map(|name| &first[name]));
    assert_eq!(
        cells,
        json!([["n", 101.25], ["s", "=cmd|' /C calc'!A0"], ["s", "007"], ["b", true], ["n", 2]])
    );
    for (name, start) in [("captured_at", "2031-03-03 06:00:0"), ("local_time", "2031-03-03 14:00:0")] {
        assert!(first[name][0] == "d" && text(&first[name][1]).starts_with(start), "{}", first[name]);
    }
    assert_eq!(book["reading"][1]["note"][1], "two\r\nlines, \"quoted\" <&>_x0007_");
    assert_eq!(
        [&book["a_b_c"][0]["day"], &book["a_b_c"][0]["serial"]],
        [&json!(["s", "2031-01-02"]), &json!(["s", "12345678901234567890"])]
    );
    let leak = &book["reading.tanks.leaks"][0];
    assert_eq!([&leak["record_id"][1], &leak["item"][1], &leak["at"][1]], [&*id(&sent[0]), "1.1", "seal"]);

    let empty =
        peer("read_workbook.py", &[], "", &export(&hub, "format=xlsx&q=nothing").await.body).await.unwrap();
    assert_eq!(empty[0], json!({ "records": [] }));
}

async fn a_payload_of_any_shape_is_exported_whole(db: Db) {
    let (hub, mut sender) = plant(db).await;
    let wide = Value::Object((0..2500).map(|n| (format!("={n:04}"), json!(n))).collect()).to_string();
    let items = json!({ "r": vec![json!({ "a": 1 }); 300] }).to_string();
    let long = format!("\"{}\"", "x".repeat(200_000));
    let payloads = [
        "{\r\n\"a\": 1.10\n}",
        "null",
        r#"["\ud800"]"#,
        &long,
        &items,
        &wide,
        r#"{"pressure_kpa":5,"late":6}"#,
    ];
    sender.send_all(&hub, payloads).await;

    let rows = csv_rows(&export(&hub, "").await);
    let other: Value = serde_json::from_str(&rows[5]["other"]).unwrap();
    assert_eq!(
        (rows.len(), &*rows[5]["'=1000"], &other["=2499"], rows[3]["value"].len()),
        (7, "1000", &json!(2499), 200_000)
    );
    assert_eq!([&rows[6]["pressure_kpa"], &rows[6]["other"]], ["5", r#"{"late":6}"#]);
    let lines = export(&hub, "format=jsonl").await.text();
    assert_eq!(lines.lines().count(), 7);
    has(&lines, &[&wide, r#""a": 1.10"#, r#"["\ud800"]"#]);
    if let Some(read) = peer("read_workbook.py", &[], "", &export(&hub, "format=xlsx").await.body).await {
        assert_eq!(
            (read[0]["reading"].as_array().unwrap().len(), &read[0]["reading"][5]["=0007"]),
            (7, &json!(["n", 7]))
        );
    }
}

async fn a_long_export_is_of_one_moment_takes_a_slot_and_stops_when_its_reader_loses_access(db: Db) {
    let (hub, mut sender) = plant(db).await;
    // Far more than a connection holds, so that the hub is still writing when the test acts.
    let mut sent = Vec::new();
    for _ in 0..12 {
        sent.extend(sender.send_all(&hub, vec![format!("[{}]", " ".repeat(250_000)); 15]).await);
    }
    let token = console_token(&hub, HEAD_NORTH).await;
    eventually("the index", async || (hub.count("records").await == sent.len()).then_some(())).await;
    let start = async || {
        get(hub.at("/api/v1/admin/captures/export?format=jsonl")).bearer(&token).start().await.unwrap()
    };

    let download = start().await;
    sender.amend(&hub, sent.last().unwrap(), kpa(1)).await;
    assert_eq!(listed(&hub, IT, "form=reading&q=boiler").await.len(), 1);
    let ids = download.text().await.unwrap().lines().map(|line| line[7..43].to_owned()).collect::<Vec<_>>();
    assert_eq!(ids, column(&sent, "/id"));

    let mut under_way = vec![start().await, start().await, start().await, start().await];
    let fifth = start().await;
    assert_eq!(fifth.status(), 409);
    assert!(fifth.text().await.unwrap().contains("4 other exports"));
    assert_eq!(hub.get(IT, "/captures/export?q=boiler").await.status, 200);
    under_way.truncate(1);
    eventually("a free slot", async || start().await.error_for_status().ok()).await;

    let download = under_way.remove(0);
    hub.disable(HEAD_NORTH).await;
    assert!(download.bytes().await.is_err());
}

async fn a_zip_has_each_records_files_and_an_amendment_keeps_its_originals(db: Db) {
    let (hub, phone) = field(db).await;
    let files = [phone.file("gauge.jpg", b"kept"), phone.file("dropped.jpg", b"dropped")];
    let original = phone.capture("reading", br#"{"a":"gauge.jpg","b":"dropped.jpg"}"#, &files).unwrap().id;
    phone.take_readings(1);
    phone.synced().await;
    let body = json!({ "payload": { "a": "gauge.jpg" }, "reason": "Wrong photo" });
    let amended = hub.post(HEAD_NORTH, &format!("/captures/{original}/amend"), body).await.ok();
    phone.link.on("/attachments/", || Fault::Offline);
    let late = phone.take_photo(b"late").id;
    assert!(phone.sync().await.is_err());
    hub.post(IT, &format!("/quarantine/{late}/release"), json!({})).await.ok();

    let mut zip = zip::ZipArchive::new(Cursor::new(export(&hub, "format=zip").await.body)).unwrap();
    assert_eq!(zip.len(), 2);
    let mut read = |name: &str| std::io::read_to_string(zip.by_name(name).unwrap().by_ref()).unwrap();
    assert_eq!(read(&format!("2031-03-03/{}/gauge.jpg", id(&amended))), "kept");
    has(&read("missing.txt"), &[&late.to_string(), "it is wanted"]);
}

on_both!(
    csv_has_a_column_for_each_answer_of_every_version,
    openpyxl_finds_typed_cells_no_formula_and_a_sheet_for_each_repeat,
    a_payload_of_any_shape_is_exported_whole,
    a_long_export_is_of_one_moment_takes_a_slot_and_stops_when_its_reader_loses_access,
    a_zip_has_each_records_files_and_an_amendment_keeps_its_originals,
);
