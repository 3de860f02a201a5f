//! A sign-in under way, and the cookie that ties it to one browser.

use std::time::Duration;

use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::Response;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::AppId;
use fieldpass_protocol::time::{MINUTE, Timestamp};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::hub::Hub;
use crate::oauth::codes::Request;
use crate::web::html::{ErrorPage, redirect};

/// Long enough to set up a second factor at the provider, or to read the terms.
pub const LIFETIME: Duration = MINUTE.saturating_mul(30);

#[derive(Serialize, Deserialize)]
pub struct Flow {
    pub id: String,
    pub app: AppId,
    pub request: Request,
    pub back: Back,
    pub hint: Option<String>,
    pub ask_again: bool,
    pub expires_at: Timestamp,
}

/// The way back to the app, once its redirect is known to be registered.
#[derive(Serialize, Deserialize)]
pub struct Back {
    pub to: Url,
    pub state: Option<String>,
}

impl Back {
    pub fn with(&self, hub: &Hub, parameters: &[(&str, &str)]) -> Url {
        let mut url = self.to.clone();
        url.query_pairs_mut()
            .extend_pairs(parameters)
            .extend_pairs(self.state.iter().map(|state| ("state", state)))
            .append_pair("iss", hub.issuer.as_str());
        url
    }

    pub fn error(&self, hub: &Hub, error: &str, description: &str) -> Response {
        redirect(&self.with(hub, &[("error", error), ("error_description", description)]))
    }
}

/// A flow with what it has gathered by one step. Each step's ticket is sealed for that step alone.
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
        let own = Digest::of(step.flow().cookie(hub).as_bytes());
        let cookies =
            headers.get_all(header::COOKIE).iter().flat_map(|line| line.as_bytes().split(|&b| b == b';'));
        if cookies.map(|cookie| Digest::of(cookie.trim_ascii())).any(|cookie| cookie == own) {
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
    /// One cookie for each flow, so that two tabs do not disturb each other. It names nobody.
    fn cookie(&self, hub: &Hub) -> String {
        let prefix = if hub.issuer.is_https() { "__Host-" } else { "" };
        format!(
            "{prefix}fieldpass-flow-{}={}",
            self.id,
            hub.keys.master.derived_secret(&format!("flow {}", self.id))
        )
    }

    pub fn tie_to_browser(&self, hub: &Hub, response: Response) -> Response {
        self.set_cookie(hub, response, LIFETIME)
    }

    pub fn end_in_browser(&self, hub: &Hub, response: Response) -> Response {
        self.set_cookie(hub, response, Duration::ZERO)
    }

    fn set_cookie(&self, hub: &Hub, mut response: Response, lasts: Duration) -> Response {
        let secure = if hub.issuer.is_https() { "; Secure" } else { "" };
        let cookie = format!(
            "{}; Path=/; Max-Age={}; HttpOnly; SameSite=Lax{secure}",
            self.cookie(hub),
            lasts.as_secs()
        );
        response
            .headers_mut()
            .extend(HeaderValue::try_from(cookie).map(|cookie| (header::SET_COOKIE, cookie)));
        response
    }
}
