//! The steps after the provider has said who the person is: the gate, the terms and the code.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use fieldpass_protocol::address::is_loopback;
use fieldpass_protocol::ids::{DeviceId, ProviderId, UserId};
use fieldpass_protocol::time::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::flow::{Flow, Step};
use crate::access::gate::{self, Applicant, Denial, Purpose};
use crate::apps::{self, App};
use crate::audit::{Actor, Event};
use crate::db::{DbResult, Tx};
use crate::hub::Hub;
use crate::oauth::codes::{self, Approval};
use crate::people::{self, User, identity};
use crate::providers::{Identity, Provider};
use crate::terms::{self, Document, Version};
use crate::web::html::{ErrorPage, PageForm, PageResult, redirect, render};
use crate::web::origin::Origin;
use crate::{devices, orgs};

#[derive(Serialize, Deserialize)]
struct Identified {
    flow: Flow,
    provider: ProviderId,
    /// `None` for an address that nobody registered.
    user: Option<UserId>,
    /// For the audit log.
    email: Option<String>,
    authenticated_at: Timestamp,
    /// The terms on the page that holds this ticket.
    shown: Vec<Version>,
}

impl Step for Identified {
    const NAME: &'static str = "identified";

    fn flow(&self) -> &Flow {
        &self.flow
    }
}

#[derive(Template)]
#[template(path = "terms.html")]
struct TermsPage<'a> {
    app: &'a App,
    user: &'a User,
    documents: Vec<Document>,
    ticket: String,
}

#[derive(Template)]
#[template(path = "confirm.html")]
struct ConfirmPage<'a> {
    user: &'a User,
    ticket: String,
}

pub async fn arrive(
    hub: &Hub,
    flow: Flow,
    provider: &Provider,
    identity: &Identity,
    origin: Origin,
) -> PageResult {
    let mut tx = hub.db.begin().await?;
    let app = apps::load(&mut tx, &flow.app).await?;
    let resolved = identity::resolve(&mut tx, &app, &provider.id, identity, &origin, hub.now()).await?;
    let email = identity.shown_email.as_ref().map(ToString::to_string);
    let user = match resolved {
        Ok(user) => user.map(|user| user.id),
        Err(denial) => {
            let details = json!({ "code": denial, "provider": provider.id, "email": email, "subject": identity.subject });
            record_denial(hub, &mut tx, &app, None, None, origin, details).await?;
            tx.commit().await?;
            let message =
                format!("{} Give them this account id: {}", denial.sentence(&app), identity.subject);
            return refuse(hub, &flow, denial.as_str(), message).await;
        }
    };
    let step = Identified {
        flow,
        provider: provider.id.clone(),
        user,
        email,
        authenticated_at: hub.now(),
        shown: Vec::new(),
    };
    advance(hub, tx, step, origin, false).await
}

#[derive(Deserialize)]
pub struct Answer {
    ticket: String,
    decline: Option<String>,
}

pub async fn accept_terms(
    State(hub): State<Arc<Hub>>,
    origin: Origin,
    headers: HeaderMap,
    PageForm(answer): PageForm<Answer>,
) -> PageResult {
    let step = Identified::from_browser(&hub, &answer.ticket, &headers)?;
    if answer.decline.is_some() {
        return Ok(declined(&hub, &step.flow, "terms_declined", "The terms were not accepted."));
    }
    let mut tx = hub.db.begin().await?;
    if let Some(user) = step.person(&mut tx).await? {
        let actor = Actor { org: user.org_id, user: Some(user.id), origin: origin.clone(), now: hub.now() };
        terms::accept(&mut tx, &actor, &step.shown).await?;
    }
    advance(&hub, tx, step, origin, false).await
}

pub async fn confirm(
    State(hub): State<Arc<Hub>>,
    origin: Origin,
    headers: HeaderMap,
    PageForm(answer): PageForm<Answer>,
) -> PageResult {
    let step = Identified::from_browser(&hub, &answer.ticket, &headers)?;
    if answer.decline.is_some() {
        return Ok(declined(&hub, &step.flow, "cancelled", "The sign-in was cancelled."));
    }
    advance(&hub, hub.db.begin().await?, step, origin, true).await
}

impl Identified {
    async fn person(&self, tx: &mut Tx) -> DbResult<Option<User>> {
        match self.user {
            Some(id) => people::find(tx, id).await,
            None => Ok(None),
        }
    }
}

