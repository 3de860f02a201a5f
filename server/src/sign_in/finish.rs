//! The steps once it is known who the person is: the gate, the terms and the code.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::{IntoResponse, Response};
use fieldpass_protocol::address::is_loopback;
use fieldpass_protocol::ids::{DeviceId, ProviderId, UserId};
use fieldpass_protocol::time::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::flow::{Errand, Flow, Step, name_of};
use super::refusal::{self, Refusal};
use crate::access::gate::{self, Applicant, Denial, Purpose};
use crate::apps::{self, App};
use crate::audit::{Actor, Event};
use crate::db::{DbResult, Tx};
use crate::hub::Hub;
use crate::oauth::codes::{self, Approval};
use crate::people::{self, User, identity};
use crate::providers::{Identity, Provider};
use crate::sso::{self, HubSignIn, HubSignInId};
use crate::terms::{self, Document, Version};
use crate::web::html::{ErrorPage, PageForm, PageResult, redirect, render};
use crate::web::origin::Origin;
use crate::{console, devices, portal};

#[derive(Serialize, Deserialize)]
struct Identified {
    flow: Flow,
    provider: ProviderId,
    identity: Identity,
    signed_in_at: Timestamp,
    hub_sign_in: Option<HubSignInId>,
    /// `None` for an address that nobody registered.
    user: Option<UserId>,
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
    name: &'a str,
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

/// From the provider. Unless it is for a device, this signs the browser in to the hub.
pub async fn arrive(
    hub: &Hub,
    flow: Flow,
    provider: &Provider,
    identity: Identity,
    origin: Origin,
    headers: &HeaderMap,
) -> PageResult {
    let mut step = Identified::new(flow, provider.id.clone(), identity, hub.now(), None);
    let mut tx = hub.db.begin().await?;
    let app = step.flow.app(&mut tx).await?;
    let user = match step.resolve(hub, &mut tx, app.as_ref(), &origin).await? {
        Ok(user) => user,
        Err(denial) => return step.deny(hub, tx, origin, denial, None).await,
    };
    if app.is_some_and(|app| app.on_devices()) || gate::person(user, &step.provider).is_err() {
        return step.advance(hub, tx, origin, false).await;
    }
    let (id, secret) = sso::establish(hub, &mut tx, headers, &origin, &step.provider, &step.identity).await?;
    step.hub_sign_in = Some(id);
    Ok(sso::cookie(hub).set(step.advance(hub, tx, origin, false).await?, secret.expose(), None))
}

/// From the browser's hub sign-in.
pub async fn resume(hub: &Hub, flow: Flow, browser: HubSignIn, origin: Origin) -> PageResult {
    let mut tx = hub.db.begin().await?;
    browser.touch(&mut tx, hub.now()).await?;
    let HubSignIn { id, provider_id, identity, signed_in_at, .. } = browser;
    let mut step = Identified::new(flow, provider_id, identity.0, signed_in_at, Some(id));
    let app = step.flow.app(&mut tx).await?;
    match step.resolve(hub, &mut tx, app.as_ref(), &origin).await? {
        Ok(_) => step.advance(hub, tx, origin, false).await,
        Err(denial) => step.deny(hub, tx, origin, denial, None).await,
    }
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
        return Ok(step.decline(&hub, Refusal::new("terms_declined", "The terms were not accepted.")));
    }
    let mut tx = hub.db.begin().await?;
    if let Some(user) = step.person(&mut tx).await? {
        let actor = Actor { org: user.org_id, user: Some(user.id), origin: origin.clone(), now: hub.now() };
        terms::accept(&mut tx, &actor, &step.shown).await?;
    }
    step.advance(&hub, tx, origin, false).await
}

pub async fn confirm(
    State(hub): State<Arc<Hub>>,
    origin: Origin,
    headers: HeaderMap,
    PageForm(answer): PageForm<Answer>,
) -> PageResult {
    let step = Identified::from_browser(&hub, &answer.ticket, &headers)?;
    if answer.decline.is_some() {
        return Ok(step.decline(&hub, Refusal::new("cancelled", "The sign-in was cancelled.")));
    }
    step.advance(&hub, hub.db.begin().await?, origin, true).await
}

impl Identified {
    fn new(
        flow: Flow,
        provider: ProviderId,
        identity: Identity,
        signed_in_at: Timestamp,
        hub_sign_in: Option<HubSignInId>,
    ) -> Self {
        Self { flow, provider, identity, signed_in_at, hub_sign_in, user: None, shown: Vec::new() }
    }

    async fn resolve(
        &mut self,
        hub: &Hub,
        tx: &mut Tx,
        app: Option<&App>,
        origin: &Origin,
    ) -> DbResult<Result<Option<User>, Denial>> {
        let resolved = identity::resolve(tx, app, &self.provider, &self.identity, origin, hub.now()).await?;
        self.user = resolved.as_ref().ok().and_then(|user| Some(user.as_ref()?.id));
        Ok(resolved)
    }

    async fn person(&self, tx: &mut Tx) -> DbResult<Option<User>> {
        match self.user {
            Some(id) => people::find(tx, id).await,
            None => Ok(None),
        }
    }

