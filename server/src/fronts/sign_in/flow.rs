//! A sign-in under way, and the cookie that ties it to one browser.

use std::str::FromStr;
use std::time::Duration;

use axum::http::HeaderMap;
use axum::response::Response;
use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::ids::{AppId, OrgId, ProviderId, UserId};
use fieldpass_protocol::random;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::{MINUTE, Timestamp};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::access::apps::{self, App};
use crate::access::assurance::Level;
use crate::base::db::{Conn, DbResult};
use crate::fronts::hub::Hub;
use crate::fronts::web::cookie::Cookie;
use crate::fronts::web::html::{ErrorPage, redirect};
use crate::sign_in::accounts::demand::AccountChange;
use crate::sign_in::codes::AuthorizationRequest;

/// Long enough to set up a second factor at the provider, or to read the terms.
pub const LIFETIME: Duration = MINUTE.saturating_mul(30);

#[derive(Clone, Serialize, Deserialize)]
pub struct Flow {
    pub id: String,
    /// `None` for a sign-in to the portal.
    #[serde(rename = "errand")]
    pub app_request: Option<AppRequest>,
    /// With no app request: the portal page to open, if not its first.
    pub own_page: Option<Url>,
    pub hint: Option<String>,
    /// The provider that the request named.
    pub provider: Option<ProviderId>,
    pub prompt: Prompt,
    /// The person must have proved who they are since then.
    pub authenticated_since: Option<Timestamp>,
    pub expires_at: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub org: Option<OrgChoice>,
    /// The organisation that the person has themselves chosen, on a page of the hub's that named it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub joins: Option<OrgId>,
    /// What the request's `acr_values` ask for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub level: Option<Level>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub task: Option<Task>,
}

/// The organisation to sign in to.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum OrgChoice {
    One(OrgId),
    /// Ask, even if the browser has chosen before.
    Choice,
}

impl FromStr for OrgChoice {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        match text {
            "choose" => Ok(Self::Choice),
            id => {
                id.parse().map(Self::One).map_err(|_| "org must be an organisation's id, or the word choose.")
            }
        }
    }
}

/// What a flow is for, other than getting in.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Task {
    SignUp,
    /// The identity that it proves is to be linked to this membership's account.
    Link(UserId),
    Change(AccountChange),
}

/// An app's request.
#[derive(Clone, Serialize, Deserialize)]
pub struct AppRequest {
    pub app: AppId,
    pub request: AuthorizationRequest,
    pub back: ReturnAddress,
    /// The only person whom the app will take.
    pub expected: Option<UserId>,
    /// The hub made this request itself, for the console's pages. The browser gets the console's cookie, and
    /// no code is issued.
    pub is_for_pages: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Prompt {
    IfNeeded,
    /// No page may be shown.
    Never,
    SelectAccount,
    Login,
}

/// The way back to the app, once its redirect is known to be registered.
#[derive(Clone, Serialize, Deserialize)]
pub struct ReturnAddress {
    pub to: Url,
    pub state: Option<String>,
    /// For a device that knows the hub only by a former address.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub former_issuer: Option<HubAddress>,
}

impl ReturnAddress {
    pub fn with(&self, hub: &Hub, parameters: &[(&str, &str)]) -> Url {
        let mut url = self.to.clone();
        url.query_pairs_mut()
            .extend_pairs(parameters)
            .extend_pairs(self.state.iter().map(|state| ("state", state)))
            .append_pair("iss", self.former_issuer.as_ref().unwrap_or(&hub.issuer).as_str());
        url
    }

    pub fn error(&self, hub: &Hub, error: &str, description: &str) -> Response {
        redirect(&self.with(hub, &[("error", error), ("error_description", description)]))
    }
}

/// One step of a flow, with what has been gathered so far. A ticket is sealed for one step, and no other
/// accepts it.
pub trait Step: Serialize + DeserializeOwned {
    const NAME: &'static str;

    fn flow(&self) -> &Flow;

    fn ticket(&self, hub: &Hub) -> String {
        hub.keys.master.ticket(Self::NAME, self)
    }

