//! The hub as an OpenID client, against a provider whose tokens the test writes.

use fieldpass_tests::browser::Stop;
use fieldpass_tests::provider::{CLIENT, MockProvider, TENANT};

use crate::prelude::*;

pub const PERSON: &str = "person@corp.example";
pub const OID: &str = "bbbbbbbb-0000-4000-8000-000000000001";

pub struct Setup {
    pub hub: TestHub,
    pub mock: MockProvider,
    provider: &'static str,
}

impl Setup {
    /// [`PERSON`] is registered with `provider`, and has a grant in the portal.
    pub async fn new(db: Db, provider: &'static str) -> Self {
        Self::with_settings(db, provider, "").await
    }

    /// `more` is added to that provider's settings.
    pub async fn with_settings(db: Db, provider: &'static str, more: &str) -> Self {
        let (mock, heading) = (MockProvider::start().await, format!("[providers.{provider}]\n"));
        let hub =
            TestHub::start_with(db, &mock.settings().replace(&heading, &format!("{heading}{more}\n"))).await;
        mock.change(|script| script.world = hub.world.clone());
        hub.set_app("portal", json!({ "providers": [provider] })).await.ok();
        hub.approve_all().await;
        let setup = Self { hub, mock, provider };
        setup.register(PERSON).await;
        setup
    }

    pub async fn register(&self, email: &str) -> String {
        let user =
            self.hub.post(IT, "/users", json!({ "email": email, "provider": self.provider })).await.ok();
        self.hub
            .grants(
                email,
                json!({ "app": "portal", "role": "member", "expires_at": self.hub.world.after(1000 * DAY) }),
            )
            .await
            .ok();
        text(&user["id"])
    }

    pub async fn walk(&self, claims: Value, request: Value) -> Stop {
        self.mock.change(|script| script.claims = Some(claims));
        self.hub.authorize("portal", PERSON, with(json!({ "provider": self.provider }), request)).await
    }

    /// The id of whoever got in, or the code of the refusal.
    pub async fn outcome(&self, claims: Value) -> String {
        match self.walk(claims, json!({})).await {
            Stop::App(url) => {
                let tokens = self
                    .hub
                    .token("portal", None, Site::code_fields(&parameter(&url, "code").unwrap()))
                    .await
                    .ok();
                text(&jwt_part(&text(&tokens["access_token"]), 1)["sub"])
            }
            page => page.refusal().0,
        }
    }

    pub async fn rejection(&self, claims: Value) -> String {
        let (code, sentence) = self.walk(claims, json!({})).await.refusal();
        assert_eq!(code, "provider_rejected", "{sentence}");
        sentence
    }
}

pub fn member(changes: Value) -> Value {
    with(json!({ "tid": TENANT, "oid": OID, "preferred_username": PERSON }), changes)
}

async fn a_faulty_id_token_signs_nobody_in(db: Db) {
    let setup = Setup::new(db, "corp").await;
    let now = setup.hub.world.now().seconds();
    for (change, cause) in [
        (json!({ "nonce": "another" }), "nonce"),
        (json!({ "aud": "another-client" }), "audience"),
        (json!({ "aud": [CLIENT, "another-client"] }), "another client"),
        (json!({ "azp": "another-client" }), "another client"),
        (json!({ "iss": "https://elsewhere.example" }), "issuer"),
        (json!({ "exp": now - 600 }), "expired"),
        (json!({ "nbf": now + 600 }), "future"),
        (json!({ "oid": null }), "oid"),
    ] {
        assert!(setup.rejection(member(change)).await.contains(cause), "{cause}");
    }
    let no_nonce = json!({ "tid": TENANT, "oid": OID, "preferred_username": PERSON, "nonce": null });
    assert!(setup.rejection(no_nonce).await.contains("nonce"));
    for (header, cause) in [
        (json!({ "alg": "none" }), "not a signed JWT"),
        (json!({ "alg": "HS256" }), "algorithm"),
        (json!({ "kid": "k9" }), "does not publish"),
    ] {
        setup.mock.change(|script| script.header = Some(header));
        assert!(setup.rejection(member(json!({}))).await.contains(cause), "{cause}");
    }
    setup.mock.change(|script| (script.header, script.spoils_signature) = (None, true));
    assert!(setup.rejection(member(json!({}))).await.contains("signature"));
    assert_eq!(setup.hub.audit("login.denied").await.len(), 13);

    setup.mock.change(|script| script.spoils_signature = false);
    assert_eq!(setup.outcome(member(json!({}))).await, setup.hub.user_id(PERSON).await);
}

