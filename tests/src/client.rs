//! An app's side of OAuth, written out by hand so that a test can get any part of it wrong.

use std::collections::BTreeMap;
use std::path::Path;

use fieldpass_protocol::encoding::{Digest, base64url, from_base64url};
use fieldpass_protocol::keys::KeyPair;
use fieldpass_protocol::random;
use http::Method;
use serde_json::{Value, json};
use tokio::sync::Mutex;
use url::Url;

use crate::browser::{Browser, Stop, parameter};
use crate::http::{Call, Reply, call, get, post, text};
use crate::{CHIEF, HEAD_NORTH, ICT, IT};

pub const REDIRECT: &str = "http://127.0.0.1:9/callback";
pub const VERIFIER: &str = "a-verifier-of-at-least-forty-three-characters-0123456789";

/// A key that makes DPoP proofs.
pub struct Key(pub KeyPair);

impl Default for Key {
    fn default() -> Self {
        Self(KeyPair::from_pkcs8(&KeyPair::generate_pkcs8()).unwrap())
    }
}

impl Key {
    pub fn jkt(&self) -> String {
        self.0.public().thumbprint().to_string()
    }

    pub fn jws(&self, header: &Value, claims: &Value) -> String {
        let input = format!("{}.{}", base64url(header.to_string()), base64url(claims.to_string()));
        format!("{input}.{}", base64url(self.0.sign(input.as_bytes())))
    }

    pub fn proof_header(&self) -> Value {
        json!({ "typ": "dpop+jwt", "alg": "ES256", "jwk": self.0.public() })
    }

    pub fn proof(&self, claims: &Value) -> String {
        self.jws(&self.proof_header(), claims)
    }
}

/// `base` with the fields of `changes` laid over it. A null removes one.
pub fn with(mut base: Value, changes: Value) -> Value {
    base.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    base.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    base
}

pub fn pairs(fields: &Value) -> Vec<(String, String)> {
    fields.as_object().unwrap().iter().map(|(name, value)| (name.clone(), text(value))).collect()
}

pub fn jwt_part(jwt: &str, index: usize) -> Value {
    serde_json::from_slice(&from_base64url(jwt.split('.').nth(index).unwrap()).unwrap()).unwrap()
}

/// The claims of the access token in a token response.
pub fn claims(tokens: &Value) -> Value {
    jwt_part(&text(&tokens["access_token"]), 1)
}

/// A running demo hub, seen from outside.
pub struct Site {
    pub url: String,
    credentials: Value,
    admin_tokens: Mutex<BTreeMap<String, String>>,
}

impl Site {
    pub fn new(url: String, data: &Path) -> Self {
        let credentials = std::fs::read(data.join("demo.json"))
            .map_or(Value::Null, |json| serde_json::from_slice(&json).unwrap());
        Self { url, credentials, admin_tokens: Mutex::default() }
    }

    pub fn at(&self, path: &str) -> String {
        format!("{}{path}", self.url)
    }

    pub fn service_token(&self, app: &str) -> String {
        text(&self.credentials["apps"][app]["service_token"])
    }

    pub fn scim_token(&self) -> String {
        text(&self.credentials["scim_token"])
    }

    pub fn client_secret(&self, app: &str) -> Value {
        self.credentials["apps"][app]["client_secret"].clone()
    }

    pub fn authorize_url(&self, app: &str, email: &str, changes: Value) -> String {
        let usual = json!({
            "response_type": "code",
            "client_id": app,
            "redirect_uri": REDIRECT,
            "scope": "openid email profile offline_access",
            "state": "the-state",
            "nonce": "the-nonce",
            "code_challenge": Digest::of(VERIFIER.as_bytes()),
            "code_challenge_method": "S256",
            "login_hint": email,
            "provider": if email.ends_with(".org") { "google" } else { "entra" },
        });
        Url::parse_with_params(&self.at("/oauth/authorize"), pairs(&with(usual, changes))).unwrap().into()
    }

    pub async fn authorize(&self, app: &str, email: &str, changes: Value) -> Stop {
        Browser::default().walk(&self.authorize_url(app, email, changes)).await
    }

    pub async fn code(&self, app: &str, email: &str, changes: Value) -> String {
        let back = self.authorize(app, email, changes).await.back_at_app();
        parameter(&back, "code").unwrap_or_else(|| panic!("no code in {back}"))
    }

    pub async fn nonce(&self) -> String {
        post(self.at("/api/v1/device/nonce")).send().await.header("dpop-nonce").into()
    }

    pub async fn proof_claims(&self, method: &str, path: &str) -> Value {
        json!({ "jti": random::text::<12>(), "htm": method, "htu": self.at(path), "iat": 1, "nonce": self.nonce().await })
    }

