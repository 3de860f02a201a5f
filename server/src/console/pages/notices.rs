//! What the hub has told this admin.

use super::Shown;
use crate::console::{Console, show};
use crate::messages::{self, Received};
use crate::web::html::render;
use askama::Template;

#[derive(Template)]
#[template(path = "console/notices.html")]
struct View {
    c: Console,
    messages: Vec<Received>,
}

pub async fn show(c: Console) -> Shown {
    let messages = messages::of(&mut c.hub.db.read(), c.person.id).await?;
    if c.unread > 0 {
        let mut tx = c.hub.db.begin().await?;
        messages::mark_read(&mut tx, c.person.id).await?;
        tx.commit().await?;
    }
    Ok(render(&View { c, messages }))
}