    /// Runs the gate afresh at every step, since access can change while someone reads a page.
    async fn advance(mut self, hub: &Hub, mut tx: Tx, origin: Origin, is_confirmed: bool) -> PageResult {
        let user = self.person(&mut tx).await?;
        let Some(errand) = self.flow.errand.clone() else {
            return self.enter_portal(hub, tx, origin, user).await;
        };
        let app = apps::load(&mut tx, &errand.app).await?;
        let device = devices::for_sign_in(&mut tx, &app, errand.request.jkt).await?;
        let has_mfa = self.identity.assurance.has_mfa();
        let applicant = Applicant {
            app: &app,
            user: user.clone(),
            provider: &self.provider,
            has_mfa,
            device: device.as_ref(),
        };
        let response = match (gate::decide(hub, &mut tx, applicant, Purpose::NewToken).await?, &user) {
            _ if errand.expected.is_some_and(|expected| Some(expected) != self.user) => {
                let refusal = Refusal::new(
                    "another_person",
                    "Someone other than the person in id_token_hint signed in.",
                );
                self.decline(hub, Refusal { error: "login_required", ..refusal })
            }
            (Err(Denial::TermsRequired), Some(user)) => {
                self.shown = terms::outstanding(&mut tx, user, &app, hub.now()).await?;
                let mut documents = Vec::new();
                for version in &self.shown {
                    documents.extend(terms::document(&mut tx, user.org_id, *version).await?);
                }
                let page = TermsPage { name: app.name.as_str(), user, documents, ticket: self.ticket(hub) };
                self.show(hub, &page, "The person has new terms to accept.")
            }
            (Err(denial), _) => {
                let device =
                    device.filter(|device| Some(device.org_id) == app.org_id).map(|device| device.id);
                return self.deny(hub, tx, origin, denial, device).await;
            }
            (Ok(access), _) if errand.is_for_pages => {
                let response = self.flow.end_in_browser(hub, redirect(&errand.back.to));
                console::session::open(
                    hub,
                    &mut tx,
                    &app,
                    &access.user,
                    &self.approval(errand, access.user.id),
                    origin,
                    response,
                )
                .await?
            }
            // Any program on the computer can listen on loopback, and this code opens the admin routes.
            (Ok(access), _) if app.is_console() && is_loopback(&errand.back.to) && !is_confirmed => self
                .show(
                    hub,
                    &ConfirmPage { user: &access.user, ticket: self.ticket(hub) },
                    "The person has to confirm this.",
                ),
            (Ok(access), _) => self.send_code(hub, &mut tx, errand, access.user.id).await?,
        };
        tx.commit().await?;
        Ok(response)
    }

    async fn enter_portal(self, hub: &Hub, mut tx: Tx, origin: Origin, user: Option<User>) -> PageResult {
        let lacks_mfa = gate::needs_mfa(hub, &self.provider, None) && !self.identity.assurance.has_mfa();
        let user = match gate::person(user, &self.provider) {
            Ok(_) if lacks_mfa => return self.deny(hub, tx, origin, Denial::MfaRequired, None).await,
            Ok(user) => user,
            Err(denial) => return self.deny(hub, tx, origin, denial, None).await,
        };
        let actor = Actor { org: user.org_id, user: Some(user.id), origin, now: hub.now() };
        people::note_sign_in(&mut tx, user.id, actor.now).await?;
        actor
            .did(Event::Login)
            .user(user.id)
            .details(json!({ "provider": self.provider }))
            .record(&mut tx)
            .await?;
        tx.commit().await?;
        Ok(self.flow.end_in_browser(
            hub,
            redirect(&self.flow.own_page.clone().unwrap_or_else(|| hub.issuer.url(portal::PAGE))),
        ))
    }

    fn approval(&self, errand: Errand, user: UserId) -> Approval {
        Approval {
            app: errand.app,
            user,
            provider: self.provider.clone(),
            hub_sign_in: self.hub_sign_in,
            assurance: self.identity.assurance.clone(),
            signed_in_at: self.signed_in_at,
            request: errand.request,
        }
    }

    async fn send_code(self, hub: &Hub, tx: &mut Tx, errand: Errand, user: UserId) -> PageResult {
        let (flow, back) = (&self.flow, errand.back.clone());
        let code =
            codes::issue(tx, &flow.id, self.approval(errand, user), hub.now()).await?.ok_or_else(|| {
                ErrorPage::bad_request(
                    "sign_in_finished",
                    "This sign-in has already finished. Go back to the app.",
                )
            })?;
        Ok(flow.end_in_browser(hub, redirect(&back.with(hub, &[("code", code.expose())]))))
    }

    fn show(&self, hub: &Hub, page: &impl Template, why: &str) -> Response {
        match self.flow.silent() {
            Some(back) => back.error(hub, "interaction_required", why),
            None => self.flow.tie_to_browser(hub, render(page)),
        }
    }

    /// The person knows why already, so only the app is told.
    fn decline(&self, hub: &Hub, refusal: Refusal) -> Response {
        match self.flow.for_an_app() {
            Some(errand) => refusal.send_back(hub, &self.flow, &errand.back),
            None => ErrorPage::bad_request(refusal.code, refusal.message).into_response(),
        }
    }

    async fn deny(
        self,
        hub: &Hub,
        mut tx: Tx,
        origin: Origin,
        denial: Denial,
        device: Option<DeviceId>,
    ) -> PageResult {
        let (app, user) = (self.flow.app(&mut tx).await?, self.person(&mut tx).await?);
        let Identity { subject, shown_email, .. } = &self.identity;
        let details =
            json!({ "code": denial, "provider": self.provider, "email": shown_email, "subject": subject });
        refusal::record(hub, &mut tx, app.as_ref(), user.as_ref(), device, origin, details).await?;
        tx.commit().await?;
        let mut message = denial.sentence(name_of(app.as_ref()));
        if matches!(denial, Denial::IdentityUnconfirmed | Denial::IdentityMismatch) {
            message = format!("{message} Give them this account id: {subject}");
        }
        Refusal::new(denial.as_str(), message).deliver(hub, &self.flow).await
    }
}
