//! Fills a hub with a year of captures from 20 plants, straight into its database. The hub then indexes them itself.

use fieldpass_tests::IT;
use fieldpass_tests::database::Db;
use fieldpass_tests::http::{post, text};
use fieldpass_tests::processes::HubProcess;
use serde_json::json;

use crate::company;

pub const CAPTURES: usize = 2_000_000;
const AT_ONCE: usize = 100_000;
const OPERATORS: usize = 2000;
const PHONES: usize = 600;
const ZONES: [&str; 3] = ["Asia/Kuala_Lumpur", "Asia/Jakarta", "Australia/Sydney"];

/// An expression for the id of the phone with this number.
pub fn phone(number: &str) -> String {
    format!("'00000000-0000-4000-8000-' || CAST(100000000000 + {number} AS TEXT)")
}

/// An expression for the plant of the phone or the operator with this number.
fn plant(number: &str) -> String {
    format!("CASE {number} % 20 WHEN 0 THEN 'north' WHEN 1 THEN 'south' ELSE 'plant' || ({number} % 20) END")
}

/// An expression for the record of capture `n`. One in 1,000 is a hazard report, and the rest are readings of 30 machines.
/// One reading in ten has a note, and one in 20,000 the word `seized`.
fn record() -> &'static str {
    r#"'{"kind":"' || CASE WHEN n % 1000 = 7 THEN 'hazard' ELSE 'reading' END || '","lease":"AAAAAAAAAAAAAAAA","skew":0,"at":' || at || '}
' || CASE WHEN n % 1000 = 7 THEN '{"form":"hazard","version":1,"values":{"severity":"low","description":"Oil on the stairs"}}'
     ELSE '{"form":"reading","version":1,"values":{"asset":"pump' || (n / 20 % 30) || '","pressure_kpa":' || (900 + n * 7919 % 211)
       || ',"temperature_c":' || (60 + n * 31 % 17) || '.' || (n % 10)
       || CASE WHEN n % 20000 = 20 THEN ',"notes":"Bearing seized"' WHEN n / 20 % 10 = 3 THEN ',"notes":"Running well, tag ' || (n % 5000) || '"' ELSE '' END || '}}' END"#
}

pub async fn fill(hub: &HubProcess, db: &Db) {
    for number in 2..20 {
        let plant = json!({ "id": format!("plant{number}"), "name": format!("Plant {number}"), "time_zone": ZONES[number % 3] });
        hub.post(IT, "/plants", plant).await.ok();
    }
    let people =
        (0..OPERATORS).map(|number| format!("{},Person {number},portal,member\n", company::address(number)));
    let token = text(&hub.sign_in("console", IT, None).await["access_token"]);
    let file = format!("email,name,app,role\n{}", people.collect::<String>());
    post(hub.at("/api/v1/admin/imports/users")).bearer(&token).body(file).send().await.ok();

    let run = async |statement: &str| db.sql(&hub.data, statement).await.unwrap();
    let org = run(&format!("SELECT org_id FROM users WHERE email = '{IT}'")).await.remove(0);
    let now = run("SELECT CAST(MAX(at) AS TEXT) FROM audit").await.remove(0);
    let bytes = |text: &str| match db.url() {
        Some(_) => format!("convert_to({text}, 'UTF8')"),
        None => format!("CAST({text} AS BLOB)"),
    };
    let numbers = |first: usize, count: usize| {
        format!(
            "numbers (n) AS (SELECT CAST({first} AS BIGINT) UNION ALL SELECT n + 1 FROM numbers WHERE n < {})",
            first + count - 1
        )
    };
    run(&format!(
        "WITH RECURSIVE {} INSERT INTO devices (id, org_id, plant_id, app_id, label, label_key, jkt, public_key, status, enrolled_at, last_contact_at)
         SELECT {}, '{org}', {}, 'field', 'Phone ' || n, 'phone ' || n, {}, '{{}}', 'active', {now}, {now} FROM numbers",
        numbers(0, PHONES),
        phone("n"),
        plant("n"),
        bytes(&format!("SUBSTR({}, 5)", phone("n")))
    ))
    .await;
    let step = 31_400_000_000 / CAPTURES;
    for first in (1..CAPTURES).step_by(AT_ONCE) {
        // Real ids are hashes, so these are spread out too.
        run(&format!(
            "WITH RECURSIVE {}, dated AS (SELECT n, {now} - ({CAPTURES} - n) * {step} AS at FROM numbers),
               written AS (SELECT n, at, {} AS record FROM dated)
             INSERT INTO captures (id, batch_id, org_id, app_id, plant_id, device_id, chain_id, seq, prev, operator_id, operator_email,
               captured_at, received_at, status, missing, position, listed, names_files, size, record)
             SELECT CAST(10000000 + n * 48271123 % 89999999 AS TEXT) || '-0000-8000-8000-' || CAST(100000000000 + n AS TEXT), '', '{org}',
               'field', {}, {phone}, {phone}, n, {}, (SELECT id FROM users WHERE org_id = '{org}' AND active AND email_key = 'person' || (n % {OPERATORS}) || '@example.com'),
               'person' || (n % {OPERATORS}) || '@example.com', at, at, 'delivered', 0, n, FALSE, FALSE, LENGTH(record), record FROM written",
            numbers(first, AT_ONCE),
            bytes(record()),
            plant("n"),
            bytes("'0123456789abcdef0123456789abcdef'"),
            phone = phone(&format!("n % {PHONES}")),
        ))
        .await;
    }
    run(&format!("INSERT INTO counters (name, value) VALUES ('captures field', {CAPTURES})")).await;
}
