//! The demo's front page, and a small app on it that shows a real sign-in from a browser.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::routing::get;
use fieldpass_protocol::encoding::{Digest, from_base64url};
use fieldpass_protocol::{address, random};
use serde::Deserialize;
use serde_json::Value;

use super::seed::{ACCOUNTS, SampleAccount, client_secret};
use crate::base::db::sql;
use crate::base::outbound::form_post;
use crate::directory::devices::Device;
use crate::fronts::hub::{Hub, Routes};
use crate::fronts::web::html::{ErrorPage, PageForm, PageResult, redirect, render};
use crate::platform::audit::{self, list};
use crate::platform::error::OpError;

const APP: &str = "portal";

pub fn routes() -> Routes {
    Routes::new()
        .route("/", get(front))
        .route("/demo/sign-in", get(sign_in))
        .route("/callback", get(callback))
}

#[derive(Template)]
#[template(path = "demo/front.html")]
struct Front {
    accounts: &'static [SampleAccount],
    has_operator_app: bool,
    devices: Vec<Device>,
    events: Vec<list::AuditEntry>,
}

async fn front(State(hub): State<Arc<Hub>>) -> PageResult {
    let conn = &mut hub.db.read();
    let org = audit::first_org(conn).await?.ok_or_else(|| OpError::not_found("organisation"))?;
    let devices =
        sql!("SELECT * FROM devices WHERE org_id = $1 ORDER BY id DESC LIMIT 10", org).all(conn).await?;
    Ok(render(&Front {
        accounts: ACCOUNTS,
        has_operator_app: hub.operator_app.is_some(),
        devices,
        events: list::latest(conn, org, 15).await?,
    }))
}

/// The hub's own listen address is on loopback, so it is a redirect that the demo's apps accept.
fn redirect_uri(hub: &Hub) -> String {
    format!("{}/callback", hub.local_origin)
}

fn verifier(hub: &Hub, state: &str) -> String {
    hub.keys.master.derived_secret(&format!("demo tour {state}"))
}

async fn sign_in(State(hub): State<Arc<Hub>>) -> PageResult {
    let mut url = hub.issuer.url(address::AUTHORIZE);
    let state = random::text::<12>();
    url.query_pairs_mut().extend_pairs([
        ("response_type", "code"),
        ("client_id", APP),
        ("redirect_uri", &redirect_uri(&hub)),
        ("scope", "openid email profile"),
        ("state", &state),
        ("prompt", "select_account"),
        ("code_challenge", &Digest::of(verifier(&hub, &state).as_bytes()).to_string()),
        ("code_challenge_method", "S256"),
    ]);
    Ok(redirect(&url))
}

#[derive(Deserialize)]
struct Returned {
    state: String,
    code: Option<String>,
}

#[derive(Template)]
#[template(path = "demo/signed_in.html")]
struct SignedInPage {
    claims: String,
}

async fn callback(State(hub): State<Arc<Hub>>, PageForm(returned): PageForm<Returned>) -> PageResult {
    let Some(code) = returned.code else { return Ok(redirect(&hub.issuer.url("/"))) };
    let endpoint = format!("{}{}", hub.local_origin, address::TOKEN).parse().map_err(OpError::internal)?;
    let request = form_post(
        &endpoint,
        &[
            ("grant_type", "authorization_code"),
            ("client_id", APP),
            ("client_secret", client_secret(&hub, APP).expose()),
            ("code", &code),
            ("redirect_uri", &redirect_uri(&hub)),
            ("code_verifier", &verifier(&hub, &returned.state)),
        ],
    );
    let reply = hub.outbound.call(request.map_err(OpError::internal)?).await.map_err(OpError::internal)?;
    let reply: Value = serde_json::from_slice(reply.body()).map_err(OpError::internal)?;
    let text = |name| reply.get(name).and_then(Value::as_str);
    let claims = text("access_token")
        .and_then(|token| serde_json::from_slice::<Value>(&from_base64url(token.split('.').nth(1)?)?).ok());
    let claims = claims.ok_or_else(|| {
        ErrorPage::bad_request("invalid_grant", text("error_description").unwrap_or_default())
    })?;
    Ok(render(&SignedInPage { claims: format!("{claims:#}") }))
}
