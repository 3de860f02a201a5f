//! Measures the hub's peak memory under requests that are built to waste it. Each meets a new hub.

use std::path::Path;
use std::time::{Duration, Instant};

use fieldpass_protocol::limits::{ENVELOPE_BYTES, MIB};
use fieldpass_tests::IT;
use fieldpass_tests::client::Key;
use fieldpass_tests::database::Db;
use fieldpass_tests::http::{post, text};
use fieldpass_tests::processes::HubProcess;
use fieldpass_tests::raw_device::{SYNC, enroll};
use fieldpass_tests::stalled::StalledRequest;
use fieldpass_tests::workbook::{workbook, workbook_with_parts};
use futures_util::future::join_all;
use serde_json::json;

use crate::table::Table;
use crate::usage;

const BOUND_MB: f64 = 100.0;
const UPLOADS: usize = 150;
const IMPORT: &str = "/api/v1/admin/imports/users?dry_run=true";
const CHART: &str = "/api/v1/admin/chart?dry_run=true";
const PUBLISH: &str = "/api/v1/apps/field/collections/orders";
const GROUPS: &str = "/scim/v2/Groups";

/// As many of `item` as fit in `bytes`, in a list between `before` and `after`.
fn json_list(before: &str, item: &str, after: &str, bytes: usize) -> Vec<u8> {
    let count = (bytes - before.len() - after.len() - 1) / (item.len() + 1);
    format!("{before}[{}]{after}", vec![item; count].join(",")).into()
}

/// A header, then 24,000 rows. Each is an address followed by `rest`, in which `{row}` stands for its number.
fn people_sheet(more_headings: usize, rest: &str) -> String {
    let cell = |text: &str| format!(r#"<c t="inlineStr"><is><t>{text}</t></is></c>"#);
    let headings: String = (0..more_headings).map(|number| cell(&format!("column {number}"))).collect();
    let row = |number: usize| {
        let address = cell(&format!("p{number}@example.com"));
        format!("<row>{address}{}</row>", rest.replace("{row}", &number.to_string()))
    };
    let rows: String = (2..24_002).map(row).collect();
    format!("<sheetData><row>{}{headings}</row>{rows}</sheetData>", cell("email"))
}

/// Each is a description, a path, a body and the status that it must get.
fn requests() -> Vec<(&'static str, &'static str, Vec<u8>, u16)> {
    let wide = workbook(&[("People", &people_sheet(159, &"<c><v>1</v></c>".repeat(159)))]);
    let sparse = workbook(&[("People", &people_sheet(255, r#"<c r="IV{row}"><v>1</v></c>"#))]);
    let with_strings = |strings: String, sheet: &str| {
        workbook_with_parts(
            &[("People", sheet)],
            &[("xl/sharedStrings.xml", &format!("<sst>{strings}</sst>"))],
        )
    };
    let one_long_string = with_strings(
        format!("<si><t>{}</t></si>", "note ".repeat(500)),
        &people_sheet(1, r#"<c t="s"><v>0</v></c>"#),
    );
    let empty_strings = with_strings("<si/>".repeat(12 * MIB), "<sheetData/>");
    let stranger = r#"{"value":"00000000-0000-4000-8000-000000000000"}"#;
    vec![
        ("a 16 MiB publish of `{}` items", PUBLISH, json_list(r#"{"items":"#, "{}", "}", 16 * MIB), 413),
        ("a workbook of 160 columns by 24,000 rows", IMPORT, wide, 200),
        ("a 10 MB line of commas", IMPORT, vec![b','; 10_000_000], 400),
        (
            "a 10 MB cell of one-letter words",
            IMPORT,
            format!("email\n{}", "a ".repeat(5_000_000)).into(),
            200,
        ),
        ("a workbook with a far-off cell in each of 24,000 rows", IMPORT, sparse, 200),
        ("a workbook whose 24,000 rows share one long string", IMPORT, one_long_string, 200),
        ("a workbook of 12 million empty shared strings", IMPORT, empty_strings, 400),
        (
            "a 32 MiB org chart of empty positions",
            CHART,
            json_list(r#"{"people":[],"positions":"#, r#"{"id":""}"#, "}", 32 * MIB),
            200,
        ),
        (
            "an 8 MiB SCIM body of tiny objects",
            GROUPS,
            json_list(r#"{"members":"#, r#"{"":0}"#, "}", 8 * MIB),
            413,
        ),
        (
            "an 8 MiB SCIM group of unknown members",
            GROUPS,
            json_list(r#"{"displayName":"All","members":"#, stranger, "}", 8 * MIB),
            400,
        ),
    ]
}

struct Trial {
    hub: HubProcess,
    idle: f64,
}

impl Trial {
    async fn start(folder: &Path) -> Self {
        let data = tempfile::tempdir_in(folder).unwrap().keep();
        let hub = HubProcess::start(&data.join("hub"), &Db::Sqlite).await;
        Self { idle: usage::memory(hub.pid(), "VmRSS"), hub }
    }

    async fn finish(mut self, work: &str, outcome: &str, table: &mut Table) {
        let peak = usage::memory(self.hub.pid(), "VmHWM");
        table.row(
            &format!("The hub's peak memory: {work}"),
            format!("{peak:.0} MB{outcome}"),
            &format!("idle, {:.0} MB", self.idle),
            &format!("{BOUND_MB} MB"),
            peak < BOUND_MB,
        );
        self.hub.kill().await;
    }
}

/// Each upload sends all but the last byte of the largest envelope, or as much as the hub takes.
async fn stall_uploads(hub: &HubProcess, proof: impl AsyncFn() -> String) -> Vec<StalledRequest> {
    let body = vec![0; ENVELOPE_BYTES - 1];
    let upload = async |_| {
        let mut request =
            StalledRequest::open(hub, "POST", SYNC, &[("dpop", &proof().await)], ENVELOPE_BYTES).await;
        // The hub may close the connection, or stop reading from it.
        let _ = tokio::time::timeout(Duration::from_secs(5), request.send(&body)).await;
        request
    };
    let stalled = join_all((0..UPLOADS).map(upload)).await;
    // Lets the hub read what is still in the sockets.
    tokio::time::sleep(Duration::from_secs(1)).await;
    stalled
}

pub async fn measure(folder: &Path, table: &mut Table) {
    let trial = Trial::start(folder).await;
    let _stalled = stall_uploads(&trial.hub, async || "bad".into()).await;
    trial.finish("150 stalled uploads with `DPoP: bad`", "", table).await;

    for (sender, is_enrolled) in [("a key that is not enrolled", false), ("one enrolled phone", true)] {
        let trial = Trial::start(folder).await;
        let key = Key::default();
        if is_enrolled {
            enroll(&trial.hub, &key, &trial.hub.link().await, json!({})).await.ok();
        }
        let proof = async || key.proof(&trial.hub.proof_claims("POST", SYNC).await);
        let _stalled = stall_uploads(&trial.hub, proof).await;
        trial.finish(&format!("150 stalled uploads from {sender}"), "", table).await;
    }

    for (work, path, body, status) in requests() {
        let trial = Trial::start(folder).await;
        let token = match path {
            PUBLISH => trial.hub.service_token("field"),
            _ => text(&trial.hub.sign_in("console", IT, None).await["access_token"]),
        };
        let start = Instant::now();
        let reply = post(trial.hub.at(path)).bearer(&token).body(body).send().await;
        assert_eq!(reply.status, status, "{work}: {:.300}", reply.text());
        trial.finish(work, &format!("; {status} in {:.1} s", start.elapsed().as_secs_f64()), table).await;
    }
}
