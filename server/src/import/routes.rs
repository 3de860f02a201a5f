//! The import's route, whose body is the file.

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequest, Request, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use fieldpass_protocol::problem::{Code, MEDIA_TYPE};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use super::{Report, Run, import};
use crate::access::authority::It;
use crate::hub::Hub;
use crate::tables::dates::DateOrder;
use crate::tables::{FILE_BYTES, Options};
use crate::text::Name;
use crate::web::api::{Api, Input, Notes, Output};
use crate::web::extract::{Query, read_body};
use crate::web::problem::{Outcome, Problem};

pub fn api() -> Api {
    Api::default().post("/admin/imports/users", "Import people and grants from a CSV or XLSX file", post)
}

/// Any other parameter is refused, or a misspelt `dry_run` would import the file.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Asked {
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

struct File(Vec<u8>);

impl<S: Sync> FromRequest<S> for File {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Outcome<Self> {
        if request
            .headers()
            .get(header::CONTENT_TYPE)
            .is_some_and(|media| media.as_bytes().starts_with(b"multipart/"))
        {
            return Err(Problem::invalid("Send the file itself as the body, not in a form."));
        }
        // Elsewhere a parameter with no value is absent. Here that would import the file.
        if request
            .uri()
            .query()
            .unwrap_or_default()
            .split('&')
            .any(|pair| pair.trim_end_matches('=') == "dry_run")
        {
            return Err(Problem::invalid("dry_run must be true or false."));
        }
        read_body(request.into_body(), FILE_BYTES).await.map(Self)
    }
}

impl Input for File {
    fn describe(notes: &mut Notes<'_>) {
        notes.body("application/octet-stream", json!({ "type": "string", "format": "binary" }));
    }
}

struct Answer(Report, Run);

impl IntoResponse for Answer {
    fn into_response(self) -> Response {
        let Self(report, run) = self;
        let Some(first) = report.errors.first().filter(|_| run == Run::Apply || report.is_unreadable) else {
            return Json(report).into_response();
        };
        let status = StatusCode::BAD_REQUEST;
        let problem = json!({
            "type": "about:blank", "title": status.canonical_reason(), "status": status.as_u16(), "code": Code::InvalidRequest,
            "detail": format!("Nothing was imported. {}", first.message), "rows": [], "errors": report.errors,
        });
        (status, [(header::CONTENT_TYPE, MEDIA_TYPE)], problem.to_string()).into_response()
    }
}

impl Output for Answer {
    fn describe(notes: &mut Notes<'_>) {
        Json::<Report>::describe(notes);
    }
}

async fn post(
    State(hub): State<Arc<Hub>>,
    it: It,
    Query(asked): Query<Asked>,
    File(file): File,
) -> Outcome<Answer> {
    let Asked { dry_run, encoding, date_order, sheet } = asked;
    let run = if dry_run { Run::Preview } else { Run::Apply };
    Ok(Answer(import(&hub, &it, file, Options { encoding, date_order, sheet }, run).await?, run))
}
