//! An app's secret and tokens, and the tokens for the hub's own API.

use std::collections::BTreeSet;

use askama::Template;
use fieldpass_protocol::ids::{AppId, Permission};
use fieldpass_protocol::time::DAY;

use crate::access::app_settings;
use crate::access::apps::{self, App};
use crate::access::tokens::api_tokens::{self, Agreement, ApiTokenFilter, RATES, Stage};
use crate::access::tokens::service_tokens::{self, ListedServiceToken};
use crate::directory::tier::Tier;
use crate::fronts::console::context::{Console, Flash};
use crate::fronts::console::form::fault;
use crate::fronts::console::refusal::{ConsoleResult, PagePath};
use crate::fronts::console::show;
use crate::fronts::web::html::render;
use crate::platform::authority::PossibleReader;
use crate::platform::error::OpResult;
use crate::platform::hub_roles;
use crate::platform::paging::{Page, Paging};
use crate::workflows::api_tokens::issuing::{self, NewApiToken};
use crate::workflows::api_tokens::revoking;

const REASON: &str = "withdrawn in the console";

pub struct ApiTokens {
    pub page: Page<api_tokens::ApiTokenView>,
    pub abilities: Vec<(Permission, Tier)>,
}

impl ApiTokens {
    async fn of(c: &Console, app: &App) -> OpResult<Self> {
        let filter = ApiTokenFilter { app: Some(app.id.clone()), ends_before: None };
        let page = api_tokens::list(&c.hub.access, &c.admin, &filter, &c.paging()).await?;
        let may_ask_for = |ability: &&Permission| {
            !issuing::is_reserved(ability)
                && (c.admin.runs(&app.id) || ability.as_str() == hub_roles::READ_RECORDS)
        };
        let all: BTreeSet<&Permission> = app.roles.values().flatten().filter(may_ask_for).collect();
        Ok(Self {
            page,
            abilities: all.into_iter().map(|ability| (ability.clone(), app.tier_of([ability]))).collect(),
        })
    }
}

#[derive(Template)]
#[template(path = "console/app_tokens.html")]
struct AppTokensPage {
    c: Console,
    app: App,
    service: Vec<ListedServiceToken>,
    api: ApiTokens,
}

pub async fn show(c: Console, PagePath(id): PagePath<AppId>) -> ConsoleResult {
    let authority = c.to()?;
    let app = apps::owned(&mut c.hub.db.read(), &authority, &id).await?;
    let mut service =
        service_tokens::list(&c.hub.access, &authority, &id, &Paging::new(None, 1000)).await?.items;
    service.retain(|listed| listed.token.revoked_at.is_none());
    Ok(render(&AppTokensPage { api: ApiTokens::of(&c, &app).await?, c, app, service }))
}

#[derive(Template)]
#[template(path = "console/hub_api.html")]
struct HubTokensPage {
    c: Console,
    api: ApiTokens,
}

pub async fn for_the_hub(c: Console) -> ConsoleResult {
    c.to::<PossibleReader>()?;
    let console = apps::load(&mut c.hub.db.read(), &hub_roles::console_id()).await?;
    Ok(render(&HubTokensPage { api: ApiTokens::of(&c, &console).await?, c }))
}

pub async fn act_for_the_hub(c: Console) -> ConsoleResult {
    act(c, PagePath(hub_roles::console_id())).await
}

fn report_token(c: &Console, view: api_tokens::ApiTokenView) -> ConsoleResult {
    let message = match view.stored.stage {
        Stage::Issued => "This is the new API token.",
        Stage::AwaitingAgreement => {
            "The token waits for its data-sharing agreement. Record that here once it is signed."
        }
        Stage::AwaitingApproval => {
            "The token needs approval, and has been sent for it. Its owner collects it here afterwards."
        }
        _ => "The token is approved. Its owner can collect it here.",
    };
    c.flash(
        c.uri.path(),
        Flash { message: message.into(), secret: view.token, env: view.env, ..Flash::default() },
    )
}

pub async fn act(c: Console, PagePath(app): PagePath<AppId>) -> ConsoleResult {
    let hub = &c.hub;
    let authority = c.to::<PossibleReader>()?;
    let form = &c.form;
    let here = c.uri.path();
    match c.action() {
        "secret" => c.redirect(
            here,
            "This is the new client secret. The old one no longer works.",
            Some(app_settings::replace_secret(hub, &c.to()?, &app).await?),
        ),
        "service" => {
            let issued = service_tokens::issue(&hub.access, &c.to()?, &app).await?;
            c.flash(
                here,
                Flash {
                    message: "This is the new service token.".into(),
                    secret: Some(issued.token),
                    env: Some(issued.env),
                    ..Flash::default()
                },
            )
        }
        "api" => {
            let new = NewApiToken {
                name: form.required("name")?,
                app,
                abilities: form.all("abilities")?,
                expires_at: authority.now + DAY.saturating_mul(form.number("days")?.unwrap_or(0)),
                rate_tier: form.number("rate")?,
                external: form.is_on("external"),
                agreement: None,
                purpose: form.optional("purpose")?,
            };
            report_token(&c, issuing::issue(&hub.access, &authority, new).await?)
        }
        action if action.starts_with("agreement-") => {
            let signed_at = form.date("signed")?.ok_or_else(|| fault("signed", "fill this in"))?;
            let agreement = Agreement {
                party: form.required("party")?,
                reference: form.required("reference")?,
                signed_at,
            };
            report_token(
                &c,
                issuing::record_agreement(hub, &authority, form.required("id")?, agreement).await?,
            )
        }
        "collect" => report_token(&c, issuing::collect(&hub.access, &authority, form.required("id")?).await?),
        "resume" => c.done(format!(
            "{} works again.",
            issuing::resume(&hub.db, &authority, form.required("id")?).await?.stored.name
        )),
        "withdraw-service" => {
            service_tokens::withdraw(hub, &c.to()?, &app, form.required("id")?, REASON).await?;
            c.done("The service token no longer works.")
        }
        "withdraw-api" => {
            let token = revoking::withdraw(hub, &authority, form.required("id")?, REASON).await?;
            c.done(format!("{} no longer works.", token.stored.name))
        }
        _ => Err(c.unknown_action().into()),
    }
}