    fn from_ticket(hub: &Hub, ticket: &str) -> Result<Self, ErrorPage> {
        let step: Option<Self> = hub.keys.master.open_ticket(Self::NAME, ticket);
        let start_again = "Go back to the app and sign in again.";
        match step {
            None => Err(ErrorPage::bad_request(
                "invalid_state",
                format!("This is not a sign-in that the hub began. {start_again}"),
            )),
            Some(step) if hub.now() >= step.flow().expires_at => Err(ErrorPage::bad_request(
                "sign_in_expired",
                format!("This sign-in took more than 30 minutes. {start_again}"),
            )),
            Some(step) => Ok(step),
        }
    }

    /// For the steps after the provider's, which must come from the browser that went there.
    fn from_browser(hub: &Hub, ticket: &str, headers: &HeaderMap) -> Result<Self, ErrorPage> {
        let step = Self::from_ticket(hub, ticket)?;
        let flow = step.flow();
        if flow.cookie(hub).read(headers).is_some_and(|given| given.digest() == flow.secret(hub).digest()) {
            return Ok(step);
        }
        Err(ErrorPage::bad_request(
            "wrong_browser",
            "This sign-in has ended, began in another browser, or cookies are blocked. Go back to the app and sign in again.",
        ))
    }
}

impl Step for Flow {
    const NAME: &'static str = "choosing a provider";

    fn flow(&self) -> &Flow {
        self
    }
}

impl Flow {
    pub fn new(hub: &Hub, app_request: Option<AppRequest>) -> Self {
        Self {
            id: random::text::<12>(),
            app_request,
            own_page: None,
            hint: None,
            provider: None,
            prompt: Prompt::IfNeeded,
            authenticated_since: None,
            expires_at: hub.now() + LIFETIME,
            org: None,
            joins: None,
            level: None,
            task: None,
        }
    }

    /// A flow that leads to one of the hub's own pages, in one organisation if that is known.
    pub fn to_page(hub: &Hub, page: Url, org: Option<OrgId>) -> Self {
        Self { own_page: Some(page), org: org.map(OrgChoice::One), ..Self::new(hub, None) }
    }

    /// Goes straight to that provider, which must authenticate the person again.
    pub fn reauthenticate_at(self, provider: ProviderId) -> Self {
        Self { provider: Some(provider), prompt: Prompt::Login, ..self }
    }

    /// A link that restarts the flow, for someone else or for another provider.
    pub fn start_over(&self, hub: &Hub) -> Url {
        let org = self.org.filter(|_| self.for_an_app().is_some());
        Self { prompt: Prompt::Login, hint: None, provider: None, org, joins: None, ..self.clone() }
            .address(hub)
    }

    pub fn named_org(&self) -> Option<OrgId> {
        match self.org {
            Some(OrgChoice::One(org)) => Some(org),
            _ => None,
        }
    }

    pub async fn app(&self, conn: &mut Conn) -> DbResult<Option<App>> {
        match &self.app_request {
            Some(app_request) => apps::load(conn, &app_request.app).await.map(Some),
            None => Ok(None),
        }
    }

    /// `None` where the hub itself is what the person is signing in to.
    pub fn for_an_app(&self) -> Option<&AppRequest> {
        self.app_request.as_ref().filter(|app_request| !app_request.is_for_pages)
    }

    /// The app's return address, if it has asked that no page be shown (`prompt=none`).
    pub fn silent(&self) -> Option<&ReturnAddress> {
        self.app_request
            .as_ref()
            .filter(|_| self.prompt == Prompt::Never)
            .map(|app_request| &app_request.back)
    }

    /// A link that continues this flow, on the host that has the hub's cookies.
    pub fn address(&self, hub: &Hub) -> Url {
        let mut url = hub.issuer.url(super::CONTINUE);
        url.query_pairs_mut().append_pair("ticket", &self.ticket(hub));
        url
    }

    /// One cookie for each flow, so that two tabs do not disturb each other. It names nobody.
    fn cookie(&self, hub: &Hub) -> Cookie {
        Cookie::named(hub, &format!("flow-{}", self.id))
    }

    fn secret(&self, hub: &Hub) -> Secret {
        hub.keys.master.derived_secret(&format!("flow {}", self.id)).into()
    }

    pub fn tie_to_browser(&self, hub: &Hub, response: Response) -> Response {
        self.cookie(hub).set(response, self.secret(hub).expose(), Some(LIFETIME))
    }

    pub fn end_in_browser(&self, hub: &Hub, response: Response) -> Response {
        self.cookie(hub).clear(response)
    }
}

/// What the person is signing in to.
pub fn name_of(app: Option<&App>) -> &str {
    app.map_or("Fieldpass", |app| app.name.as_str())
}
