//! The audit log as a file, streamed a page at a time.

use fieldpass_protocol::{json, words};
use futures_util::{StreamExt, stream};
use schemars::JsonSchema;
use serde_json::{Value, json};

use super::Event;
use super::list::{self, AuditEntry, AuditFilter};
use crate::base::db::Db;
use crate::base::spreadsheets::writing::{BYTE_ORDER_MARK, looks_like_a_formula};
use crate::platform::authority::Auditor;
use crate::platform::error::{OpError, OpResult};
use crate::platform::paging::Paging;
use crate::platform::streamed_file::StreamedFile;

const PAGE_ROWS: u32 = 1000;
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

pub async fn export(
    db: &Db,
    auditor: Auditor,
    filter: AuditFilter,
    format: Format,
) -> OpResult<StreamedFile> {
    auditor.must_have_stepped_up()?;
    let mut tx = db.begin().await?;
    let details = json!({ "format": format, "filter": filter });
    auditor.did(Event::AuditExported).details(details).record(&mut tx).await?;
    tx.commit().await?;

    let file_name = format!("audit-{:.10}.{format}", auditor.now.to_string());
    let (media_type, start) = match format {
        Format::Csv => ("text/csv; charset=utf-8", format!("{BYTE_ORDER_MARK}{}\r\n", COLUMNS.join(","))),
        Format::JsonLines => ("application/jsonl", String::new()),
    };
    let pages = Pages { db: db.clone(), auditor, filter, format, next: Some(Paging::new(None, PAGE_ROWS)) };
    let chunks = stream::iter([Ok(start.into_bytes())]).chain(stream::try_unfold(pages, Pages::write_next));
    Ok(StreamedFile { file_name, media_type, chunks: chunks.boxed() })
}

struct Pages {
    db: Db,
    auditor: Auditor,
    filter: AuditFilter,
    format: Format,
    /// `None` after the last page.
    next: Option<Paging>,
}

impl Pages {
    async fn write_next(mut self) -> OpResult<Option<(Vec<u8>, Self)>> {
        let Some(paging) = self.next.take() else { return Ok(None) };
        let page = list::list(&mut self.db.read(), &self.auditor, &self.filter, &paging).await?;
        self.next = page.next_cursor.map(|after| Paging::new(Some(after), PAGE_ROWS));
        Ok(Some((write(&page.items, self.format)?, self)))
    }
}

fn write(entries: &[AuditEntry], format: Format) -> OpResult<Vec<u8>> {
    if format == Format::JsonLines {
        return Ok(entries.iter().flat_map(|entry| (json::to_string(entry) + "\n").into_bytes()).collect());
    }
    // Quoted, so that a spreadsheet that splits on semicolons starts no cell in the middle of someone's text.
    let mut file = csv::WriterBuilder::new()
        .quote_style(csv::QuoteStyle::Always)
        .terminator(csv::Terminator::CRLF)
        .from_writer(Vec::new());
    for entry in entries.iter().map(|entry| json!(entry)) {
        file.write_record(COLUMNS.map(|column| cell(entry.get(column)))).map_err(OpError::internal)?;
    }
    file.into_inner().map_err(OpError::internal)
}

/// Text that a spreadsheet would run as a formula gets an apostrophe before it.
fn cell(value: Option<&Value>) -> String {
    match value {
        None | Some(Value::Null) => String::new(),
        Some(Value::String(text)) if looks_like_a_formula(text) => format!("'{text}"),
        Some(Value::String(text)) => text.clone(),
        Some(other) => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_that_a_spreadsheet_would_run_gets_an_apostrophe() {
        let cases = [
            (json!("=1+1"), "'=1+1"),
            (json!(" @name"), "' @name"),
            (json!("＋1"), "'＋1"),
            (json!("a=b"), "a=b"),
            (json!(-1), "-1"),
            (Value::Null, ""),
        ];
        for (value, expected) in cases {
            assert_eq!(cell(Some(&value)), expected);
        }
    }
}
