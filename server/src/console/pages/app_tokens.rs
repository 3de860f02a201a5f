//! An app's secret and tokens, and the tokens that read the audit feed.

use super::Shown;
use crate::web::html::render;
use askama::Template;
use std::collections::BTreeSet;

use crate::access::authority::{AppAuthority, It};
use crate::access::roles::HubRole;
use crate::apps::api_tokens::{self, Filter, NewApiToken};
use crate::apps::service_tokens::{self, ServiceToken};
use crate::apps::{self, App, manage};
use crate::console::{Console, show};
use crate::web::extract::Path;
use crate::web::paging::{Page, Paging};
use crate::web::problem::Outcome;
use fieldpass_protocol::ids::{AppId, Permission};
use fieldpass_protocol::time::DAY;

const REASON: &str = "withdrawn in the console";

pub struct ApiTokens {
    pub page: Page<api_tokens::Shown>,
    pub abilities: BTreeSet<Permission>,
}

impl ApiTokens {
    async fn of(c: &Console, app: &App) -> Outcome<Self> {
        let filter = Filter { app: Some(app.id.clone()), ends_before: None };
        let page = api_tokens::list(&mut c.hub.db.read(), &c.to()?, &filter, &c.paging()).await?;
        let may_issue = !app.is_console() || c.admin.has(HubRole::Owner);
        Ok(Self { page, abilities: app.roles.values().flatten().filter(|_| may_issue).cloned().collect() })
    }
}

#[derive(Template)]
#[template(path = "console/app_tokens.html")]
struct OfApp {
    c: Console,
    app: App,
    service: Vec<ServiceToken>,
    api: ApiTokens,
}

pub async fn show(c: Console, Path(id): Path<AppId>) -> Shown {
    let (conn, authority) = (&mut c.hub.db.read(), c.to()?);
    let app = manage::owned(conn, &authority, &id).await?;
    let mut service = service_tokens::list(conn, &authority, &id, &Paging::new(None, 1000)).await?.items;
    service.retain(|token| token.revoked_at.is_none());
    Ok(render(&OfApp { api: ApiTokens::of(&c, &app).await?, c, app, service }))
}

#[derive(Template)]
#[template(path = "console/audit_feed.html")]
struct Feed {
    c: Console,
    api: ApiTokens,
}

pub async fn for_the_feed(c: Console) -> Shown {
    c.to::<It>()?;
    let console = apps::load(&mut c.hub.db.read(), &apps::console_id()).await?;
    Ok(render(&Feed { api: ApiTokens::of(&c, &console).await?, c }))
}

pub async fn act_for_the_feed(c: Console) -> Shown {
    act(c, Path(apps::console_id())).await
}

pub async fn act(c: Console, Path(app): Path<AppId>) -> Shown {
    let (hub, authority, form, here) = (&c.hub, c.to::<AppAuthority>()?, &c.form, c.uri.path());
    match c.action() {
        "secret" => c.go(
            here,
            "This is the new client secret. The old one no longer works.",
            Some(manage::replace_secret(hub, &authority, &app).await?),
        ),
        "service" => c.go(
            here,
            "This is the new service token.",
            Some(service_tokens::issue(hub, &authority, &app).await?.token),
        ),
        "api" => {
            let expires_at = authority.now + DAY.saturating_mul(form.number("days")?.unwrap_or(0));
            let new =
                NewApiToken { name: form.need("name")?, app, abilities: form.all("abilities")?, expires_at };
            c.go(here, "This is the new API token.", api_tokens::issue(hub, &authority, new).await?.token)
        }
        "withdraw-service" => {
            service_tokens::withdraw(hub, &authority, &app, form.need("id")?, REASON).await?;
            c.done("The service token no longer works.")
        }
        "withdraw-api" => {
            let token = api_tokens::withdraw(hub, &authority, form.need("id")?, REASON).await?;
            c.done(format!("{} no longer works.", token.stored.name))
        }
        _ => Err(c.unknown_action()),
    }
}
