//! An app's webhooks, and each one's deliveries.

use askama::Template;
use fieldpass_protocol::ids::AppId;

use crate::access::apps::{self, App};
use crate::field::events::EventType;
use crate::fronts::console::context::Console;
use crate::fronts::console::refusal::{ConsoleResult, PagePath, PageQuery};
use crate::fronts::console::show;
use crate::fronts::web::html::render;
use crate::platform::ids::WebhookId;
use crate::platform::paging::Page;
use crate::workflows::webhooks::deliveries::{self, Delivery, DeliveryFilter, DeliveryStatus};
use crate::workflows::webhooks::{self, NewWebhook, Webhook};

#[derive(Template)]
#[template(path = "console/webhooks.html")]
struct WebhooksPage {
    c: Console,
    app: App,
    /// Each with how many events it has still to deliver.
    webhooks: Vec<(Webhook, u64)>,
}

pub async fn list(c: Console, PagePath(id): PagePath<AppId>) -> ConsoleResult {
    let conn = &mut c.hub.db.read();
    let authority = c.to()?;
    let mut webhooks = Vec::new();
    for webhook in webhooks::list(conn, &authority, &id).await? {
        let backlog = deliveries::backlog(conn, &webhook).await?;
        webhooks.push((webhook, backlog));
    }
    Ok(render(&WebhooksPage { app: apps::owned(conn, &authority, &id).await?, c, webhooks }))
}

pub async fn add(c: Console, PagePath(app): PagePath<AppId>) -> ConsoleResult {
    let new = NewWebhook { url: c.form.required("url")?, types: c.form.all("types")? };
    let created = webhooks::create(&c.hub, &c.to()?, &app, new).await?;
    let page = format!("/console/apps/{app}/webhooks/{}", created.webhook.id);
    c.redirect(
        &page,
        "The webhook is added. Its receiver checks each signature with this secret.",
        Some(created.secret),
    )
}

#[derive(Template)]
#[template(path = "console/webhook.html")]
struct WebhookPage {
    c: Console,
    webhook: Webhook,
    backlog: u64,
    page: Page<Delivery>,
}

pub async fn show(
    c: Console,
    PagePath((app, id)): PagePath<(AppId, WebhookId)>,
    PageQuery(filter): PageQuery<DeliveryFilter>,
) -> ConsoleResult {
    let conn = &mut c.hub.db.read();
    let webhook = webhooks::require(conn, &c.to()?, &app, id).await?;
    let page = deliveries::list(conn, &webhook, &filter, &c.paging()).await?;
    Ok(render(&WebhookPage { backlog: deliveries::backlog(conn, &webhook).await?, c, webhook, page }))
}

pub async fn act(c: Console, PagePath((app, id)): PagePath<(AppId, WebhookId)>) -> ConsoleResult {
    let authority = c.to()?;
    match c.action() {
        "test" => {
            deliveries::test(&c.hub.db, &authority, &app, id).await?;
            c.redirect(c.uri.path(), "A test is on its way. Its result shows below.", None)
        }
        "replay" => {
            let count = deliveries::replay(&c.hub.db, &authority, &app, id, c.form.number("number")?).await?;
            c.done(format!("{} will be sent again.", show::counted(count, "event")))
        }
        "delete" => {
            webhooks::delete(&c.hub, &authority, &app, id).await?;
            c.redirect(&format!("/console/apps/{app}/webhooks"), "The webhook is deleted.", None)
        }
        _ => Err(c.unknown_action().into()),
    }
}
