//! The audit log as a file, streamed a page at a time.

use std::sync::Arc;

use axum::body::Body;
use axum::http::header;
use axum::response::IntoResponse;
use fieldpass_protocol::{json, words};
use futures_util::{StreamExt, stream};
use schemars::JsonSchema;
use serde_json::{Value, json};

use super::Event;
use super::list::{self, Filter, Line};
use crate::fronts::hub::Hub;
use crate::fronts::web::openapi::Download;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::authority::Auditor;
use crate::platform::paging::Paging;

const COLUMNS: [&str; 15] = [
    "id",
    "at",
    "event",
    "result",
    "actor_id",
    "actor_email",
    "user_id",
    "user_email",
    "app_id",
    "device_id",
    "device_label",
    "ip",
    "user_agent",
    "details",
    "hash",
];

words! {
    #[derive(Default, JsonSchema)]
    pub enum Format {
        #[default]
        Csv = "csv",
        JsonLines = "jsonl",
    }
}

/// A failure part-way breaks the download off, so a short file never looks whole.
pub async fn export(hub: Arc<Hub>, auditor: Auditor, filter: Filter, format: Format) -> Outcome<Download> {
    auditor.must_have_stepped_up()?;
    let mut tx = hub.db.begin().await?;
    auditor
        .did(Event::AuditExported)
        .details(json!({ "format": format, "filter": filter }))
        .record(&mut tx)
        .await?;
    tx.commit().await?;

    let name = format!("attachment; filename=\"audit-{:.10}.{format}\"", auditor.now.to_string());
    let (media_type, start) = match format {
        // The mark tells spreadsheets that it is UTF-8.
        Format::Csv => ("text/csv; charset=utf-8", format!("\u{FEFF}{}\r\n", COLUMNS.join(","))),
        Format::JsonLines => ("application/jsonl", String::new()),
    };
    let pages = stream::try_unfold(
        (hub, auditor, filter, Some(None)),
        move |(hub, auditor, filter, next)| async move {
            let Some(after) = next else { return Ok(None) };
            let page = list::list(&mut hub.db.read(), &auditor, &filter, &Paging::new(after, 1000)).await?;
            Outcome::Ok(Some((
                write(&page.items, format)?,
                (hub, auditor, filter, page.next_cursor.map(Some)),
            )))
        },
    );
    let body = Body::from_stream(stream::iter([Ok(start.into_bytes())]).chain(pages));
    Ok(Download(
        ([(header::CONTENT_TYPE, media_type), (header::CONTENT_DISPOSITION, &name)], body).into_response(),
    ))
}

fn write(lines: &[Line], format: Format) -> Outcome<Vec<u8>> {
    if format == Format::JsonLines {
        return Ok(lines.iter().flat_map(|line| (json::to_string(line) + "\n").into_bytes()).collect());
    }
    // Quoted, so that a spreadsheet that splits on semicolons starts no cell in the middle of someone's text.
    let mut file = csv::WriterBuilder::new()
        .quote_style(csv::QuoteStyle::Always)
        .terminator(csv::Terminator::CRLF)
        .from_writer(Vec::new());
    for line in lines.iter().map(|line| json!(line)) {
        file.write_record(COLUMNS.map(|column| cell(line.get(column)))).map_err(Problem::internal)?;
    }
    file.into_inner().map_err(Problem::internal)
}

/// Text that a spreadsheet would run as a formula gets an apostrophe before it.
fn cell(value: Option<&Value>) -> String {
    match value {
        None | Some(Value::Null) => String::new(),
        Some(Value::String(text))
            if text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) =>
        {
            format!("'{text}")
        }
        Some(Value::String(text)) => text.clone(),
        Some(other) => other.to_string(),
    }
}
