//! Exports, their progress, and the address for Excel and Power BI.

use askama::Template;
use axum::response::IntoResponse;

use super::{Frame, frame};
use crate::field::records::columns::FormColumns;
use crate::field::records::export::progress::{self, RecentExport};
use crate::field::records::export::{self, ExportOptions};
use crate::field::records::selection::{RecordFilter, Selection};
use crate::field::records::table;
use crate::fronts::console::context::Console;
use crate::fronts::console::refusal::{ConsoleResult, PageQuery};
use crate::fronts::console::show;
use crate::fronts::web::html::render;
use crate::fronts::web::replies::Download;

#[derive(Template)]
#[template(path = "console/records/export.html")]
struct ExportPage {
    c: Console,
    f: Frame,
    /// Of the filter's form.
    repeats: Vec<String>,
    recent: Vec<RecentExport>,
}

pub async fn show(c: Console, PageQuery(filter): PageQuery<RecordFilter>) -> ConsoleResult {
    let f = frame!(&c, filter);
    let conn = &mut c.hub.db.read();
    let repeats = match &f.selection.form {
        Some(key) => table::repeats_of(&FormColumns::of(conn, &f.selection, key).await?),
        None => Vec::new(),
    };
    let recent = progress::recent(conn, &f.selection.reader).await?;
    Ok(render(&ExportPage { c, f, repeats, recent }))
}

pub async fn download(
    c: Console,
    PageQuery(filter): PageQuery<RecordFilter>,
    PageQuery(options): PageQuery<ExportOptions>,
) -> ConsoleResult {
    let selections = Selection::all(&c.hub.field, &c.admin, &filter).await?;
    Ok(Download::from(export::start(c.hub.field.clone(), selections, options).await?).into_response())
}
