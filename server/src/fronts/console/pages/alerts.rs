//! Crossed thresholds, and the chat channels that hear of a plant's alerts.

use askama::Template;

use crate::access::holders::{self, AdminScope};
use crate::field::alerts::acknowledging::{self, Alert};
use crate::field::alerts::channels::{self, Channel};
use crate::fronts::console::context::Console;
use crate::fronts::console::refusal::ConsoleResult;
use crate::fronts::console::show;
use crate::fronts::web::html::render;
use crate::platform::paging::Page;

#[derive(Template)]
#[template(path = "console/alerts.html")]
struct AlertsPage {
    c: Console,
    are_acknowledged: bool,
    page: Page<Alert>,
}

pub async fn list(c: Console) -> ConsoleResult {
    let are_acknowledged = c.query.is_on("acknowledged");
    let page = acknowledging::list(&mut c.hub.db.read(), &c.to()?, are_acknowledged, &c.paging()).await?;
    Ok(render(&AlertsPage { c, are_acknowledged, page }))
}

pub async fn acknowledge(c: Console) -> ConsoleResult {
    let ids = c.form.all("id")?;
    let count = acknowledging::acknowledge(&c.hub.db, &c.to()?, &ids, c.form.optional("comment")?).await?;
    let earlier = (count < ids.len())
        .then(|| format!("{} had been acknowledged already.", show::counted(ids.len() - count, "alert")));
    c.done_but(format!("{} acknowledged.", show::counted(count, "alert")), earlier.into_iter().collect())
}

#[derive(Template)]
#[template(path = "console/channels.html")]
struct ChannelsPage {
    c: Console,
    scope: AdminScope,
    channels: Vec<Channel>,
}

pub async fn channels(c: Console) -> ConsoleResult {
    let conn = &mut c.hub.db.read();
    let channels = channels::list(conn, &c.to()?).await?;
    let mut scope = holders::scope_of(conn, &c.admin).await?;
    scope.plants.retain(|plant| c.admin.covers(&plant.id));
    Ok(render(&ChannelsPage { c, scope, channels }))
}

pub async fn change_channels(c: Console) -> ConsoleResult {
    let (authority, form) = (c.to()?, &c.form);
    match c.action() {
        "add" => {
            channels::add(
                &c.hub,
                &authority,
                &form.required("plant")?,
                form.required("service")?,
                &form.required("address")?,
            )
            .await?;
            c.done("The channel is added. Send it a test.")
        }
        "test" => {
            channels::test(&c.hub, &authority, form.required("id")?).await?;
            c.done("The service took the message. Look for it in the channel.")
        }
        "delete" => {
            channels::delete(&c.hub, &authority, form.required("id")?).await?;
            c.done("The channel hears no more.")
        }
        _ => Err(c.unknown_action().into()),
    }
}
