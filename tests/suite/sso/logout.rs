//! Signing out, and how apps hear of it.

use fieldpass_protocol::time::Timestamp;
use fieldpass_tests::receiver::{Mood, Receiver};

use super::verified;
use crate::prelude::*;

fn logout_url(hub: &Site, parameters: Value) -> String {
    url::Url::parse_with_params(&hub.at("/oauth/logout"), pairs(&parameters)).unwrap().into()
}

/// One person, in two apps in one browser.
async fn two_apps(hub: &Site) -> (Browser, Value, Value) {
    let mut browser = Browser::default();
    let (portal, vault) = (
        hub.sign_in_from(&mut browser, "portal", IT).await,
        hub.sign_in_from(&mut browser, "vault", IT).await,
    );
    (browser, portal, vault)
}

async fn listening(hub: &Site, app: &str) -> Receiver {
    let receiver = Receiver::start().await;
    hub.set_app(app, json!({ "backchannel_logout_uri": format!("{}/logout", receiver.url) })).await.ok();
    receiver
}

pub async fn is_due_in(hub: &TestHub, least: Duration, most: Duration) {
    eventually("the next try to be set", async || {
        let due: i64 = hub.sql("SELECT CAST(due_at AS TEXT) FROM notices").await.unwrap()[0].parse().unwrap();
        (least..=most).contains(&Timestamp::from_millis(due).since(hub.world.now())).then_some(())
    })
    .await;
}

async fn signing_out_of_one_app_ends_them_all_in_that_browser_only(db: Db) {
    let hub = TestHub::start(db).await;
    let ((mut browser, portal, vault), (_, elsewhere, _)) = (two_apps(&hub).await, two_apps(&hub).await);
    let unspent = browser.open(&hub.authorize_url("vault", IT, json!({}))).await.back_at_app();
    let mut copy = browser.clone();
    let asked = json!({ "id_token_hint": portal["id_token"], "post_logout_redirect_uri": REDIRECT, "state": "a b&c" });
    let back = browser.open(&logout_url(&hub, asked)).await.back_at_app();
    assert_eq!((parameter(&back, "state").unwrap(), browser.cookies.len()), ("a b&c".into(), 0));
    assert!(!hub.is_live("portal", &portal).await && !hub.is_live("vault", &vault).await);
    hub.refresh("vault", None, &vault).await.refused(400, "sign_in_ended");
    hub.token("vault", None, Site::code_fields(&parameter(&unspent, "code").unwrap()))
        .await
        .refused(400, "sign_in_ended");
    assert_eq!(
        copy.open(&hub.authorize_url("portal", IT, json!({ "prompt": "none" }))).await.refusal().0,
        "login_required"
    );
    assert!(hub.is_live("portal", &elsewhere).await);
    assert_eq!(hub.audit("logout").await.len(), 2);
}

async fn an_expired_hint_posted_from_another_site_works_after_the_sign_in_lapsed(db: Db) {
    let hub = TestHub::start(db).await;
    let (mut browser, portal, vault) = two_apps(&hub).await;
    hub.world.pass(HOUR);
    let bounced = post(hub.at("/oauth/logout"))
        .form(&pairs(&json!({ "id_token_hint": portal["id_token"] })))
        .send()
        .await;
    assert!(!bounced.header("location").contains(&text(&portal["id_token"])));
    assert!(browser.open(bounced.header("location")).await.page().text().contains("You are signed out"));
    hub.refresh("vault", None, &vault).await.refused(400, "sign_in_ended");
}

async fn without_a_hint_of_its_own_the_browser_is_asked(db: Db) {
    let hub = TestHub::start(db).await;
    let foreign = hub.sign_in("portal", OP1, None).await;
    for hint in [
        json!({}),
        json!({ "id_token_hint": foreign["id_token"] }),
        json!({ "id_token_hint": "not.a.token" }),
    ] {
        let (mut browser, portal, _) = two_apps(&hub).await;
        let asked = with(hint, json!({ "client_id": "portal", "post_logout_redirect_uri": REDIRECT }));
        let question = browser.open(&logout_url(&hub, asked)).await;
        assert_eq!(two_apps(&hub).await.0.press(&question, "Sign out").await.refusal().0, "wrong_browser");
        assert!(hub.is_live("portal", &portal).await);
        browser.press(&question, "Sign out").await.back_at_app();
        assert!(!hub.is_live("portal", &portal).await);
    }
}

