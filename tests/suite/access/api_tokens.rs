//! API tokens, from asking for one to its suspension.

use super::*;

async fn apply(hub: &TestHub, who: &str, more: Value) -> Reply {
    let usual = json!({ "name": "Reporting", "app": "portal", "abilities": ["reports:read"], "expires_at": hub.world.after(30 * DAY) });
    hub.post(who, "/api-tokens", with(usual, more)).await
}

async fn act(hub: &Site, who: &str, token: &Value, verb: &str, body: Value) -> Reply {
    hub.post(who, &format!("/api-tokens/{}/{verb}", text(&token["id"])), body).await
}

async fn read(hub: &Site, token: &Value) -> Value {
    hub.get(IT, &format!("/api-tokens/{}", text(&token["id"]))).await.ok()
}

async fn approved(hub: &TestHub, more: Value) -> Value {
    let asked = apply(hub, IT, more).await.ok();
    assert_eq!(hub.approve_all().await, 1);
    act(hub, IT, &asked, "collect", Value::Null).await.ok()
}

async fn it_is_shown_once_stored_as_argon2id_and_hashed_once(db: Db) {
    let mut hub = TestHub::start(db).await;
    let issued = apply(&hub, IT, json!({})).await.ok();
    let secret = text(&issued["token"]);
    assert!(
        secret.starts_with("chub_api_")
            && text(&issued["env"]).contains(&format!("FIELDPASS_API_TOKEN={secret}\n"))
    );
    assert!(!read(&hub, &issued).await.to_string().contains(&secret) && !folder_holds(&hub.data, &secret));
    let hashes = hub.sql("SELECT hash FROM api_tokens; SELECT hash FROM service_tokens").await.unwrap();
    assert!(hashes.len() == 4 && hashes.iter().all(|hash| hash.starts_with("$argon2id$")));

    hub.restart().await;
    for round in 0..20 {
        assert_eq!(hub.validate("portal", &issued["token"]).await["permissions"], json!(["reports:read"]));
        assert_eq!(
            hub.validate("portal", &json!(format!("{}{round:02}!", &secret[..secret.len() - 3]))).await,
            json!({ "active": false })
        );
    }
    // This token and the app's own, and no guess.
    assert_eq!(hub.metric("fieldpass_token_hashes").await, 2.0);
    assert_eq!(hub.validate("field", &issued["token"]).await["active"], false);
    let usage = read(&hub, &issued).await["usage"].clone();
    assert!(usage["today"] == 20 && usage["last_used_at"].is_string(), "{usage}");
}

async fn the_tier_of_its_abilities_says_who_approves(db: Db) {
    let hub = staffed(db).await;
    for (more, approver, cap) in [
        (json!({ "abilities": ["plants:coords"] }), ICT, "confidential"),
        (json!({ "abilities": ["reports:read", "audit:read"] }), CHIEF, "secret"),
        (json!({ "rate_tier": 2 }), ICT, "internal"),
    ] {
        let asked = apply(&hub, IT, more).await.ok();
        assert!(asked["status"] == "pending" && asked["token"].is_null());
        act(&hub, IT, &asked, "collect", Value::Null).await.refused(409, "conflict");
        hub.approve(approver, &json!({ "id": asked["request"] })).await.ok();
        act(&hub, IT_ADMIN, &asked, "collect", Value::Null).await.refused(403, "insufficient_permissions");
        let token = act(&hub, IT, &asked, "collect", Value::Null).await.ok()["token"].clone();
        act(&hub, IT, &asked, "collect", Value::Null).await.refused(409, "conflict");
        assert_eq!(hub.validate("portal", &token).await["dataClassCap"], cap);
    }
    let asked = apply(&hub, IT, json!({ "rate_tier": 3 })).await.ok();
    let request = hub.list(ICT, "/requests?waiting=true").await.remove(0);
    hub.post(ICT, &format!("/requests/{}/reject", text(&request["id"])), json!({ "reason": "too fast" }))
        .await
        .ok();
    assert_eq!(read(&hub, &asked).await["status"], "rejected");
    act(
        &hub,
        IT,
        &apply(&hub, IT, json!({ "rate_tier": 3 })).await.ok(),
        "revoke",
        json!({ "reason": "not needed" }),
    )
    .await
    .ok();
    assert_eq!(hub.approve_all().await, 0);
}

async fn it_never_does_more_or_lasts_longer_than_it_may(db: Db) {
    let hub = staffed(db).await;
    apply(&hub, IT, json!({ "expires_at": hub.world.after(366 * DAY) }))
        .await
        .refused(400, "invalid_request");
    apply(&hub, IT, json!({ "abilities": ["admin:all"] })).await.refused(403, "insufficient_permissions");
    apply(&hub, APP_ADMIN, json!({})).await.refused(403, "insufficient_permissions");
    hub.grants(APP_ADMIN, json!({ "app": "portal", "role": "admin" })).await.ok();
    let issued =
        apply(&hub, APP_ADMIN, json!({ "abilities": ["reports:read", "reports:write", "plants:read"] }))
            .await
            .ok();
    let abilities = async || hub.validate("portal", &issued["token"]).await["permissions"].clone();

    hub.grants(APP_ADMIN, json!({ "action": "replace", "app": "portal", "role": "member" })).await.ok();
    assert_eq!(abilities().await, json!(["plants:read", "reports:read"]));
    hub.set_app("portal", json!({ "emergency": { "role": "admin", "open_to": ["member"], "seconds": 600 } }))
        .await
        .ok();
    let emergency = json!({ "app": "portal", "justification": "The month cannot be closed" });
    as_person(&hub, "portal", APP_ADMIN, Method::POST, "/emergency").await.json(&emergency).send().await.ok();
    assert_eq!(abilities().await, json!(["plants:read", "reports:read"]));
    hub.set_app("portal", json!({ "permission_tiers": { "plants:read": "secret" } })).await.ok();
    assert_eq!(abilities().await, json!(["reports:read"]));
    hub.disable(APP_ADMIN).await;
    hub.post(IT, &format!("/users/{}/enable", hub.user_id(APP_ADMIN).await), json!({ "reason": "back" }))
        .await
        .ok();
    assert_eq!(abilities().await, Value::Null);
}

