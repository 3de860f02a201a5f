//! One sign-in to the hub, shared by a browser's desktop apps.

use fieldpass_tests::raw_device::RawDevice;

use crate::prelude::*;

/// A request that names neither a person nor a provider.
fn plain(hub: &Site, app: &str, changes: Value) -> String {
    hub.authorize_url(app, "", with(json!({ "provider": "" }), changes))
}

async fn silent_error(hub: &Site, browser: &mut Browser, app: &str, changes: Value) -> Option<String> {
    let back = browser.open(&plain(hub, app, with(json!({ "prompt": "none" }), changes))).await.back_at_app();
    assert_eq!(
        [parameter(&back, "state"), parameter(&back, "iss")],
        [Some("the-state".into()), Some(hub.url.clone())]
    );
    parameter(&back, "error")
}

async fn signed_in(db: Db, email: &str) -> (TestHub, Browser, Value) {
    let (hub, mut browser) = (TestHub::start(db).await, Browser::default());
    let tokens = hub.sign_in_from(&mut browser, "portal", email).await;
    (hub, browser, tokens)
}

async fn one_visit_to_the_provider_opens_every_app_on_any_node(db: Db) {
    let (hub, mut browser, portal) = signed_in(db, IT).await;
    let node = hub.another_node().await;
    let vault = hub.redeem("vault", browser.open(&plain(&node, "vault", json!({}))).await).await;
    assert_eq!((browser.provider_visits(), &claims(&vault)["sub"]), (1, &claims(&portal)["sub"]));
    assert_ne!(claims(&vault)["sid"], claims(&portal)["sid"]);
    let [first, second] = [portal, vault].map(|tokens| jwt_part(&text(&tokens["id_token"]), 1));
    assert_eq!([&second["auth_time"], &second["amr"]], [&first["auth_time"], &json!(["pwd", "mfa"])]);
    assert!(!folder_holds(&hub.data, &browser.cookies["fieldpass-sign-in"]));
}

async fn the_gate_still_decides_and_offers_another_account(db: Db) {
    let (hub, mut browser, _) = signed_in(db, OP1).await;
    assert_eq!(silent_error(&hub, &mut browser, "vault", json!({})).await.unwrap(), "access_denied");
    let refused = browser.open(&plain(&hub, "vault", json!({}))).await;
    assert_eq!(refused.refusal().0, "no_grant");
    let accounts = browser.click(&refused, "another account").await;
    let terms = browser.press(&accounts, IT).await;
    assert_eq!(claims(&hub.redeem("vault", browser.press(&terms, "Accept").await).await)["email"], IT);
}

async fn it_lapses_when_idle_and_at_its_absolute_limit(db: Db) {
    let (hub, mut browser, mut tokens) = signed_in(db, IT).await;
    hub.set_app("vault", json!({ "sign_in_idle_seconds": 120 })).await.ok();
    for _ in 0..51 {
        hub.world.pass(14 * MINUTE);
        assert_eq!(silent_error(&hub, &mut browser, "portal", json!({})).await, None);
        assert_eq!(silent_error(&hub, &mut browser, "vault", json!({})).await.unwrap(), "login_required");
    }
    tokens = hub.refresh("portal", None, &tokens).await.ok();
    hub.world.pass(7 * MINUTE);
    assert_eq!(silent_error(&hub, &mut browser, "portal", json!({})).await.unwrap(), "login_required");
    hub.refresh("portal", None, &tokens).await.refused(400, "sign_in_expired");

    hub.sign_in_from(&mut browser, "portal", IT).await;
    hub.world.pass(15 * MINUTE);
    assert_eq!(silent_error(&hub, &mut browser, "portal", json!({})).await.unwrap(), "login_required");
}

async fn a_request_that_asks_for_more_goes_to_the_provider(db: Db) {
    let (hub, mut browser, _) = signed_in(db, IT).await;
    for (changes, visits, prompt) in [
        (json!({ "login_hint": "IT@Example.com", "max_age": "600", "prompt": "consent" }), 0, None),
        (json!({ "prompt": "login" }), 1, Some("login")),
        (json!({ "max_age": "30" }), 1, None),
        (json!({ "max_age": "0" }), 1, None),
        (json!({ "login_hint": OP1 }), 1, None),
    ] {
        hub.world.pass(MINUTE);
        browser.history.clear();
        let tokens =
            hub.redeem("portal", browser.walk(&hub.authorize_url("portal", IT, changes.clone())).await).await;
        assert_eq!(browser.provider_visits(), visits, "{changes}");
        let at_provider = browser.history.iter().find(|url| url.path().starts_with("/demo"));
        assert_eq!(at_provider.and_then(|url| parameter(url, "prompt")).as_deref(), prompt);
        let age = hub.world.now().seconds()
            - jwt_part(&text(&tokens["id_token"]), 1)["auth_time"].as_i64().unwrap();
        assert_eq!(age < 10, visits == 1);
    }
    let picker = browser.open(&plain(&hub, "portal", json!({ "prompt": "select_account" }))).await;
    assert!(picker.page().text().contains("Continue with Google"));
    assert_eq!(
        silent_error(&hub, &mut browser, "portal", json!({ "provider": "google" })).await.unwrap(),
        "login_required"
    );
}