/// Runs the gate afresh at every step, since access can change while someone reads a page.
async fn advance(
    hub: &Hub,
    mut tx: Tx,
    mut step: Identified,
    origin: Origin,
    is_confirmed: bool,
) -> PageResult {
    let app = apps::load(&mut tx, &step.flow.app).await?;
    let user = step.person(&mut tx).await?;
    let device = devices::for_sign_in(&mut tx, &app, step.flow.request.jkt).await?;
    let applicant =
        Applicant { app: &app, user: user.clone(), provider: &step.provider, device: device.as_ref() };
    let response = match (gate::decide(hub, &mut tx, applicant, Purpose::NewToken).await?, &user) {
        (Err(Denial::TermsRequired), Some(user)) => {
            step.shown = terms::outstanding(&mut tx, user, hub.now()).await?;
            let mut documents = Vec::new();
            for version in &step.shown {
                documents.push(terms::document(&mut tx, user.org_id, *version).await?);
            }
            render(&TermsPage { app: &app, user, documents, ticket: step.ticket(hub) })
        }
        (Err(denial), _) => {
            let device = device.filter(|device| Some(device.org_id) == app.org_id).map(|device| device.id);
            let details = json!({ "code": denial, "provider": step.provider, "email": step.email });
            record_denial(hub, &mut tx, &app, user.as_ref(), device, origin, details).await?;
            tx.commit().await?;
            return refuse(hub, &step.flow, denial.as_str(), denial.sentence(&app)).await;
        }
        // Any program on the computer can listen on loopback, and this code opens the admin routes.
        (Ok(access), _) if app.is_console() && is_loopback(&step.flow.back.to) && !is_confirmed => {
            render(&ConfirmPage { user: &access.user, ticket: step.ticket(hub) })
        }
        (Ok(access), _) => {
            let Identified { flow, provider, authenticated_at, .. } = step;
            let approval = Approval {
                app: app.id,
                user: access.user.id,
                provider,
                authenticated_at,
                request: flow.request.clone(),
            };
            let code = codes::issue(&mut tx, &flow.id, approval, hub.now()).await?.ok_or_else(|| {
                ErrorPage::bad_request(
                    "sign_in_finished",
                    "This sign-in has already finished. Go back to the app.",
                )
            })?;
            flow.end_in_browser(hub, redirect(&flow.back.with(hub, &[("code", code.expose())])))
        }
    };
    tx.commit().await?;
    Ok(response)
}

/// The provider answered, but not in a way that proves anything.
pub async fn reject_provider(
    hub: &Hub,
    flow: &Flow,
    provider: &Provider,
    cause: &str,
    origin: Origin,
) -> PageResult {
    const CODE: &str = "provider_rejected";
    let cause: String = cause.chars().take(300).collect();
    let mut tx = hub.db.begin().await?;
    let app = apps::load(&mut tx, &flow.app).await?;
    record_denial(
        hub,
        &mut tx,
        &app,
        None,
        None,
        origin,
        json!({ "code": CODE, "provider": provider.id, "cause": cause }),
    )
    .await?;
    tx.commit().await?;
    let message = format!(
        "The hub could not accept the answer from {}: {cause}. Try again, or ask IT.",
        provider.settings.name
    );
    refuse(hub, flow, CODE, message).await
}

async fn record_denial(
    hub: &Hub,
    tx: &mut Tx,
    app: &App,
    user: Option<&User>,
    device: Option<DeviceId>,
    origin: Origin,
    details: serde_json::Value,
) -> DbResult<()> {
    let org = match user.map(|user| user.org_id).or(app.org_id) {
        Some(org) => Some(org),
        None => orgs::first(tx).await?,
    };
    let Some(org) = org else { return Ok(()) };
    let actor = Actor { org, user: user.map(|user| user.id), origin, now: hub.now() };
    actor
        .did(Event::LoginDenied)
        .user(actor.user)
        .app(&app.id)
        .device(device)
        .details(details)
        .record(tx)
        .await
}

/// A native app is waiting for its redirect and shows the sentence itself. A web app's OIDC library
/// would hide it, so there the hub shows it and offers the way back.
pub async fn refuse(hub: &Hub, flow: &Flow, code: &str, message: String) -> PageResult {
    let app = apps::load(&mut hub.db.read(), &flow.app).await?;
    if app.on_devices() || (!app.confidential && is_loopback(&flow.back.to)) {
        return Ok(declined(hub, flow, code, &message));
    }
    let back = Some((app.name.to_string(), denial_url(hub, flow, code, &message).into()));
    let page = ErrorPage { status: StatusCode::FORBIDDEN, code: code.into(), message, back };
    Ok(flow.end_in_browser(hub, page.into_response()))
}

fn declined(hub: &Hub, flow: &Flow, code: &str, message: &str) -> axum::response::Response {
    flow.end_in_browser(hub, redirect(&denial_url(hub, flow, code, message)))
}

fn denial_url(hub: &Hub, flow: &Flow, code: &str, message: &str) -> url::Url {
    flow.back.with(hub, &[("error", "access_denied"), ("error_code", code), ("error_description", message)])
}
