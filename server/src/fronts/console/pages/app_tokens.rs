//! An app's secret and tokens, and the tokens for the hub's own API.

use std::collections::BTreeSet;

use askama::Template;
use fieldpass_protocol::ids::{AppId, Permission};
use fieldpass_protocol::time::DAY;

use super::Shown;
use crate::access::app_settings;
use crate::access::apps::{self, App, Tier};
use crate::access::tokens::api_tokens::{self, Agreement, Filter, RATES, Stage};
use crate::access::tokens::service_tokens::{self, Listed};
use crate::fronts::console::context::{Console, Flash};
use crate::fronts::console::form::fault;
use crate::fronts::console::show;
use crate::fronts::web::extract::Path;
use crate::fronts::web::html::render;
use crate::fronts::web::problem::Outcome;
use crate::platform::authority::{AppAuthority, It};
use crate::platform::paging::{Page, Paging};
use crate::workflows;
use crate::workflows::api_tokens::NewApiToken;

const REASON: &str = "withdrawn in the console";

pub struct ApiTokens {
    pub page: Page<api_tokens::Shown>,
    pub abilities: Vec<(Permission, Tier)>,
}

impl ApiTokens {
    async fn of(c: &Console, app: &App) -> Outcome<Self> {
        let filter = Filter { app: Some(app.id.clone()), ends_before: None };
        let page = api_tokens::list(&c.hub, &c.to()?, &filter, &c.paging()).await?;
        let all: BTreeSet<&Permission> = app
            .roles
            .values()
            .flatten()
            .filter(|ability| !workflows::api_tokens::is_reserved(ability))
            .collect();
        Ok(Self {
            page,
            abilities: all.into_iter().map(|ability| (ability.clone(), app.tier_of([ability]))).collect(),
        })
    }
}

#[derive(Template)]
#[template(path = "console/app_tokens.html")]
struct OfApp {
    c: Console,
    app: App,
    service: Vec<Listed>,
    api: ApiTokens,
}

pub async fn show(c: Console, Path(id): Path<AppId>) -> Shown {
    let authority = c.to()?;
    let app = app_settings::owned(&mut c.hub.db.read(), &authority, &id).await?;
    let mut service = service_tokens::list(&c.hub, &authority, &id, &Paging::new(None, 1000)).await?.items;
    service.retain(|listed| listed.token.revoked_at.is_none());
    Ok(render(&OfApp { api: ApiTokens::of(&c, &app).await?, c, app, service }))
}

#[derive(Template)]
#[template(path = "console/hub_api.html")]
struct OfHub {
    c: Console,
    api: ApiTokens,
}

pub async fn for_the_hub(c: Console) -> Shown {
    c.to::<It>()?;
    let console = apps::load(&mut c.hub.db.read(), &apps::console_id()).await?;
    Ok(render(&OfHub { api: ApiTokens::of(&c, &console).await?, c }))
}

pub async fn act_for_the_hub(c: Console) -> Shown {
    act(c, Path(apps::console_id())).await
}

fn tell_of(c: &Console, shown: api_tokens::Shown) -> Shown {
    let message = match shown.stored.stage {
        Stage::Issued => "This is the new API token.",
        Stage::AwaitingAgreement => {
            "The token waits for its data-sharing agreement. Record that here once it is signed."
        }
        Stage::AwaitingApproval => {
            "The token needs approval, and has been sent for it. Its owner collects it here afterwards."
        }
        _ => "The token is approved. Its owner can collect it here.",
    };
    c.flash(c.uri.path(), Flash { message: message.into(), secret: shown.token, env: shown.env })
}

pub async fn act(c: Console, Path(app): Path<AppId>) -> Shown {
    let (hub, authority, form, here) = (&c.hub, c.to::<AppAuthority>()?, &c.form, c.uri.path());
    match c.action() {
        "secret" => c.go(
            here,
            "This is the new client secret. The old one no longer works.",
            Some(app_settings::replace_secret(hub, &authority, &app).await?),
        ),
        "service" => {
            let issued = service_tokens::issue(hub, &authority, &app).await?;
            c.flash(
                here,
                Flash {
                    message: "This is the new service token.".into(),
                    secret: Some(issued.token),
                    env: Some(issued.env),
                },
            )
        }
        "api" => {
            let new = NewApiToken {
                name: form.need("name")?,
                app,
                abilities: form.all("abilities")?,
                expires_at: authority.now + DAY.saturating_mul(form.number("days")?.unwrap_or(0)),
                rate_tier: form.number("rate")?,
                external: form.is_on("external"),
                agreement: None,
                purpose: form.maybe("purpose")?,
            };
            tell_of(&c, workflows::api_tokens::issue(hub, &authority, new).await?)
        }
        action if action.starts_with("agreement-") => {
            let signed_at = form.date("signed")?.ok_or_else(|| fault("signed", "fill this in"))?;
            let agreement =
                Agreement { party: form.need("party")?, reference: form.need("reference")?, signed_at };
            tell_of(
                &c,
                workflows::api_tokens::record_agreement(hub, &authority, form.need("id")?, agreement).await?,
            )
        }
        "collect" => tell_of(&c, workflows::api_tokens::collect(hub, &authority, form.need("id")?).await?),
        "resume" => c.done(format!(
            "{} works again.",
            workflows::api_tokens::resume(hub, &authority, form.need("id")?).await?.stored.name
        )),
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
