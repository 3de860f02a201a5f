//! The audit log, with its exports.

use askama::Template;
use axum::http::header;
use axum::response::IntoResponse;
use fieldpass_protocol::time::DAY;

use super::Shown;
use crate::access::holders::{self, Reach};
use crate::fronts::console::context::Console;
use crate::fronts::console::show;
use crate::fronts::web::html::render;
use crate::fronts::web::openapi::Download;
use crate::fronts::web::problem::Outcome;
use crate::platform::audit::list::{self, Filter, Line, Order};
use crate::platform::audit::{self, Event, Verdict, chain, export};
use crate::platform::authority::Auditor;
use crate::platform::paging::{Page, Paging};

fn filter(c: &Console, order: Order) -> Outcome<Filter> {
    let query = &c.query;
    Ok(Filter {
        event: query.maybe("event")?,
        result: query.maybe("result")?,
        user_id: query.maybe("person_id")?,
        user_email: query.maybe("person")?,
        actor_id: None,
        actor_email: query.maybe("actor")?,
        app_id: query.maybe("app")?,
        device_id: query.maybe("device")?,
        from: query.date("from")?,
        // People mean the last day too.
        to: query.date("to")?.map(|day| day + DAY),
        order,
    })
}

#[derive(Template)]
#[template(path = "console/audit.html")]
struct List {
    c: Console,
    reach: Reach,
    page: Page<Line>,
}

pub async fn list(mut c: Console) -> Shown {
    let (conn, auditor) = (&mut c.hub.db.read(), c.to::<Auditor>()?);
    let page = match filter(&c, Order::Newest) {
        Ok(filter) => list::list(conn, &auditor, &filter, &c.paging()).await?,
        Err(problem) => {
            c.problem = Some(problem.detail);
            Page::default()
        }
    };
    Ok(render(&List { reach: holders::reach(conn, &auditor).await?, c, page }))
}

/// The latest few, for an admin who may read them.
pub async fn history(c: &Console, filter: Filter) -> Outcome<Vec<Line>> {
    let Ok(auditor) = c.to::<Auditor>() else { return Ok(Vec::new()) };
    Ok(list::list(
        &mut c.hub.db.read(),
        &auditor,
        &Filter { order: Order::Newest, ..filter },
        &Paging::new(None, 10),
    )
    .await?
    .items)
}

pub async fn export(c: Console) -> Outcome<Download> {
    export::export(
        c.hub.clone(),
        c.to()?,
        filter(&c, Order::Oldest)?,
        c.query.maybe("format")?.unwrap_or_default(),
    )
    .await
}

pub async fn checkpoint(c: Console) -> Shown {
    let signed = chain::fresh_checkpoint(&c.hub, &c.to()?).await?;
    let name = format!("attachment; filename=\"audit-checkpoint-{}.txt\"", signed.says.entry);
    Ok(([(header::CONTENT_DISPOSITION, name)], signed.checkpoint + "\n").into_response())
}