async fn another_tenant_gets_in_nowhere(db: Db) {
    let setup = Setup::new(db, "corp").await;
    let foreign = "cccccccc-0000-4000-8000-000000000009";
    assert!(setup.rejection(member(json!({ "tid": foreign }))).await.contains("issuer"));
    let consistent = json!({ "tid": foreign, "iss": format!("{}/{foreign}/v2.0", setup.mock.url), "email": PERSON, "xms_edov": true });
    assert!(setup.rejection(member(consistent)).await.contains("may not sign in"));

    setup.mock.change(|script| {
        script.key = Some(json!({ "issuer": format!("{}/{foreign}/v2.0", setup.mock.url) }))
    });
    setup.hub.world.pass(2 * HOUR);
    assert!(setup.rejection(member(json!({}))).await.contains("issuer"), "another tenant's key was accepted");
}

async fn a_new_provider_key_is_fetched_but_not_for_every_unknown_one(db: Db) {
    let setup = Setup::new(db, "corp").await;
    let id = setup.outcome(member(json!({}))).await;
    setup.mock.change(|script| {
        (script.key, script.header) = (Some(json!({ "kid": "k2" })), Some(json!({ "kid": "k2" })))
    });
    assert_eq!(setup.outcome(member(json!({}))).await, id);
    setup.mock.change(|script| script.header = Some(json!({ "kid": "k3" })));
    for _ in 0..3 {
        setup.rejection(member(json!({}))).await;
    }
    assert_eq!(setup.mock.script.lock().unwrap().key_fetches, 2);
}

async fn a_provider_that_is_down_or_misnamed_stops_only_new_sign_ins(db: Db) {
    let mut setup = Setup::new(db, "corp").await;
    let back = setup.walk(member(json!({})), json!({})).await.back_at_app();
    let tokens =
        setup.hub.token("portal", None, Site::code_fields(&parameter(&back, "code").unwrap())).await.ok();
    setup.mock.change(|script| script.is_down = true);
    setup.hub.restart().await;
    assert_eq!(setup.outcome(member(json!({}))).await, "provider_unavailable");
    setup.hub.refresh("portal", None, &tokens).await.ok();

    setup.mock.change(|script| {
        (script.is_down, script.metadata) = (false, Some(json!({ "issuer": "https://elsewhere.example" })))
    });
    assert_eq!(setup.outcome(member(json!({}))).await, "provider_unavailable");
}

async fn a_provider_that_did_not_ask_again_is_not_believed(db: Db) {
    let setup = Setup::new(db, "other").await;
    let (now, again) = (setup.hub.world.now().seconds(), json!({ "prompt": "login" }));
    let claims =
        |auth_time: Value| json!({ "email": PERSON, "email_verified": true, "auth_time": auth_time });
    for auth_time in [json!(now - 3600), Value::Null] {
        assert!(setup.walk(claims(auth_time), again.clone()).await.refusal().1.contains("asked again"));
    }
    setup.walk(claims(json!(now)), again).await.back_at_app();
    let asked = &setup.mock.script.lock().unwrap().asked;
    assert_eq!(
        [&asked["prompt"], &asked["max_age"], &asked["login_hint"], &asked["code_challenge_method"]],
        ["login", "0", PERSON, "S256"]
    );
}

async fn a_refusal_at_the_provider_is_explained_in_the_hubs_own_words(db: Db) {
    let hub = TestHub::start(db).await;
    let mut browser = Browser::default();
    browser.open(&hub.authorize_url("portal", "", json!({}))).await;
    let state = parameter(browser.history.last().unwrap(), "state").unwrap();
    let refused = browser
        .open(&hub.at(&format!(
            "/api/v1/auth/entra/callback?state={state}&error=access_denied&error_description=Call+555"
        )))
        .await;
    assert_eq!(refused.refusal().0, "provider_declined");
    assert!(!refused.page().text().contains("Call") && refused.page().text().contains("Back to Portal"));
}

on_both!(
    a_faulty_id_token_signs_nobody_in,
    another_tenant_gets_in_nowhere,
    a_new_provider_key_is_fetched_but_not_for_every_unknown_one,
    a_provider_that_is_down_or_misnamed_stops_only_new_sign_ins,
    a_provider_that_did_not_ask_again_is_not_believed,
    a_refusal_at_the_provider_is_explained_in_the_hubs_own_words,
);