    /// A call to the token endpoint as `app`, with no proof yet.
    pub fn token_call(&self, app: &str, fields: Value) -> Call {
        post(self.at("/oauth/token")).form(&pairs(&with(
            json!({ "client_id": app, "client_secret": self.client_secret(app) }),
            fields,
        )))
    }

    pub async fn token(&self, app: &str, key: Option<&Key>, fields: Value) -> Reply {
        let call = self.token_call(app, fields);
        match key {
            Some(key) => {
                call.header("dpop", key.proof(&self.proof_claims("POST", "/oauth/token").await)).send().await
            }
            None => call.send().await,
        }
    }

    pub fn code_fields(code: &str) -> Value {
        json!({ "grant_type": "authorization_code", "code": code, "redirect_uri": REDIRECT, "code_verifier": VERIFIER })
    }

    pub async fn sign_in(&self, app: &str, email: &str, key: Option<&Key>) -> Value {
        let code = self.code(app, email, json!({ "dpop_jkt": key.map(Key::jkt) })).await;
        self.token(app, key, Self::code_fields(&code)).await.ok()
    }

    /// In a browser that may be signed in to the hub already.
    pub async fn sign_in_from(&self, browser: &mut Browser, app: &str, email: &str) -> Value {
        self.redeem(app, browser.walk(&self.authorize_url(app, email, json!({}))).await).await
    }

    pub async fn redeem(&self, app: &str, stop: Stop) -> Value {
        let back = stop.back_at_app();
        let code = parameter(&back, "code").unwrap_or_else(|| panic!("no code in {back}"));
        self.token(app, None, Self::code_fields(&code)).await.ok()
    }

    /// A call to `/oauth/introspect` or `/oauth/revoke`.
    pub async fn about_token(&self, endpoint: &str, app: &str, token: &Value) -> Reply {
        let fields = json!({ "client_id": app, "client_secret": self.client_secret(app) });
        post(self.at(&format!("/oauth/{endpoint}")))
            .form(&pairs(&with(fields, json!({ "token": token }))))
            .send()
            .await
    }

    pub async fn is_live(&self, app: &str, tokens: &Value) -> bool {
        self.about_token("introspect", app, &tokens["access_token"]).await.ok()["active"] == true
    }

    pub async fn revocations(&self, app: &str, query: &str) -> Reply {
        get(self.at(&format!("/api/v1/revocations?{query}"))).bearer(&self.service_token(app)).send().await
    }

