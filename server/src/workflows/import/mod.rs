//! Registers people and gives them roles from a file: all of its rows or none, and safe to repeat.
//!
//! It only adds. It renames nobody, takes no role away and brings no leaver back.

mod plan;
mod rows;

use fieldpass_protocol::encoding::Digest;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use self::plan::{ImportPlan, PlannedRequest};
pub use self::plan::{ImportSummary, RowChange};
pub use self::rows::CleanedRow;
use self::rows::ImportLookups;
use crate::access::{apps, granting};
use crate::base::db::Conn;
use crate::base::spreadsheets::{FileFault, ReadOptions, Table};
use crate::base::text::counted;
use crate::directory::people;
use crate::platform::audit::Event;
use crate::platform::authority::ItAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::ids::RequestId;
use crate::platform::providers::Providers;
use crate::platform::state::Platform;
use crate::workflows::approvals::{self, NewRequest, Subject};

/// In a request for approval.
const LINES_SHOWN: usize = 200;
const FAULTS_SHOWN: usize = 1000;

#[derive(Default, Serialize, JsonSchema)]
#[schemars(rename = "Import")]
pub struct ImportReport {
    /// The rows that have no error, as they were understood.
    pub rows: Vec<CleanedRow>,
    /// The first thousand. While there is one, nothing is imported.
    pub errors: Vec<FileFault>,
    pub warnings: Vec<FileFault>,
    /// What each of `rows` does.
    pub changes: Vec<RowChange>,
    pub summary: ImportSummary,
    /// Roles in Confidential and Secret apps wait for approval, in one request for each app.
    pub requests: Vec<RequestId>,
    pub applied: bool,
    /// The file could not be read as a table at all.
    #[serde(skip)]
    pub is_unreadable: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ImportMode {
    Preview,
    Apply,
}

pub async fn import(
    platform: &Platform,
    it: &ItAuthority,
    file: Vec<u8>,
    options: ReadOptions,
    mode: ImportMode,
) -> OpResult<ImportReport> {
    if mode == ImportMode::Apply {
        it.must_have_stepped_up()?;
    }
    let digest = Digest::of(&file);
    let now = it.now;
    let read =
        tokio::task::spawn_blocking(move || rows::read(&file, &options, now).map(|table| (table, options)));
    let (table, options) = match read.await.map_err(OpError::internal)? {
        Ok(read) => read,
        Err(fault) => {
            return Ok(ImportReport { errors: vec![fault], is_unreadable: true, ..ImportReport::default() });
        }
    };
    if mode == ImportMode::Preview {
        let (report, _) =
            examine(&platform.providers, &mut platform.db.snapshot().await?, it, table, &options).await?;
        return Ok(report);
    }
    granting::close_all_lapsed(platform).await?;
    let mut tx = platform.db.begin_exclusive_in(it.org).await?;
    let (mut report, plan) = examine(&platform.providers, &mut tx, it, table, &options).await?;
    if !report.errors.is_empty() {
        return Ok(report);
    }
    if !plan.people.is_empty() || !plan.grants.is_empty() || !plan.requests.is_empty() {
        people::insert(&mut tx, it, &plan.people).await?;
        granting::give(&mut tx, it, &plan.grants).await?;
        for (app, PlannedRequest { approver, proposals, lines }) in plan.requests {
            let listed = lines.iter().take(LINES_SHOWN).map(|line| format!("\n{line}")).collect::<String>();
            let name = apps::load(&mut tx, &app).await?.name.clone();
            let summary = format!("{} in {name}, from a file{listed}", counted(lines.len(), "role"));
            let new_request = NewRequest {
                app,
                subject: Subject::Grants(proposals),
                summary,
                reason: None,
                approvers: vec![approver],
            };
            report.requests.push(approvals::file(platform, &mut tx, it, new_request).await?.id);
        }
        it.did(Event::PeopleImported)
            .details(json!({ "sha256": digest.to_hex(), "summary": report.summary }))
            .record(&mut tx)
            .await?;
        tx.commit().await?;
    }
    Ok(ImportReport { applied: true, ..report })
}

async fn examine(
    providers: &Providers,
    conn: &mut Conn,
    it: &ItAuthority,
    table: Table,
    options: &ReadOptions,
) -> OpResult<(ImportReport, ImportPlan)> {
    let mut report =
        ImportReport { errors: table.faults, warnings: table.warnings, ..ImportReport::default() };
    let lookups = ImportLookups::load(providers, conn, it).await?;
    let rows = lookups.clean(it, &table.rows, options, &mut report.errors);
    let plan = plan::make(providers, conn, it, &lookups, rows, &mut report).await?;
    for list in [&mut report.errors, &mut report.warnings] {
        list.sort_by_key(|fault| fault.row);
        list.truncate(FAULTS_SHOWN);
    }
    Ok((report, plan))
}
