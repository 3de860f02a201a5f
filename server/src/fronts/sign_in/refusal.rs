//! How a sign-in that fails is recorded, and how the person and the app learn of it.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use fieldpass_protocol::address::is_loopback;
use fieldpass_protocol::ids::{DeviceId, OrgId, UserId};
use serde_json::Value;
use url::Url;

use super::flow::{Flow, Prompt, ReturnAddress};
use crate::access::apps::App;
use crate::access::gate::Denial;
use crate::base::db::{DbResult, Tx};
use crate::fronts::hub::Hub;
use crate::fronts::portal::access;
use crate::fronts::web::html::{ErrorPage, PageResult, redirect};
use crate::platform::audit::{self, Actor, Event};
use crate::platform::origin::Origin;

pub struct SignInRefusal {
    /// OAuth's.
    pub error: &'static str,
    /// The hub's own.
    pub code: &'static str,
    pub message: String,
}

impl SignInRefusal {
    pub fn new(code: &'static str, message: impl Into<String>) -> Self {
        Self { error: "access_denied", code, message: message.into() }
    }

    /// A native app is waiting for its redirect and shows the sentence itself. A web app's OIDC library
    /// would hide it, so there the hub shows it and offers the ways on.
    pub async fn deliver(self, hub: &Hub, flow: &Flow) -> PageResult {
        let mut links = Vec::new();
        if let Some((errand, app)) = flow.for_an_app().zip(flow.app(&mut hub.db.read()).await?) {
            let is_native = app.on_devices() || (!app.confidential && is_loopback(&errand.back.to));
            if is_native || flow.prompt == Prompt::Never {
                return Ok(self.send_back(hub, flow, &errand.back));
            }
            if self.code == Denial::NoGrant.as_str() && !app.is_console() {
                links.push(("Ask for access".into(), access::address(hub, Some(&app.id))));
            }
            links.push((format!("Back to {}", app.name), self.address(hub, &errand.back)));
        }
        let (label, prompt) = match self.code == Denial::MfaRequired.as_str() || flow.prompt == Prompt::Login
        {
            true => ("Sign in again", Prompt::Login),
            false => ("Try again, or use another account", Prompt::SelectAccount),
        };
        let again = Flow { prompt, hint: None, provider: None, ..flow.clone() };
        links.push((label.into(), again.address(hub)));
        let page = ErrorPage { links, ..ErrorPage::new(StatusCode::FORBIDDEN, self.code, self.message) };
        Ok(flow.end_in_browser(hub, page.into_response()))
    }

    pub fn send_back(&self, hub: &Hub, flow: &Flow, back: &ReturnAddress) -> Response {
        flow.end_in_browser(hub, redirect(&self.address(hub, back)))
    }

    fn address(&self, hub: &Hub, back: &ReturnAddress) -> Url {
        back.with(
            hub,
            &[("error", self.error), ("error_code", self.code), ("error_description", &self.message)],
        )
    }
}

pub async fn record(
    hub: &Hub,
    tx: &mut Tx,
    app: Option<&App>,
    (org, user): (Option<OrgId>, Option<UserId>),
    device: Option<DeviceId>,
    origin: Origin,
    details: Value,
) -> DbResult<()> {
    let org = match org.or(app.and_then(|app| app.org_id)) {
        Some(org) => Some(org),
        None => audit::first_org(tx).await?,
    };
    let Some(org) = org else { return Ok(()) };
    let actor = Actor { org, user, origin, now: hub.now() };
    let entry = actor.did(Event::LoginDenied).user(actor.user).device(device).details(details);
    app.into_iter().fold(entry, |entry, app| entry.app(&app.id)).record(tx).await
}
