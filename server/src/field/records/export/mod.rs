//! Records as a file, streamed a page at a time.
//!
//! No transaction stays open. The file has the records as they were at one position of the feed, however long it takes.

mod files;
mod output;
pub mod progress;
pub mod slots;
mod tables;

use std::sync::Arc;

use fieldpass_protocol::words;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use self::output::Output;
use self::progress::Progress;
use super::list::{self, Order, VersionPage};
use super::names::RecordNames;
use super::readers::Reader;
use super::selection::Selection;
use crate::base::db::Db;
use crate::base::heavy;
use crate::base::slots::Slot;
use crate::base::text::Text;
use crate::field::state::FieldState;
use crate::platform::audit::Event;
use crate::platform::error::{OpError, OpResult};
use crate::platform::streamed_file::StreamedFile;

const PAGE_ROWS: u32 = 1000;

words! {
    #[derive(Default, JsonSchema)]
    pub enum ExportFormat {
        #[default]
        Csv = "csv",
        Xlsx = "xlsx",
        JsonLines = "jsonl",
        /// The records' photos and other files.
        Zip = "zip",
    }
}

impl ExportFormat {
    fn media_type(self) -> &'static str {
        match self {
            Self::Csv => "text/csv; charset=utf-8",
            Self::Xlsx => "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
            Self::JsonLines => "application/jsonl",
            Self::Zip => "application/zip",
        }
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub struct ExportOptions {
    pub format: ExportFormat,
    /// For CSV: a repeat's path, to get a row for each of its items.
    pub repeat: Option<Text<200>>,
}

/// Puts a bulk read in the audit log before any of it is sent.
pub async fn audit(db: &Db, reader: &Reader, details: serde_json::Value) -> OpResult<()> {
    reader.admin.must_have_stepped_up()?;
    let mut tx = db.begin().await?;
    reader.admin.did(Event::RecordsExported).app(&reader.app.id).details(details).record(&mut tx).await?;
    Ok(tx.commit().await?)
}

pub struct Export {
    pub file: StreamedFile,
    pub records: u64,
}

pub async fn start(
    state: Arc<FieldState>,
    mut selections: Vec<Selection>,
    options: ExportOptions,
) -> OpResult<Export> {
    let format = options.format;
    let first = selections.first().ok_or_else(|| OpError::not_found("app whose records you may read"))?;
    let reader = first.reader.clone();
    let slot = state.export_slots.take(&reader.admin).await?;
    let conn = &mut state.db.read();
    let mut records = 0;
    let mut counts = Vec::new();
    for selection in &mut selections {
        selection.reader.admin.must_have_stepped_up()?;
        selection.only_with_files = format == ExportFormat::Zip;
        counts.push(selection.count(conn).await?);
        records += counts.last().unwrap_or(&0);
    }
    let plan = match format {
        ExportFormat::Csv => Plan::Csv(tables::plan_csv(conn, &selections, options.repeat).await?),
        ExportFormat::Xlsx => Plan::Xlsx(tables::plan_sheets(conn, &selections).await?),
        ExportFormat::JsonLines => Plan::JsonLines,
        ExportFormat::Zip => files::must_fit(records).map(|()| Plan::Zip)?,
    };
    for (selection, count) in selections.iter().zip(counts) {
        let mut filter = json!(selection.filter);
        filter.as_object_mut().into_iter().for_each(|members| members.retain(|_, value| !value.is_null()));
        audit(&state.db, &selection.reader, json!({ "format": format, "filter": filter, "records": count }))
            .await?;
    }

    let subject =
        if selections.len() == 1 { reader.app.id.as_str().replace(':', "-") } else { "records".into() };
    let file_name = format!("{subject}-{:.10}.{format}", reader.admin.now.to_string());
    let total =
        if let Plan::Xlsx(sheets) = &plan { sheets.iter().map(|sheet| sheet.records).sum() } else { records };
    let progress = Progress::start(&state.db, &reader, &file_name, total).await?;
    let (output, chunks) = Output::new();
    let run = Run { state, output, progress, names: RecordNames::default(), slot };
    heavy::spawn_on_own_thread("export", run.write(plan, selections)).map_err(OpError::internal)?;
    Ok(Export { file: StreamedFile { file_name, media_type: format.media_type(), chunks }, records })
}

enum Plan {
    Csv(super::table::Table),
    Xlsx(Vec<tables::Sheet>),
    JsonLines,
    Zip,
}

/// An export under way.
struct Run {
    state: Arc<FieldState>,
    output: Output,
    progress: Progress,
    names: RecordNames,
    slot: Slot,
}

/// How far a run has read one selection.
struct Pages<'a> {
    selection: &'a Selection,
    after: Option<list::ListKey>,
    is_over: bool,
}

impl<'a> Pages<'a> {
    fn of(selection: &'a Selection) -> Self {
        Self { selection, after: None, is_over: false }
    }
}

impl Run {
    async fn write(mut self, plan: Plan, selections: Vec<Selection>) {
        let written = match &plan {
            Plan::Csv(table) => tables::write_csv(&mut self, &selections, table).await,
            Plan::Xlsx(sheets) => tables::write_workbook(&mut self, sheets).await,
            Plan::JsonLines => tables::write_json_lines(&mut self, &selections).await,
            Plan::Zip => files::write_zip(&mut self, &selections).await,
        };
        if written.is_ok() {
            self.progress.finish(&self.state).await;
        }
        drop(self.slot);
        self.output.end(written).await;
    }

    /// Sends what has been written, and reads the next page. A slow download therefore slows the reading.
    async fn next_page(&mut self, pages: &mut Pages<'_>) -> OpResult<Option<VersionPage>> {
        self.output.send().await?;
        if pages.is_over {
            return Ok(None);
        }
        let state = &self.state;
        pages.selection.reader.must_still_read(state).await?;
        let read = async {
            let conn = &mut state.db.read();
            let selections = std::slice::from_ref(pages.selection);
            let page = list::read_page(conn, selections, pages.after, Order::OldestFirst, PAGE_ROWS).await?;
            page.add_names(conn, &mut self.names).await.map(|()| page)
        };
        let page = state.read_heavily(read).await?;
        (pages.after, pages.is_over) = (page.next, page.next.is_none());
        self.progress.advance(state, page.versions.len()).await;
        Ok(Some(page))
    }
}