async fn a_faulty_sign_out_gets_a_page_and_ends_nothing(db: Db) {
    let hub = TestHub::start(db).await;
    let bye = "https://portal.example.com/bye";
    hub.set_app("portal", json!({ "logout_redirects": [bye] })).await.ok();
    let (mut browser, portal, _) = two_apps(&hub).await;
    let usual = json!({ "id_token_hint": portal["id_token"], "post_logout_redirect_uri": bye });
    for (changes, code) in [
        (json!({ "post_logout_redirect_uri": format!("{bye}/") }), "invalid_redirect_uri"),
        (json!({ "client_id": "vault" }), "invalid_request"),
        (json!({ "id_token_hint": null }), "invalid_client"),
        (json!({ "id_token_hint": portal["access_token"] }), "invalid_client"),
        (json!({ "state": "s".repeat(1025) }), "invalid_request"),
        (json!({ "ticket": "forged" }), "invalid_request"),
    ] {
        let url = logout_url(&hub, with(usual.clone(), changes));
        let reply = browser.send(&url.parse().unwrap(), get(&url)).await;
        assert!(
            reply.status == 400 && reply.text().contains(code) && reply.header("location").is_empty(),
            "{code}"
        );
    }
    assert!(hub.is_live("portal", &portal).await);
    assert_eq!(get(logout_url(&hub, usual)).send().await.header("location"), bye);
    assert!(!hub.is_live("portal", &portal).await);
}

async fn a_persons_token_signs_them_out_everywhere_and_strands_no_work(db: Db) {
    let (hub, phone) = field(db).await;
    let (one, another, colleague) = (
        hub.sign_in("portal", OP1, None).await,
        hub.sign_in("portal", OP1, None).await,
        hub.sign_in("portal", OP2, None).await,
    );
    phone.take(json!(1));
    let logout = async || post(hub.at("/api/v1/logout")).bearer(&text(&one["access_token"])).send().await;
    assert_eq!(logout().await.ok()["sign_ins_ended"], 3);
    logout().await.refused(401, "invalid_token");
    assert!(!hub.is_live("portal", &another).await && hub.is_live("portal", &colleague).await);
    assert_eq!(phone.synced().await, (1, 0));
    phone.is(State::SignedOut);
}

async fn each_app_gets_a_logout_token_and_one_that_hangs_delays_no_other(db: Db) {
    let hub = TestHub::start(db).await;
    let (portal, vault) = (listening(&hub, "portal").await, listening(&hub, "vault").await);
    hub.set_app("vault", json!({ "signing_alg": "RS256" })).await.ok();
    hub.approved_grant(OP1, json!({ "app": "vault", "role": "member" })).await;
    portal.set(Mood::Hanging);
    for _ in 0..12 {
        hub.sign_in("portal", OP1, None).await;
    }
    let tokens = hub.sign_in("vault", OP1, None).await;
    hub.disable(OP1).await;

    let call = vault.at_least(1).await.remove(0);
    assert_eq!(call.headers["content-type"], "application/x-www-form-urlencoded");
    let token = &call.form["logout_token"];
    let (told, id) = (verified(&hub, token).await, jwt_part(&text(&tokens["id_token"]), 1));
    assert_eq!([&jwt_part(token, 0)["typ"], &jwt_part(token, 0)["alg"]], ["logout+jwt", "RS256"]);
    assert_eq!(
        ["iss", "aud", "sub", "sid"].map(|name| &told[name]),
        ["iss", "aud", "sub", "sid"].map(|name| &id[name])
    );
    assert_eq!(told["events"], json!({ "http://schemas.openid.net/event/backchannel-logout": {} }));
    assert_eq!(
        (told["exp"].as_i64().unwrap() - told["iat"].as_i64().unwrap(), told.get("nonce")),
        (120, None)
    );
    assert_eq!(portal.at_least(8).await.len(), 8);
}

async fn a_logout_is_retried_across_a_restart_until_the_app_takes_it(db: Db) {
    let mut hub = TestHub::start(db).await;
    let app = listening(&hub, "portal").await;
    hub.sign_in("portal", OP1, None).await;
    app.set(Mood::Refusing(503, 1800));
    hub.disable(OP1).await;
    is_due_in(&hub, 29 * MINUTE, 30 * MINUTE).await;
    hub.restart().await;
    app.set(Mood::Willing);
    hub.world.pass(30 * MINUTE);
    let delivered = eventually("the entry", async || hub.audit("notice.delivered").await.pop()).await;
    assert_eq!((&delivered["details"]["tries"], &delivered["app_id"]), (&json!(2), &json!("portal")));
    let expiries: Vec<Value> =
        app.so_far().iter().map(|call| jwt_part(&call.form["logout_token"], 1)["exp"].clone()).collect();
    assert!(expiries.len() == 2 && expiries[1].as_i64().unwrap() > hub.world.now().seconds());
}

async fn a_logout_under_way_when_the_hub_stops_is_not_left_waiting(db: Db) {
    let mut hub = TestHub::start(db).await;
    let app = listening(&hub, "portal").await;
    hub.sign_in("portal", OP1, None).await;
    app.set(Mood::Hanging);
    hub.disable(OP1).await;
    app.at_least(1).await;
    hub.restart().await;
    hub.world.pass(Duration::from_secs(1));
    assert_eq!(app.at_least(2).await.len(), 2);
}