    /// The sum of the series whose lines start so.
    pub async fn metric(&self, start: &str) -> f64 {
        let all = get(self.at("/metrics")).send().await.text();
        let series: Vec<&str> = all.lines().filter(|line| line.starts_with(start)).collect();
        assert!(!series.is_empty(), "no {start} in {all}");
        series.iter().map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    pub async fn key_set(&self) -> Vec<Value> {
        get(self.at("/.well-known/jwks.json")).send().await.ok()["keys"].as_array().unwrap().clone()
    }

    pub async fn refresh(&self, app: &str, key: Option<&Key>, tokens: &Value) -> Reply {
        self.token(
            app,
            key,
            json!({ "grant_type": "refresh_token", "refresh_token": tokens["refresh_token"] }),
        )
        .await
    }

    /// Calls an admin route as `who`, signing in whenever there is no live token.
    pub async fn admin(&self, who: &str, method: Method, path: &str, body: Value) -> Reply {
        let mut tokens = self.admin_tokens.lock().await;
        loop {
            let is_fresh = !tokens.contains_key(who);
            if is_fresh {
                tokens.insert(who.into(), text(&self.sign_in("console", who, None).await["access_token"]));
            }
            let request = call(method.clone(), self.at(&format!("/api/v1/admin{path}"))).bearer(&tokens[who]);
            let reply = if body.is_null() { request } else { request.json(&body) }.send().await;
            if reply.status != 401 || is_fresh {
                return reply;
            }
            tokens.remove(who);
        }
    }

    pub async fn get(&self, who: &str, path: &str) -> Reply {
        self.admin(who, Method::GET, path, Value::Null).await
    }

    pub async fn post(&self, who: &str, path: &str, body: Value) -> Reply {
        self.admin(who, Method::POST, path, body).await
    }

    pub async fn put(&self, who: &str, path: &str, body: Value) -> Reply {
        self.admin(who, Method::PUT, path, body).await
    }

    pub async fn approve(&self, who: &str, request: &Value) -> Reply {
        self.post(who, &format!("/requests/{}/approve", text(&request["id"])), json!({})).await
    }

    /// The two approvers say yes to all that waits for them. Returns how much that was.
    pub async fn approve_all(&self) -> usize {
        let mut approved = 0;
        for approver in [ICT, CHIEF] {
            for request in self.list(approver, "/requests?waiting=true").await {
                self.approve(approver, &request).await.ok();
                approved += 1;
            }
        }
        approved
    }

    /// Every item of an admin list.
    pub async fn list(&self, who: &str, path: &str) -> Vec<Value> {
        let (mut items, mut after) = (Vec::new(), String::new());
        loop {
            let page = self
                .get(
                    who,
                    &format!("{path}{}limit=1000&after={after}", if path.contains('?') { '&' } else { '?' }),
                )
                .await
                .ok();
            items.extend(page["items"].as_array().unwrap().iter().cloned());
            let Some(next) = page["next_cursor"].as_str() else { return items };
            after = next.into();
        }
    }

    pub async fn audit(&self, event: &str) -> Vec<Value> {
        self.list(IT, &format!("/audit?event={event}")).await
    }

    pub async fn user_id(&self, email: &str) -> String {
        text(&self.list(IT, &format!("/users?email={email}")).await.last().unwrap()["id"])
    }

    pub async fn disable(&self, email: &str) {
        self.post(
            IT,
            &format!("/users/{}/disable", self.user_id(email).await),
            json!({ "reason": "left the company" }),
        )
        .await
        .ok();
    }

    pub async fn grants(&self, email: &str, change: Value) -> Reply {
        self.post(IT, &format!("/users/{}/grants", self.user_id(email).await), change).await
    }

    /// A grant in a Confidential or Secret app, and its approval.
    pub async fn approved_grant(&self, email: &str, change: Value) {
        assert_eq!(self.grants(email, change).await.status, 202);
        assert_eq!(self.approve_all().await, 1);
    }

    /// Changes some of an app's rules, or registers it.
    pub async fn set_app(&self, app: &str, changes: Value) -> Reply {
        let known = self.list(IT, "/apps").await.into_iter().find(|known| known["id"] == app);
        let usual = json!({ "name": app, "roles": { "member": [] }, "loopback_redirects": true });
        self.admin(
            IT,
            Method::PUT,
            &format!("/apps/{app}"),
            with(known.map_or(usual, |known| known["rules"].clone()), changes),
        )
        .await
    }

    pub async fn publish_terms(&self, markdown: &str) {
        self.post(IT, "/terms", json!({ "type": "tnc", "title": "New terms", "markdown": markdown }))
            .await
            .ok();
    }

    pub async fn link_at(&self, plant: &str) -> String {
        let head = if plant == "north" { HEAD_NORTH } else { IT };
        text(
            &self
                .post(head, "/enrollments", json!({ "app": "field", "plant": plant, "label": "Test phone" }))
                .await
                .ok()["link"],
        )
    }

    pub async fn link(&self) -> String {
        self.link_at("north").await
    }

    pub async fn revoke(&self, device: impl std::fmt::Display) {
        self.post(IT, &format!("/devices/{device}/revoke"), json!({ "reason": "lost" })).await.ok();
    }

    pub async fn device(&self, id: impl std::fmt::Display) -> Value {
        self.list(IT, "/devices").await.into_iter().find(|device| device["id"] == id.to_string()).unwrap()
    }

    pub async fn quarantine(&self) -> Vec<Value> {
        self.list(IT, "/quarantine").await
    }

    /// A call by the `field` app's backend.
    pub fn backend(&self, method: Method, path: &str) -> Call {
        call(method, self.at(&format!("/api/v1/apps/field{path}"))).bearer(&self.service_token("field"))
    }

    pub async fn publish(&self, key: &str, document: Value) {
        self.backend(Method::PUT, &format!("/collections/orders/{key}")).json(&document).send().await.ok();
    }

    /// The whole of the `field` app's feed.
    pub async fn feed(&self) -> Vec<Value> {
        let (mut items, mut after) = (Vec::new(), String::new());
        loop {
            let page =
                self.backend(Method::GET, &format!("/captures?limit=1000&after={after}")).send().await.ok();
            if page["items"].as_array().unwrap().is_empty() {
                return items;
            }
            items.extend(page["items"].as_array().unwrap().iter().cloned());
            after = text(&page["next_cursor"]);
        }
    }

    pub async fn download(&self, attachment: &Value) -> Reply {
        get(text(&attachment["url"])).bearer(&self.service_token("field")).send().await
    }

    pub async fn validate(&self, app: &str, token: &Value) -> Value {
        post(self.at("/api/v1/tokens/validate"))
            .bearer(&self.service_token(app))
            .json(&json!({ "token": token }))
            .send()
            .await
            .ok()
    }
}
