//! Held captures, and decisions on them singly or in bulk.

use askama::Template;
use fieldpass_protocol::ids::CaptureId;
use fieldpass_protocol::receipt::HoldReason;

use super::Shown;
use crate::access::holders::{self, Reach};
use crate::base::text;
use crate::field::attachments::FileStatus;
use crate::field::captures::quarantine::{self, Decision, Filter};
use crate::field::captures::{Status, stored};
use crate::field::devices::list::{self, Listed};
use crate::fronts::console::context::Console;
use crate::fronts::console::show;
use crate::fronts::web::extract::{Path, Query};
use crate::fronts::web::html::render;
use crate::fronts::web::openapi::Download;
use crate::fronts::web::problem::Outcome;
use crate::platform::authority::PlantAuthority;
use crate::platform::paging::Page;

#[derive(Template)]
#[template(path = "console/held.html")]
struct List {
    c: Console,
    reach: Reach,
    reasons: Vec<(HoldReason, u64)>,
    phone: Option<Listed>,
    page: Page<stored::Shown>,
}

pub async fn list(c: Console, Query(filter): Query<Filter>) -> Shown {
    let (conn, authority) = (&mut c.hub.db.read(), c.to::<PlantAuthority>()?);
    let page = quarantine::list(&c.hub, &authority, &filter, &c.paging()).await?;
    let phone = match filter.device_id {
        Some(id) => Some(list::show(conn, &authority, id).await?),
        None => None,
    };
    let reasons = quarantine::counts(conn, &authority, filter.device_id).await?;
    Ok(render(&List { reach: holders::reach(conn, &c.admin).await?, c, reasons, phone, page }))
}

#[derive(Template)]
#[template(path = "console/capture.html")]
struct One {
    c: Console,
    capture: stored::Shown,
    phone: Listed,
}

pub async fn show(c: Console, Path(id): Path<CaptureId>) -> Shown {
    let capture = quarantine::show(&c.hub, &c.to()?, id).await?;
    let phone = list::show(&mut c.hub.db.read(), &c.to()?, capture.device_id).await?;
    Ok(render(&One { c, capture, phone }))
}

pub async fn download(c: Console, Path((id, sha256)): Path<(CaptureId, String)>) -> Outcome<Download> {
    quarantine::download(&c.hub, &c.to()?, id, &sha256).await
}

pub async fn decide(c: Console) -> Shown {
    let authority = c.to()?;
    let (ids, decision) = (c.form.all("id")?, c.form.need("do")?);
    quarantine::decide(&c.hub, &authority, &ids, decision, c.form.maybe("reason")?).await?;
    let what = if decision == Decision::Release { "released to the app" } else { "discarded" };
    c.go(
        &format!("/console/held{}", c.query_with("after", "")),
        format!("{} {what}.", text::counted(ids.len(), "capture")),
        None,
    )
}