async fn a_silent_request_never_shows_a_page(db: Db) {
    let (hub, mut browser, own) = signed_in(db, IT).await;
    let other = hub.sign_in("portal", OP1, None).await;
    assert_eq!(
        silent_error(&hub, &mut Browser::default(), "portal", json!({})).await.unwrap(),
        "login_required"
    );
    for (changes, error) in [
        (json!({ "id_token_hint": own["id_token"] }), None),
        (json!({ "id_token_hint": other["id_token"] }), Some("login_required")),
        (json!({ "id_token_hint": own["access_token"] }), Some("invalid_request")),
        (json!({ "prompt": "none login" }), Some("invalid_request")),
        (json!({ "max_age": "-1" }), Some("invalid_request")),
        (json!({ "max_age": "0" }), Some("login_required")),
        (json!({ "client_id": "console" }), Some("interaction_required")),
    ] {
        assert_eq!(
            silent_error(&hub, &mut browser, "portal", changes.clone()).await.as_deref(),
            error,
            "{changes}"
        );
    }
    hub.publish_terms("New").await;
    assert_eq!(silent_error(&hub, &mut browser, "portal", json!({})).await.unwrap(), "interaction_required");
    hub.redeem("portal", browser.walk(&plain(&hub, "portal", json!({}))).await).await;
    assert_eq!(browser.provider_visits(), 1);

    let wrong_person =
        hub.authorize("portal", IT, json!({ "id_token_hint": other["id_token"] })).await.back_at_app();
    assert_eq!(parameter(&wrong_person, "error").unwrap(), "login_required");
}

async fn a_posted_request_finds_the_sign_in_though_it_brings_no_cookie(db: Db) {
    let (hub, mut browser, _) = signed_in(db, IT).await;
    let form = plain(&hub, "vault", json!({})).split_once('?').unwrap().1.to_owned();
    let bounced = post(hub.at("/oauth/authorize")).body(form).send().await;
    hub.redeem("vault", browser.open(bounced.header("location")).await).await;
    assert_eq!(browser.provider_visits(), 1);
}

async fn a_device_neither_reads_nor_sets_it(db: Db) {
    let (hub, mut browser, _) = signed_in(db, OP1).await;
    let (device, cookies) = (RawDevice::ready(&hub, OP2).await, browser.cookies.clone());
    let bound = json!({ "dpop_jkt": device.key.jkt() });
    assert_eq!(silent_error(&hub, &mut browser, "field", bound.clone()).await.unwrap(), "login_required");
    for operator in [OP1, OP2] {
        browser.walk(&hub.authorize_url("field", operator, bound.clone())).await.back_at_app();
    }
    assert_eq!((browser.provider_visits(), &browser.cookies), (3, &cookies));
}

async fn an_earlier_cookie_is_useless_after_the_next_visit_to_the_provider(db: Db) {
    let (hub, mut browser, first) = signed_in(db, OP1).await;
    for next in [OP1, OP2] {
        let mut copy = browser.clone();
        browser.walk(&hub.authorize_url("portal", next, json!({ "prompt": "login" }))).await.back_at_app();
        assert_eq!(silent_error(&hub, &mut copy, "portal", json!({})).await.unwrap(), "login_required");
    }
    assert!(hub.is_live("portal", &first).await);
    hub.disable(OP2).await;
    assert_eq!(silent_error(&hub, &mut browser, "portal", json!({})).await.unwrap(), "access_denied");
}

async fn a_stranger_leaves_no_sign_in_and_https_hardens_the_cookie(db: Db) {
    let hub = TestHub::start(db).await;
    hub.authorize("portal", "nobody@example.com", json!({})).await.refusal();
    assert_eq!(hub.count("hub_sign_ins").await, 0);

    let secure = TestHub::start_with(Db::Sqlite, "public_url = 'https://127.0.0.1'").await;
    let cleared = get(secure.at("/oauth/logout")).send().await;
    assert_eq!(
        cleared.header("set-cookie"),
        "__Host-fieldpass-sign-in=; Path=/; Max-Age=0; HttpOnly; SameSite=Lax; Secure"
    );
}

on_both!(
    one_visit_to_the_provider_opens_every_app_on_any_node,
    the_gate_still_decides_and_offers_another_account,
    it_lapses_when_idle_and_at_its_absolute_limit,
    a_request_that_asks_for_more_goes_to_the_provider,
    a_silent_request_never_shows_a_page,
    a_posted_request_finds_the_sign_in_though_it_brings_no_cookie,
    a_device_neither_reads_nor_sets_it,
    an_earlier_cookie_is_useless_after_the_next_visit_to_the_provider,
    a_stranger_leaves_no_sign_in_and_https_hardens_the_cookie,
);
