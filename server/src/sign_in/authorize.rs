//! The authorization endpoint: checks an app's request and starts the flow.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::http::{HeaderMap, header};
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::random;
use serde::Deserialize;
use url::Url;

use super::flow::{Back, Flow, LIFETIME, Step};
use super::provider;
use crate::apps::{self, App};
use crate::hub::Hub;
use crate::oauth::codes::Request;
use crate::oauth::scope::Scopes;
use crate::providers::Provider;
use crate::web::html::{ErrorPage, PageForm, PageResult, redirect, render};

/// The flow rides in the provider's `state`, and providers limit the length of a URL.
const STATE_BYTES: usize = 1024;
const VALUE_BYTES: usize = 255;

#[derive(Deserialize)]
pub struct Parameters {
    client_id: Option<String>,
    redirect_uri: Option<String>,
    response_type: Option<String>,
    response_mode: Option<String>,
    scope: Option<String>,
    state: Option<String>,
    nonce: Option<String>,
    code_challenge: Option<String>,
    code_challenge_method: Option<String>,
    dpop_jkt: Option<String>,
    prompt: Option<String>,
    login_hint: Option<String>,
    provider: Option<String>,
    request: Option<String>,
    request_uri: Option<String>,
}

#[derive(Template)]
#[template(path = "picker.html")]
struct Picker<'a> {
    hub: &'a str,
    app: &'a App,
    providers: Vec<&'a Provider>,
    ticket: String,
}

pub async fn authorize(
    State(hub): State<Arc<Hub>>,
    headers: HeaderMap,
    PageForm(asked): PageForm<Parameters>,
) -> PageResult {
    let (app, back) = client_and_redirect(&hub, &asked).await?;
    let checked = check(&app, &asked).and_then(|request| Ok((request, providers(&hub, &app, &asked)?)));
    let (request, providers) = match checked {
        Ok(checked) => checked,
        Err((error, description)) => return Ok(back.error(&hub, error, &description)),
    };
    let flow = Flow {
        id: random::text::<12>(),
        // A shared phone's browser may still be signed in as the last operator.
        ask_again: app.on_devices() || prompts(&asked, "login"),
        app: app.id.clone(),
        request,
        back,
        hint: asked.login_hint,
        expires_at: hub.now() + LIFETIME,
    };
    match providers.as_slice() {
        [only] if is_public_host(&hub, &headers) => provider::send_to(&hub, only, flow).await,
        // The flow's cookie must be set on the host that the provider will send the browser back to.
        [only] => {
            let mut url = hub.issuer.url(&format!("/api/v1/auth/{}/redirect", only.id));
            url.query_pairs_mut().append_pair("ticket", &flow.ticket(&hub));
            Ok(redirect(&url))
        }
        _ => {
            Ok(render(&Picker { hub: hub.issuer.as_str(), app: &app, providers, ticket: flow.ticket(&hub) }))
        }
    }
}

/// Until both are known to be good, a fault gets a page and never a redirect (RFC 6749 section 4.1.2.1).
async fn client_and_redirect(hub: &Hub, asked: &Parameters) -> Result<(App, Back), ErrorPage> {
    let app = match asked.client_id.as_deref().and_then(|id| id.parse().ok()) {
        Some(id) => apps::find(&mut hub.db.read(), &id).await?,
        None => None,
    };
    let app = app.ok_or_else(|| {
        ErrorPage::bad_request("invalid_client", "The client_id names no app that is registered here.")
    })?;
    let to = asked
        .redirect_uri
        .as_deref()
        .filter(|redirect| app.accepts_redirect(redirect))
        .and_then(|to| Url::parse(to).ok());
    let to = to.ok_or_else(|| {
        ErrorPage::bad_request(
            "invalid_redirect_uri",
            format!("The redirect_uri is missing, or is not registered for {}.", app.name),
        )
    })?;
    if asked.state.as_ref().is_some_and(|state| state.len() > STATE_BYTES) {
        return Err(ErrorPage::bad_request(
            "invalid_request",
            format!("The state is longer than {STATE_BYTES} bytes."),
        ));
    }
    Ok((app, Back { to, state: asked.state.clone() }))
}