async fn an_outsiders_token_waits_for_its_agreement(db: Db) {
    let hub = TestHub::start(db).await;
    let agreement =
        json!({ "party": "Example Auditors", "reference": "DSA-12", "signed_at": hub.world.now() });
    let asked = apply(&hub, IT, json!({ "external": true })).await.ok();
    assert!(
        asked["status"] == "pending"
            && asked["stage"] == "awaiting_agreement"
            && hub.approve_all().await == 0
    );
    act(&hub, IT, &asked, "collect", Value::Null).await.refused(409, "conflict");
    assert_eq!(act(&hub, IT, &asked, "agreement", agreement.clone()).await.ok()["status"], "approved");
    assert_eq!(act(&hub, IT, &asked, "collect", Value::Null).await.ok()["status"], "active");
    let writing =
        apply(&hub, IT, json!({ "external": true, "agreement": agreement, "abilities": ["reports:write"] }))
            .await
            .ok();
    assert_eq!(writing["stage"], "awaiting_approval");
}

async fn a_token_for_the_hub_opens_only_its_own_routes(db: Db) {
    let hub = TestHub::start(db).await;
    let hr = text(&approved(&hub, json!({ "app": "console", "abilities": ["users:write"] })).await["token"]);
    let siem = text(&approved(&hub, json!({ "app": "console", "abilities": ["audit:read"] })).await["token"]);
    let admin =
        |method, path: &str, token: &str| call(method, hub.at(&format!("/api/v1/admin{path}"))).bearer(token);
    let made =
        admin(Method::POST, "/users", &hr).json(&json!({ "email": "starter@example.com" })).send().await;
    assert_eq!([made.header("x-ratelimit-limit"), made.header("x-ratelimit-remaining")], ["60", "59"]);
    assert!(made.header("x-token-expires-in").parse::<u64>().unwrap().abs_diff(30 * DAY.as_secs()) < 60);
    let id = text(&made.ok()["id"]);
    admin(Method::POST, &format!("/users/{id}/disable"), &hr)
        .json(&json!({ "reason": "never came" }))
        .send()
        .await
        .ok();
    admin(Method::GET, "/audit/feed", &siem).send().await.ok();
    for (method, path, token) in [
        (Method::GET, "/audit/feed".into(), &hr),
        (Method::POST, "/users".into(), &siem),
        (Method::POST, format!("/users/{id}/grants"), &hr),
        (Method::POST, "/api-tokens".into(), &hr),
    ] {
        assert!(
            [401, 403].contains(&admin(method, &path, token).json(&json!({})).send().await.status),
            "{path}"
        );
    }
    assert!(hub.audit("user.disabled").await[0].to_string().contains("API token"));
}

async fn three_strikes_suspend_it_and_a_caller_that_waits_gets_none(db: Db) {
    let hub = TestHub::start(db).await;
    let issued = apply(&hub, IT, json!({})).await.ok();
    let check = async || hub.validate("portal", &issued["token"]).await;
    let next_minute = || {
        hub.world.pass(
            hub.world.after(MINUTE).rounded_down(MINUTE).since(hub.world.now()) + Duration::from_millis(10),
        )
    };
    for refusals in [3, 10, 10, 10] {
        assert_eq!(read(&hub, &issued).await["status"], "active");
        next_minute();
        for left in (0..60).rev() {
            assert_eq!(check().await["rate_limit"]["remaining"], left);
        }
        for _ in 0..refusals {
            let refused = check().await;
            assert!(
                refused["active"] == false && refused["retry_after"].as_u64().is_some_and(|wait| wait <= 60),
                "{refused}"
            );
        }
    }
    next_minute();
    assert_eq!(check().await, json!({ "active": false }));
    let shown = read(&hub, &issued).await;
    assert!(shown["status"] == "suspended" && shown["usage"]["refused"] == 33, "{shown}");
    assert!(notices(&hub, IT).await[0].contains("is suspended"));
    act(&hub, IT, &issued, "resume", Value::Null).await.ok();
    assert_eq!(check().await["active"], true);
}

on_both!(
    it_is_shown_once_stored_as_argon2id_and_hashed_once,
    the_tier_of_its_abilities_says_who_approves,
    it_never_does_more_or_lasts_longer_than_it_may,
    an_outsiders_token_waits_for_its_agreement,
    a_token_for_the_hub_opens_only_its_own_routes,
    three_strikes_suspend_it_and_a_caller_that_waits_gets_none,
);
