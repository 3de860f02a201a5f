//! `fieldpass admin-token`: signs in to the `console` app as a native client does (RFC 8252).

use std::collections::HashMap;

use axum::Router;
use axum::extract::RawQuery;
use axum::routing::get;
use clap::Args;
use fieldpass_protocol::address::{self, HubAddress};
use fieldpass_protocol::ids::OrgId;
use oauth2::basic::BasicClient;
use oauth2::{
    AuthUrl, AuthorizationCode, ClientId, CsrfToken, PkceCodeChallenge, RedirectUrl, RequestTokenError,
    TokenResponse, TokenUrl,
};
use tokio::net::TcpListener;
use tokio::sync::mpsc;

use crate::access::assurance::Level;
use crate::base::outbound::Outbound;
use crate::platform::hub_roles;

#[derive(Args)]
pub struct AdminToken {
    /// The hub's public URL
    #[arg(long, value_name = "URL", env = "FIELDPASS_PUBLIC_URL", default_value = "http://127.0.0.1:8470")]
    hub: HubAddress,
    /// The address to sign in with
    #[arg(long, value_name = "EMAIL")]
    hint: Option<String>,
    /// The organisation's id, for an admin of several
    #[arg(long, value_name = "ID")]
    org: Option<OrgId>,
    /// Show a second factor now, for the routes that need one from the last 15 minutes
    #[arg(long)]
    step_up: bool,
    /// Only print the address to open
    #[arg(long)]
    no_browser: bool,
}

impl AdminToken {
    pub async fn run(self) -> Result<(), String> {
        let listener = TcpListener::bind("127.0.0.1:0")
            .await
            .map_err(|error| format!("cannot listen on loopback: {error}"))?;
        let callback =
            format!("http://{}/callback", listener.local_addr().map_err(|error| error.to_string())?);
        let client = BasicClient::new(ClientId::new(hub_roles::console_id().to_string()))
            .set_auth_uri(AuthUrl::from_url(self.hub.url(address::AUTHORIZE)))
            .set_token_uri(TokenUrl::from_url(self.hub.url(address::TOKEN)))
            .set_redirect_uri(RedirectUrl::new(callback).map_err(|error| error.to_string())?);
        let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
        let mut request = client.authorize_url(CsrfToken::new_random).set_pkce_challenge(challenge);
        let level = self.step_up.then(|| Level::StepUp.to_string());
        let parameters =
            [("login_hint", self.hint), ("org", self.org.map(|org| org.to_string())), ("acr_values", level)];
        for (name, value) in parameters {
            if let Some(value) = value {
                request = request.add_extra_param(name, value);
            }
        }
        let (url, state) = request.url();
        eprintln!("Sign in at {url}");
        if !self.no_browser {
            // If no browser opens, the address above still works.
            std::thread::spawn(move || webbrowser::open(url.as_str()));
        }

        let mut reply = wait_for_redirect(listener, state.into_secret()).await?;
        let code = reply.remove("code").ok_or_else(|| {
            reply.remove("error_description").unwrap_or_else(|| "the sign-in was refused".into())
        })?;
        let outbound = Outbound::default();
        let exchange = client.exchange_code(AuthorizationCode::new(code)).set_pkce_verifier(verifier);
        let tokens =
            exchange.request_async(&|request| outbound.call(request)).await.map_err(|error| match error {
                RequestTokenError::Request(cause) => format!("cannot reach the hub: {cause}"),
                refusal => format!("the hub gave no token: {refusal}"),
            })?;
        println!("{}", tokens.access_token().secret());
        Ok(())
    }
}

async fn wait_for_redirect(listener: TcpListener, state: String) -> Result<HashMap<String, String>, String> {
    let (arrived, mut arrivals) = mpsc::channel(1);
    let page = async move |RawQuery(query): RawQuery| {
        let reply: HashMap<String, String> =
            url::form_urlencoded::parse(query.unwrap_or_default().as_bytes()).into_owned().collect();
        if reply.get("state") == Some(&state) && arrived.try_send(reply).is_ok() {
            "You can close this tab and go back to the terminal."
        } else {
            "This is not the sign-in that the terminal is waiting for."
        }
    };
    tokio::spawn(axum::serve(listener, Router::new().route("/callback", get(page))).into_future());
    let reply = tokio::time::timeout(std::time::Duration::from_secs(600), arrivals.recv()).await;
    reply.ok().flatten().ok_or_else(|| "nobody signed in within ten minutes".into())
}
