//! What the hub has told this admin.

use askama::Template;

use crate::fronts::console::context::Console;
use crate::fronts::console::refusal::ConsoleResult;
use crate::fronts::console::show;
use crate::fronts::web::html::render;
use crate::platform::messages::{self, Received};

#[derive(Template)]
#[template(path = "console/notices.html")]
struct NoticesPage {
    c: Console,
    messages: Vec<Received>,
}

pub async fn show(c: Console) -> ConsoleResult {
    let messages = messages::of(&mut c.hub.db.read(), c.person.id).await?;
    if c.unread > 0 {
        let mut tx = c.hub.db.begin().await?;
        messages::mark_read(&mut tx, c.person.id).await?;
        tx.commit().await?;
    }
    Ok(render(&NoticesPage { c, messages }))
}
