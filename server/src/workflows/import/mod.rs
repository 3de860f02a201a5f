//! Registers people and gives them roles from a file: all of its rows or none, and safe to repeat.
//!
//! It only adds. It renames nobody, takes no role away and brings no leaver back.

mod plan;
mod rows;

use fieldpass_protocol::encoding::Digest;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

pub use self::plan::{Change, Summary};
pub use self::rows::Cleaned;
use self::rows::{COLUMNS, Known};
use crate::access::{apps, grants};
use crate::base::db::Conn;
use crate::base::spreadsheets::{self, Fault, Options, Table};
use crate::base::text::counted;
use crate::directory::people;
use crate::fronts::hub::Hub;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::Event;
use crate::platform::authority::It;
use crate::workflows::approvals::{self, Filing, RequestId, Subject};

const MOST_ROWS: usize = 25_000;
/// In a request for approval.
const LINES_SHOWN: usize = 200;
const FAULTS_SHOWN: usize = 1000;

#[derive(Default, Serialize, JsonSchema)]
#[schemars(rename = "Import")]
pub struct Report {
    /// The rows that have no error, as they were understood.
    pub rows: Vec<Cleaned>,
    /// The first thousand. While there is one, nothing is imported.
    pub errors: Vec<Fault>,
    pub warnings: Vec<Fault>,
    /// What each of `rows` does.
    pub changes: Vec<Change>,
    pub summary: Summary,
    /// Roles in Confidential and Secret apps wait for approval, in one request for each app.
    pub requests: Vec<RequestId>,
    pub applied: bool,
    /// The file could not be read as a table at all.
    #[serde(skip)]
    pub is_unreadable: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Run {
    Preview,
    Apply,
}

pub async fn import(hub: &Hub, it: &It, file: Vec<u8>, options: Options, run: Run) -> Outcome<Report> {
    if run == Run::Apply {
        it.must_have_stepped_up()?;
    }
    let digest = Digest::of(&file);
    let read = tokio::task::spawn_blocking(move || {
        spreadsheets::read(&file, &COLUMNS, MOST_ROWS, &options).map(|table| (table, options))
    });
    let (table, options) = match read.await.map_err(Problem::internal)? {
        Ok(read) => read,
        Err(fault) => return Ok(Report { errors: vec![fault], is_unreadable: true, ..Report::default() }),
    };
    if run == Run::Preview {
        return Ok(examine(hub, &mut hub.db.snapshot().await?, it, table, &options).await?.0);
    }
    grants::close_all_lapsed(hub).await?;
    let mut tx = hub.db.begin_exclusive().await?;
    grants::close_lapsed(&mut tx, None, it.now).await?;
    let (mut report, work) = examine(hub, &mut tx, it, table, &options).await?;
    if !report.errors.is_empty() {
        return Ok(report);
    }
    if !work.people.is_empty() || !work.grants.is_empty() || !work.asks.is_empty() {
        people::insert(&mut tx, it, &work.people).await?;
        grants::give(&mut tx, it, &work.grants).await?;
        for (app, (approver, asks)) in work.asks {
            let (proposals, lines): (Vec<_>, Vec<_>) = asks.into_iter().unzip();
            let listed = lines.iter().take(LINES_SHOWN).map(|line| format!("\n{line}")).collect::<String>();
            let name = apps::load(&mut tx, &app).await?.name.clone();
            let summary = format!("{} in {name}, from a file{listed}", counted(lines.len(), "role"));
            let filing = Filing {
                app,
                subject: Subject::Grants(proposals),
                summary,
                reason: None,
                approvers: vec![approver],
            };
            report.requests.push(approvals::file(hub, &mut tx, it, filing).await?.id);
        }
        it.did(Event::PeopleImported)
            .details(json!({ "sha256": digest.to_hex(), "summary": report.summary }))
            .record(&mut tx)
            .await?;
        tx.commit().await?;
    }
    Ok(Report { applied: true, ..report })
}

async fn examine(
    hub: &Hub,
    conn: &mut Conn,
    it: &It,
    table: Table,
    options: &Options,
) -> Outcome<(Report, plan::Work)> {
    let stray_end = rows::stray_end(&table, it.now);
    let mut report = Report { errors: table.faults, warnings: table.warnings, ..Report::default() };
    report.errors.extend(stray_end);
    let known = Known::load(hub, conn, it).await?;
    let rows = known.clean(it, &table.rows, options, &mut report.errors);
    let work = plan::make(hub, conn, it, &known, rows, &mut report).await?;
    for list in [&mut report.errors, &mut report.warnings] {
        list.sort_by_key(|fault| fault.row);
        list.truncate(FAULTS_SHOWN);
    }
    Ok((report, work))
}
