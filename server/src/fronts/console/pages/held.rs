//! Held captures, and decisions on them singly or in bulk.

use askama::Template;
use axum::response::IntoResponse;
use fieldpass_protocol::ids::CaptureId;
use fieldpass_protocol::receipt::HoldReason;

use crate::access::holders::{self, AdminScope};
use crate::base::text;
use crate::field::attachments::FileStatus;
use crate::field::captures::quarantine::{self, QuarantineFilter, ReviewDecision};
use crate::field::captures::transferred::{self, TransferredWork};
use crate::field::captures::{CaptureStatus, stored};
use crate::field::devices::list::{self, ListedDevice};
use crate::fronts::console::context::Console;
use crate::fronts::console::refusal::{ConsoleResult, PagePath, PageQuery};
use crate::fronts::console::show;
use crate::fronts::web::html::render;
use crate::fronts::web::replies::Download;
use crate::platform::authority::PlantAuthority;
use crate::platform::paging::Page;

#[derive(Template)]
#[template(path = "console/held.html")]
struct HeldCapturesPage {
    c: Console,
    scope: AdminScope,
    reasons: Vec<(HoldReason, u64)>,
    phone: Option<ListedDevice>,
    transfers: Vec<TransferredWork>,
    page: Page<stored::CaptureView>,
}

pub async fn list(c: Console, PageQuery(filter): PageQuery<QuarantineFilter>) -> ConsoleResult {
    let conn = &mut c.hub.db.read();
    let authority = c.to::<PlantAuthority>()?;
    let page = quarantine::list(&c.hub, &authority, &filter, &c.paging()).await?.map(|held| held.capture);
    let phone = match filter.device_id {
        Some(id) => Some(list::show(conn, &authority, id).await?),
        None => None,
    };
    let reasons = quarantine::counts(conn, &authority, &filter).await?;
    let transfers = transferred::list(conn, &authority).await?;
    Ok(render(&HeldCapturesPage {
        scope: holders::scope_of(conn, &c.admin).await?,
        c,
        transfers,
        reasons,
        phone,
        page,
    }))
}

#[derive(Template)]
#[template(path = "console/capture.html")]
struct HeldCapturePage {
    c: Console,
    capture: stored::CaptureView,
    phone: ListedDevice,
}

pub async fn show(c: Console, PagePath(id): PagePath<CaptureId>) -> ConsoleResult {
    let capture = quarantine::show(&c.hub, &c.to()?, id).await?.capture;
    let phone =
        list::show(&mut c.hub.db.read(), &c.to()?, capture.device_id.unwrap_or(stored::NO_DEVICE)).await?;
    Ok(render(&HeldCapturePage { c, capture, phone }))
}

pub async fn download(c: Console, PagePath((id, sha256)): PagePath<(CaptureId, String)>) -> ConsoleResult {
    Ok(Download::from(quarantine::download(&c.hub.field, &c.to()?, id, &sha256).await?).into_response())
}

pub async fn decide(c: Console) -> ConsoleResult {
    let authority = c.to()?;
    if c.action() == "release-transferred" {
        let form = &c.form;
        let (person, plant) = (form.required("person")?, form.required("plant")?);
        let released =
            transferred::release(&c.hub.db, &authority, person, &plant, form.required("received_by")?)
                .await?;
        return c.done(format!("{} released to the app.", text::counted(released, "capture")));
    }
    let ids = c.form.all("id")?;
    let decision = c.form.required("do")?;
    quarantine::decide(&c.hub.db, &authority, &ids, decision, c.form.optional("reason")?).await?;
    let what = if decision == ReviewDecision::Release { "released to the app" } else { "discarded" };
    c.redirect(
        &format!("/console/held{}", c.query_with("after", "")),
        format!("{} {what}.", text::counted(ids.len(), "capture")),
        None,
    )
}
