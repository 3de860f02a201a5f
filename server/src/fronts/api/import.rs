//! The import's route, whose body is the file.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::base::spreadsheets::ReadOptions;
use crate::base::spreadsheets::dates::DateOrder;
use crate::base::text::Name;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::Query;
use crate::fronts::web::openapi::{Api, OperationDocs, Output};
use crate::fronts::web::upload::{self, UploadedFile};
use crate::platform::authority::ItAuthority;
use crate::platform::error::OpResult;
use crate::workflows::import::{ImportMode, ImportReport, import};

pub fn api() -> Api {
    Api::default().post("/admin/imports/users", "Import people and grants from a CSV or XLSX file", post)
}

/// Any other parameter is refused, or a misspelt `dry_run` would import the file.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ImportParameters {
    /// Say what would happen, and change nothing.
    #[serde(default)]
    dry_run: bool,
    /// For text with no byte-order mark that is not UTF-8: a WHATWG label such as `windows-1250`.
    encoding: Option<Name>,
    /// How to read a date such as 01/02/2031.
    date_order: Option<DateOrder>,
    /// For a workbook in which several sheets have the columns.
    sheet: Option<Name>,
}

struct ImportReply {
    report: ImportReport,
    mode: ImportMode,
}

impl IntoResponse for ImportReply {
    fn into_response(self) -> Response {
        let Self { report, mode } = self;
        let refusal = upload::refusal("Nothing was imported.", &report.errors)
            .filter(|_| mode == ImportMode::Apply || report.is_unreadable);
        refusal.unwrap_or_else(|| Json(report).into_response())
    }
}

impl Output for ImportReply {
    fn describe(docs: &mut OperationDocs<'_>) {
        Json::<ImportReport>::describe(docs);
    }
}

async fn post(
    State(hub): State<Arc<Hub>>,
    it: ItAuthority,
    Query(parameters): Query<ImportParameters>,
    UploadedFile(file): UploadedFile,
) -> OpResult<ImportReply> {
    let ImportParameters { dry_run, encoding, date_order, sheet } = parameters;
    let mode = if dry_run { ImportMode::Preview } else { ImportMode::Apply };
    let report = import(&hub, &it, file, ReadOptions { encoding, date_order, sheet }, mode).await?;
    Ok(ImportReply { report, mode })
}
