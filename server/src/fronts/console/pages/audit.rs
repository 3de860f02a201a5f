//! The audit log, with its exports.

use askama::Template;
use axum::http::header;
use axum::response::IntoResponse;
use fieldpass_protocol::time::DAY;

use crate::access::holders::{self, AdminScope};
use crate::fronts::console::context::Console;
use crate::fronts::console::refusal::ConsoleResult;
use crate::fronts::console::show;
use crate::fronts::web::html::render;
use crate::fronts::web::replies::Download;
use crate::platform::audit::list::{self, AuditEntry, AuditFilter, Order};
use crate::platform::audit::{Event, EventResult, chain, export};
use crate::platform::authority::Auditor;
use crate::platform::error::OpResult;
use crate::platform::paging::{Page, Paging};

fn filter(c: &Console, order: Order) -> OpResult<AuditFilter> {
    let query = &c.query;
    Ok(AuditFilter {
        event: query.optional("event")?,
        result: query.optional("result")?,
        user_id: query.optional("person_id")?,
        user_email: query.optional("person")?,
        actor_id: None,
        actor_email: query.optional("actor")?,
        app_id: query.optional("app")?,
        device_id: query.optional("device")?,
        from: query.date("from")?,
        // The range includes the whole of its last day.
        to: query.date("to")?.map(|day| day + DAY),
        order,
    })
}

#[derive(Template)]
#[template(path = "console/audit.html")]
struct AuditPage {
    c: Console,
    scope: AdminScope,
    page: Page<AuditEntry>,
}

pub async fn list(mut c: Console) -> ConsoleResult {
    let conn = &mut c.hub.db.read();
    let auditor = c.to::<Auditor>()?;
    let page = match filter(&c, Order::Newest) {
        Ok(filter) => list::list(conn, &auditor, &filter, &c.paging()).await?,
        Err(problem) => {
            c.problem = Some(problem.detail);
            Page::default()
        }
    };
    Ok(render(&AuditPage { scope: holders::scope_of(conn, &auditor).await?, c, page }))
}

/// The latest few entries, or none if the admin may not read the log.
pub async fn history(c: &Console, filter: AuditFilter) -> OpResult<Vec<AuditEntry>> {
    let Ok(auditor) = c.to::<Auditor>() else { return Ok(Vec::new()) };
    Ok(list::list(
        &mut c.hub.db.read(),
        &auditor,
        &AuditFilter { order: Order::Newest, ..filter },
        &Paging::new(None, 10),
    )
    .await?
    .items)
}

pub async fn export(c: Console) -> ConsoleResult {
    let auditor = c.to()?;
    let filter = filter(&c, Order::Oldest)?;
    let format = c.query.optional("format")?.unwrap_or_default();
    Ok(Download::from(export::export(&c.hub.db, auditor, filter, format).await?).into_response())
}

pub async fn checkpoint(c: Console) -> ConsoleResult {
    let signed = chain::fresh_checkpoint(&c.hub.sealer, &c.to()?).await?;
    let name = format!("attachment; filename=\"audit-checkpoint-{}.txt\"", signed.statement.entry);
    Ok(([(header::CONTENT_DISPOSITION, name)], signed.checkpoint + "\n").into_response())
}