async fn two_nodes_send_each_logout_once(db: Db) {
    let hub = TestHub::start(db).await;
    let (_node, app) = (hub.another_node().await, listening(&hub, "portal").await);
    for _ in 0..20 {
        hub.sign_in("portal", OP1, None).await;
    }
    hub.disable(OP1).await;
    eventually("every notice to go", async || (hub.count("notices").await == 0).then_some(())).await;
    assert_eq!(app.so_far().len(), 20);
}

async fn a_logout_that_is_never_taken_is_audited_after_three_days(db: Db) {
    let hub = TestHub::start(db).await;
    let app = listening(&hub, "portal").await;
    app.set(Mood::Refusing(400, 600));
    // An app that never refreshes keeps a session of its own, long after the token.
    hub.sign_in("portal", OP1, None).await;
    hub.world.pass(20 * DAY);
    hub.sweep().await;
    hub.disable(OP1).await;
    is_due_in(&hub, 9 * MINUTE, 10 * MINUTE).await;
    hub.world.pass(3 * DAY);
    let failed = eventually("the entry", async || hub.audit("notice.failed").await.pop()).await;
    assert_eq!([&failed["result"], &failed["details"]["cause"]], ["error", "it answered 400 Bad Request"]);
}

async fn a_hint_without_its_browser_ends_only_its_own_sign_in(db: Db) {
    let hub = TestHub::start(db).await;
    let (_, portal, vault) = two_apps(&hub).await;
    let page = get(logout_url(&hub, json!({ "id_token_hint": portal["id_token"] }))).send().await;
    assert!(
        page.text().contains("signed out of that app")
            && !hub.is_live("portal", &portal).await
            && hub.is_live("vault", &vault).await
    );
    assert!(get(logout_url(&hub, json!({}))).send().await.text().contains("was not signed in"));
}

async fn signing_a_browser_out_ends_those_who_used_it_before(db: Db) {
    let (hub, mut browser) = (TestHub::start(db).await, Browser::default());
    let mut all = Vec::new();
    for person in [IT, OP1, OP2] {
        all.push(hub.sign_in_from(&mut browser, "portal", person).await);
    }
    browser.open(&logout_url(&hub, json!({ "id_token_hint": all[2]["id_token"] }))).await;
    assert!(!hub.is_live("portal", &all[0]).await && !hub.is_live("portal", &all[1]).await);
}

async fn another_organisation_cannot_touch_a_browsers_sign_in(db: Db) {
    let hub = TestHub::start(db).await;
    let (mut browser, portal, vault) = two_apps(&hub).await;
    let subject = &hub.list(IT, &format!("/users?email={IT}")).await[0]["subject"];
    let twin = hub.post(OTHER_IT, "/users", json!({ "email": IT, "subject": subject })).await.ok();
    hub.post(OTHER_IT, &format!("/users/{}/disable", text(&twin["id"])), json!({ "reason": "spite" }))
        .await
        .ok();
    hub.redeem("vault", browser.open(&hub.authorize_url("vault", IT, json!({ "prompt": "none" }))).await)
        .await;
    browser.open(&logout_url(&hub, json!({ "id_token_hint": portal["id_token"] }))).await;
    assert!(!hub.is_live("vault", &vault).await);
}

async fn signing_out_everywhere_catches_a_device_sign_in_under_way(db: Db) {
    let (hub, phone) = field(db).await;
    let (tokens, redirect) = (hub.sign_in("portal", OP2, None).await, phone.browse(OP2).await.unwrap());
    post(hub.at("/api/v1/logout")).bearer(&text(&tokens["access_token"])).send().await.ok();
    assert!(phone.finish_login(&redirect).await.unwrap_err().to_string().contains("signed out since"));
    phone.login(OP2).await.unwrap();
}

on_both!(
    a_hint_without_its_browser_ends_only_its_own_sign_in,
    signing_a_browser_out_ends_those_who_used_it_before,
    another_organisation_cannot_touch_a_browsers_sign_in,
    signing_out_everywhere_catches_a_device_sign_in_under_way,
    signing_out_of_one_app_ends_them_all_in_that_browser_only,
    an_expired_hint_posted_from_another_site_works_after_the_sign_in_lapsed,
    without_a_hint_of_its_own_the_browser_is_asked,
    a_faulty_sign_out_gets_a_page_and_ends_nothing,
    a_persons_token_signs_them_out_everywhere_and_strands_no_work,
    each_app_gets_a_logout_token_and_one_that_hangs_delays_no_other,
    a_logout_is_retried_across_a_restart_until_the_app_takes_it,
    a_logout_under_way_when_the_hub_stops_is_not_left_waiting,
    two_nodes_send_each_logout_once,
    a_logout_that_is_never_taken_is_audited_after_three_days,
);
