//! The email that has not gone.

use askama::Template;

use crate::fronts::console::context::Console;
use crate::fronts::console::refusal::{ConsoleResult, PageQuery};
use crate::fronts::console::show;
use crate::fronts::web::html::render;
use crate::platform::paging::Page;
use crate::workflows::notice_delivery::unsent_mail::{self, MailStatus, UnsentMail, UnsentMailFilter};

#[derive(Template)]
#[template(path = "console/unsent_mail.html")]
struct UnsentMailPage {
    c: Console,
    page: Page<UnsentMail>,
}

pub async fn list(c: Console, PageQuery(filter): PageQuery<UnsentMailFilter>) -> ConsoleResult {
    let page = unsent_mail::list(&mut c.hub.db.read(), &c.to()?, &filter, &c.paging()).await?;
    Ok(render(&UnsentMailPage { c, page }))
}
