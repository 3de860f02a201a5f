//! Requests, and deciding one.

use askama::Template;

use super::Shown;
use crate::fronts::console::context::Console;
use crate::fronts::console::show;
use crate::fronts::web::extract::Path;
use crate::fronts::web::html::render;
use crate::platform::paging::Page;
use crate::workflows::approvals::list::{self, Filter};
use crate::workflows::approvals::{Kind, Looked, Request, RequestId, deciding};

#[derive(Template)]
#[template(path = "console/requests.html")]
struct List {
    c: Console,
    page: Page<Request>,
}

pub async fn list(c: Console) -> Shown {
    let filter = Filter { waiting: !c.query.is_on("all"), ..Filter::default() };
    let page = list::list(&c.hub, &mut c.hub.db.read(), &c.decider(), &filter, &c.paging()).await?;
    Ok(render(&List { c, page }))
}

#[derive(Template)]
#[template(path = "console/request.html")]
struct One {
    c: Console,
    request: Request,
    may_decide: bool,
    may_withdraw: bool,
}

pub async fn show(c: Console, Path(id): Path<RequestId>) -> Shown {
    let (conn, decider) = (&mut c.hub.db.read(), c.decider());
    let request = list::one(&c.hub, conn, &decider, id).await?;
    let may_decide = decider.may_decide(&c.hub, conn, &request, &mut Looked::default()).await?;
    Ok(render(&One { may_decide, may_withdraw: request.may_be_withdrawn_by(&decider), c, request }))
}

pub async fn act(c: Console, Path(id): Path<RequestId>) -> Shown {
    let request = match c.action() {
        "withdraw" => deciding::withdraw(&c.hub, &c.decider(), id).await?,
        verb @ ("approve" | "reject") => {
            deciding::decide(&c.hub, &c.decider(), id, verb == "approve", c.form.maybe("remark")?).await?
        }
        _ => return Err(c.unknown_action()),
    };
    let next = request.waits_for().map(|next| format!("You have approved it. It now waits for {next}."));
    c.go("/console/requests", next.unwrap_or_else(|| request.state_in_words()), None)
}
