//! Requests, and deciding one.

use askama::Template;

use crate::fronts::console::context::Console;
use crate::fronts::console::refusal::{ConsoleResult, PagePath};
use crate::fronts::console::show;
use crate::fronts::web::html::render;
use crate::platform::ids::RequestId;
use crate::platform::paging::Page;
use crate::workflows::approvals::list::{self, RequestFilter};
use crate::workflows::approvals::{AccessByApp, ApprovalRequest, RequestKind, deciding};

#[derive(Template)]
#[template(path = "console/requests.html")]
struct RequestsPage {
    c: Console,
    page: Page<ApprovalRequest>,
}

pub async fn list(c: Console) -> ConsoleResult {
    let filter = RequestFilter { waiting: !c.query.is_on("all"), ..RequestFilter::default() };
    let page = list::list(&c.hub, &mut c.hub.db.read(), &c.decider(), &filter, &c.paging()).await?;
    Ok(render(&RequestsPage { c, page }))
}

#[derive(Template)]
#[template(path = "console/request.html")]
struct RequestPage {
    c: Console,
    request: ApprovalRequest,
    may_decide: bool,
    may_withdraw: bool,
}

pub async fn show(c: Console, PagePath(id): PagePath<RequestId>) -> ConsoleResult {
    let conn = &mut c.hub.db.read();
    let decider = c.decider();
    let request = list::one(&c.hub, conn, &decider, id).await?;
    let may_decide = decider.may_decide(&c.hub, conn, &request, &mut AccessByApp::default()).await?;
    Ok(render(&RequestPage { may_decide, may_withdraw: request.may_be_withdrawn_by(&decider), c, request }))
}

pub async fn act(c: Console, PagePath(id): PagePath<RequestId>) -> ConsoleResult {
    let request = match c.action() {
        "withdraw" => deciding::withdraw(&c.hub, &c.decider(), id).await?,
        verb @ ("approve" | "reject") => {
            deciding::decide(&c.hub, &c.decider(), id, verb == "approve", c.form.optional("remark")?).await?
        }
        _ => return Err(c.unknown_action().into()),
    };
    let next = request.waits_for().map(|next| format!("You have approved it. It now waits for {next}."));
    c.redirect("/console/requests", next.unwrap_or_else(|| request.state_in_words()), None)
}