/// An OAuth error and its description.
type Fault = (&'static str, String);

fn invalid(description: impl Into<String>) -> Fault {
    ("invalid_request", description.into())
}

fn check(app: &App, asked: &Parameters) -> Result<Request, Fault> {
    match asked.response_type.as_deref() {
        Some("code") => {}
        Some(_) => return Err(("unsupported_response_type", "response_type must be code.".into())),
        None => return Err(invalid("response_type is missing.")),
    }
    if asked.request.is_some() {
        return Err(("request_not_supported", "Request objects are not supported.".into()));
    }
    if asked.request_uri.is_some() {
        return Err(("request_uri_not_supported", "Request objects are not supported.".into()));
    }
    if asked.response_mode.as_deref().is_some_and(|mode| mode != "query") {
        return Err(invalid("response_mode must be query."));
    }
    for (name, value) in [("nonce", &asked.nonce), ("login_hint", &asked.login_hint)] {
        if value.as_ref().is_some_and(|value| value.len() > VALUE_BYTES) {
            return Err(invalid(format!("{name} is longer than {VALUE_BYTES} bytes.")));
        }
    }
    let scopes = Scopes::known(asked.scope.as_deref().unwrap_or_default());
    let digest = |name: &str, value: &str| {
        Digest::parse(value).ok_or_else(|| invalid(format!("{name} must be a SHA-256 digest in base64url.")))
    };
    let challenge = match (&asked.code_challenge, asked.code_challenge_method.as_deref()) {
        (Some(challenge), Some("S256")) => Some(digest("code_challenge", challenge)?),
        // RFC 9700 section 2.1.1 lets a confidential OpenID client rely on its nonce.
        (None, None) if app.confidential && scopes.openid() && asked.nonce.is_some() => None,
        _ => return Err(invalid("PKCE is required: send code_challenge, with code_challenge_method S256.")),
    };
    let jkt = asked.dpop_jkt.as_deref().map(|jkt| digest("dpop_jkt", jkt)).transpose()?;
    if app.on_devices() && jkt.is_none() {
        return Err(invalid(
            "This app runs on enrolled devices: send the device key's thumbprint as dpop_jkt.",
        ));
    }
    if prompts(asked, "none") {
        return Err(("login_required", "The person has to sign in.".into()));
    }
    Ok(Request {
        redirect_uri: asked.redirect_uri.clone().unwrap_or_default(),
        scopes,
        nonce: asked.nonce.clone(),
        challenge,
        jkt,
    })
}

/// A named provider is followed even if the app does not allow it: that is for the gate to say and log.
fn providers<'a>(hub: &'a Hub, app: &App, asked: &Parameters) -> Result<Vec<&'a Provider>, Fault> {
    let offered: Vec<_> = match &asked.provider {
        Some(name) => hub.providers.all().filter(|provider| provider.id.as_str() == name).collect(),
        None => app.providers.iter().filter_map(|id| hub.providers.get(id)).collect(),
    };
    match (offered.is_empty(), &asked.provider) {
        (false, _) => Ok(offered),
        (true, Some(_)) => Err(invalid("provider names none of this hub's providers.")),
        (true, None) => {
            Err(("server_error", "The hub's settings have no identity provider for this app.".into()))
        }
    }
}

fn prompts(asked: &Parameters, value: &str) -> bool {
    asked.prompt.as_deref().is_some_and(|prompt| prompt.split(' ').any(|word| word == value))
}

/// Cookies belong to a host, whatever the port.
fn is_public_host(hub: &Hub, headers: &HeaderMap) -> bool {
    let host = headers
        .get(header::HOST)
        .and_then(|host| Url::parse(&format!("http://{}", host.to_str().ok()?)).ok());
    host.is_some_and(|asked| asked.host() == hub.issuer.url("/").host())
}
