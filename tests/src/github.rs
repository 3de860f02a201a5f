//! A stand-in for GitHub's OAuth and the two routes of its API that the hub reads, with their habits.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use axum::extract::{Request, State};
use axum::response::{IntoResponse, Redirect, Response};
use axum::{Json, Router};
use fieldpass_protocol::encoding::Digest;
use http::StatusCode;
use serde_json::{Value, json};
use tokio::net::TcpListener;

#[derive(Default)]
pub struct Account {
    pub id: u64,
    pub emails: Vec<Value>,
    pub refuses_the_code: bool,
    challenge: String,
}

#[derive(Clone)]
pub struct GitHub {
    url: String,
    pub account: Arc<Mutex<Account>>,
}

impl GitHub {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let github =
            Self { url: format!("http://{}", listener.local_addr().unwrap()), account: Arc::default() };
        tokio::spawn(
            axum::serve(listener, Router::new().fallback(serve).with_state(github.clone())).into_future(),
        );
        github
    }

    pub fn settings(&self) -> String {
        format!(
            "[providers.github]\nkind = 'github'\nclient_id = 'hub'\nclient_secret = 'sesame'\nissuer = '{0}'\napi_url = '{0}/api/v3'\n",
            self.url
        )
    }

    /// The primary address comes after a page of others.
    pub fn sign_in_as(&self, id: u64, email: &str, verified: bool) {
        let others = (0..120).map(|number| json!({ "email": format!("old{number}@example.com"), "primary": false, "verified": true }));
        let emails =
            others.chain([json!({ "email": email, "primary": true, "verified": verified })]).collect();
        *self.account.lock().unwrap() = Account { id, emails, ..Account::default() };
    }
}

async fn serve(State(github): State<GitHub>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let form: HashMap<String, String> =
        serde_urlencoded::from_bytes(&axum::body::to_bytes(body, 1 << 20).await.unwrap()).unwrap();
    let query: HashMap<String, String> =
        serde_urlencoded::from_str(head.uri.query().unwrap_or_default()).unwrap();
    let mut account = github.account.lock().unwrap();
    let has_token = head.headers.get("authorization").is_some_and(|given| given == "Bearer gho_1")
        && head.headers.contains_key("user-agent");
    match head.uri.path() {
        "/login/oauth/authorize"
            if query["scope"] == "user:email" && query["code_challenge_method"] == "S256" =>
        {
            account.challenge = query["code_challenge"].clone();
            Redirect::to(&format!("{}?code=c0de&state={}", query["redirect_uri"], query["state"]))
                .into_response()
        }
        "/login/oauth/access_token" => {
            let is_proven = form["client_secret"] == "sesame"
                && Digest::of(form["code_verifier"].as_bytes()).to_string() == account.challenge;
            let (name, value) = if is_proven && !account.refuses_the_code {
                ("access_token", "gho_1")
            } else {
                ("error", "bad_verification_code")
            };
            match head.headers["accept"] == "application/json" {
                true => Json(json!({ name: value })).into_response(),
                false => format!("{name}={value}").into_response(),
            }
        }
        "/api/v3/user" if has_token => {
            Json(json!({ "id": account.id, "login": "anything", "email": "it@example.com" })).into_response()
        }
        "/api/v3/user/emails" if has_token => {
            let (page, size): (usize, usize) =
                (query["page"].parse().unwrap(), query["per_page"].parse().unwrap());
            Json(account.emails.chunks(size.min(100)).nth(page - 1).unwrap_or_default().to_vec())
                .into_response()
        }
        _ => StatusCode::NOT_FOUND.into_response(),
    }
}
