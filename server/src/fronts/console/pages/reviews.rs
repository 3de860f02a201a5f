//! Access reviews, and working through one.

use askama::Template;

use super::Shown;
use crate::access::holders::{self, Reach};
use crate::fronts::console::context::Console;
use crate::fronts::console::show;
use crate::fronts::web::extract::Path;
use crate::fronts::web::html::render;
use crate::platform::authority::Reviewer;
use crate::platform::paging::Page;
use crate::workflows::governance::reviews::{self, Finding, Findings, Item, Review, ReviewId};

#[derive(Template)]
#[template(path = "console/reviews.html")]
struct List {
    c: Console,
    page: Page<Review>,
    reach: Reach,
}

pub async fn list(c: Console) -> Shown {
    let (conn, reviewer) = (&mut c.hub.db.read(), c.to::<Reviewer>()?);
    Ok(render(&List {
        page: reviews::list(conn, &reviewer, &c.paging()).await?,
        reach: holders::reach(conn, &reviewer).await?,
        c,
    }))
}

pub async fn open(c: Console) -> Shown {
    let review = reviews::open(&c.hub, &c.to()?, &c.form.need("app")?).await?;
    c.go(
        &format!("/console/reviews/{}", review.id),
        "Keep or revoke each role, then sign the review off.",
        None,
    )
}

#[derive(Template)]
#[template(path = "console/review.html")]
struct One {
    c: Console,
    app: String,
    page: Page<Item>,
    may_decide: bool,
    review: Review,
}

pub async fn show(c: Console, Path(id): Path<ReviewId>) -> Shown {
    let (conn, reviewer) = (&mut c.hub.db.read(), c.to::<Reviewer>()?);
    let review = reviews::one(conn, &reviewer, id).await?;
    Ok(render(&One {
        app: holders::reach(conn, &reviewer).await?.name_of(&review.app_id),
        page: reviews::items(conn, &review, &c.paging()).await?,
        may_decide: review.signed_at.is_none() && reviewer.runs(&review.app_id),
        review,
        c,
    }))
}

pub async fn act(c: Console, Path(id): Path<ReviewId>) -> Shown {
    let (authority, item) = (c.to()?, c.form.number("item")?);
    let (finding, message) = match c.action() {
        "keep" => (Finding::Keep, "Kept."),
        "revoke" => (Finding::Revoke, "The role is revoked."),
        "sign" => {
            return reviews::sign_off(&c.hub, &authority, id, c.form.maybe("remark")?)
                .await
                .and_then(|_| c.done("The review is signed off."));
        }
        _ => return Err(c.unknown_action()),
    };
    let findings = Findings { finding, items: item.map(|number| vec![number]) };
    let review = reviews::decide(&c.hub, &authority, id, findings).await?;
    let page = c.with("after", c.query.text("after"));
    match item {
        _ if review.undecided == 0 => c.go(&page, format!("{message} Now sign the review off."), None),
        // Back to the same row, so that neither the eye nor the Tab key starts again from the top.
        Some(number) => c.go(&format!("{page}#item-{number}"), message, None),
        None => c.go(&page, "Kept, but for your own roles. Another admin must decide those.", None),
    }
}
