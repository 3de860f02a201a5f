//! Each denial of the gate has its own code, a sentence to act on and an audit entry, at sign-in and
//! at refresh.

use fieldpass_tests::raw_device::RawDevice;

use crate::prelude::*;

async fn denied_at_sign_in(hub: &TestHub, app: &str, email: &str, changes: Value, code: &str, advice: &str) {
    let (found, sentence) = hub.authorize(app, email, changes).await.refusal();
    assert!(found == code && sentence.contains(advice), "{found}: {sentence}");
    let entry = hub.audit("login.denied").await.pop().unwrap();
    assert_eq!(
        [&entry["details"]["code"], &entry["details"]["email"], &entry["app_id"], &entry["result"]],
        [code, email, app, "denied"]
    );
}

async fn denied_at_refresh(hub: &TestHub, app: &str, key: Option<&Key>, tokens: &Value, code: &str) {
    let reply = hub.refresh(app, key, tokens).await;
    reply.refused(400, code);
    assert_eq!(reply.json()["error"], "invalid_grant");
    assert_eq!(hub.audit("token.denied").await.pop().unwrap()["details"]["code"], code);
}

async fn someone_not_registered_is_denied(db: Db) {
    let hub = TestHub::start(db).await;
    denied_at_sign_in(&hub, "portal", "stranger@example.com", json!({}), "not_registered", "Ask IT").await;
    denied_at_sign_in(&hub, "console", "stranger@example.com", json!({}), "not_registered", "Ask IT").await;
    denied_at_sign_in(&hub, "portal", OTHER_IT, json!({}), "not_registered", "Ask IT").await;
}

async fn a_disabled_person_is_denied(db: Db) {
    let hub = TestHub::start(db).await;
    let tokens = hub.sign_in("portal", OP1, None).await;
    let code = hub.code("portal", OP1, json!({})).await;
    hub.disable(OP1).await;
    hub.token("portal", None, Site::code_fields(&code)).await.refused(400, "account_disabled");
    denied_at_sign_in(&hub, "portal", OP1, json!({}), "account_disabled", "Ask IT").await;
    denied_at_refresh(&hub, "portal", None, &tokens, "account_disabled").await;
    assert_eq!(hub.validate("portal", &tokens["access_token"]).await, json!({ "active": false }));
}

async fn a_person_at_another_provider_than_their_own_is_denied(db: Db) {
    let hub = TestHub::start(db).await;
    denied_at_sign_in(
        &hub,
        "portal",
        OP1,
        json!({ "provider": "google" }),
        "wrong_provider",
        "choose that one",
    )
    .await;
    hub.sign_in("portal", OP1, None).await;
}

async fn a_provider_that_the_app_does_not_allow_is_denied(db: Db) {
    let hub = TestHub::start(db).await;
    denied_at_sign_in(&hub, "vault", STAFF, json!({}), "provider_not_allowed", "Vault").await;
    let tokens = hub.sign_in("portal", STAFF, None).await;
    hub.set_app("portal", json!({ "providers": ["entra"] })).await.ok();
    denied_at_refresh(&hub, "portal", None, &tokens, "provider_not_allowed").await;
}

async fn an_inactive_app_is_denied_until_it_is_back(db: Db) {
    let hub = TestHub::start(db).await;
    let tokens = hub.sign_in("portal", OP1, None).await;
    hub.set_app("portal", json!({ "active": false })).await.ok();
    denied_at_sign_in(&hub, "portal", OP1, json!({}), "app_inactive", "Ask IT").await;
    denied_at_refresh(&hub, "portal", None, &tokens, "app_inactive").await;
    hub.set_app("portal", json!({ "active": true })).await.ok();
    hub.refresh("portal", None, &tokens).await.refused(400, "sign_in_ended");
    hub.sign_in("portal", OP1, None).await;
}

async fn a_missing_revoked_or_expired_grant_is_denied(db: Db) {
    let hub = TestHub::start(db).await;
    denied_at_sign_in(&hub, "vault", OP1, json!({}), "no_grant", "Ask IT").await;
    denied_at_sign_in(&hub, "console", OP1, json!({}), "no_grant", "Ask IT").await;

    let end = hub.world.now() + 10 * MINUTE;
    hub.approved_grant(OP1, json!({ "app": "vault", "role": "member", "expires_at": end })).await;
    let tokens = hub.sign_in("vault", OP1, None).await;
    assert_eq!(
        jwt_part(&text(&tokens["access_token"]), 1)["exp"],
        end.seconds(),
        "a token outlives its grant"
    );
    hub.world.pass(10 * MINUTE);
    denied_at_refresh(&hub, "vault", None, &tokens, "no_grant").await;

    let tokens = hub.sign_in("portal", OP1, None).await;
    hub.grants(OP1, json!({ "action": "revoke", "app": "portal" })).await.ok();
    denied_at_refresh(&hub, "portal", None, &tokens, "no_grant").await;
    hub.grants(OP1, json!({ "app": "portal", "role": "member" })).await.ok();
    denied_at_refresh(&hub, "portal", None, &tokens, "sign_in_ended").await;
}

async fn new_terms_stop_refresh_until_they_are_accepted(db: Db) {
    let hub = TestHub::start(db).await;
    let tokens = hub.sign_in("portal", OP1, None).await;
    hub.publish_terms("Newer.").await;
    denied_at_refresh(&hub, "portal", None, &tokens, "terms_required").await;
    assert_eq!(hub.validate("portal", &tokens["access_token"]).await["active"], true);
    hub.sign_in("portal", OP1, None).await;
    hub.refresh("portal", None, &tokens).await.ok();
}

async fn google_is_capped_at_the_internal_tier(db: Db) {
    let hub = TestHub::start(db).await;
    let tokens = hub.sign_in("portal", STAFF, None).await;
    hub.set_app("portal", json!({ "tier": "confidential" })).await.ok();
    denied_at_sign_in(&hub, "portal", STAFF, json!({}), "data_tier_exceeded", "company account").await;
    denied_at_refresh(&hub, "portal", None, &tokens, "data_tier_exceeded").await;
    assert_eq!(
        jwt_part(&text(&hub.sign_in("portal", OP1, None).await["access_token"]), 1)["dataClassCap"],
        "confidential"
    );
}

async fn a_device_app_issues_nothing_without_its_own_enrolled_key(db: Db) {
    let hub = TestHub::start(db).await;
    denied_at_sign_in(
        &hub,
        "field",
        OP1,
        json!({ "dpop_jkt": Key::default().jkt() }),
        "device_not_enrolled",
        "Plant Head",
    )
    .await;

    let device = RawDevice::ready(&hub, OP1).await;
    hub.set_app("rounds", json!({ "kind": "device" })).await.ok();
    hub.grants(OP1, json!({ "app": "rounds", "role": "member", "plant": "north" })).await.ok();
    denied_at_sign_in(
        &hub,
        "rounds",
        OP1,
        json!({ "dpop_jkt": device.key.jkt() }),
        "device_not_enrolled",
        "Plant Head",
    )
    .await;
    hub.refresh("field", None, &device.tokens).await.refused(400, "invalid_dpop_proof");
}

async fn a_revoked_device_is_denied(db: Db) {
    let hub = TestHub::start(db).await;
    let device = RawDevice::ready(&hub, OP1).await;
    hub.revoke(device.id).await;
    denied_at_sign_in(
        &hub,
        "field",
        OP1,
        json!({ "dpop_jkt": device.key.jkt() }),
        "device_revoked",
        "Plant Head",
    )
    .await;
    denied_at_refresh(&hub, "field", Some(&device.key), &device.tokens, "device_revoked").await;
}

async fn an_operator_from_another_plant_is_denied(db: Db) {
    let hub = TestHub::start(db).await;
    let device = RawDevice::ready(&hub, OP1).await;
    denied_at_sign_in(
        &hub,
        "field",
        OP_SOUTH,
        json!({ "dpop_jkt": device.key.jkt() }),
        "wrong_plant",
        "your own plant",
    )
    .await;
    hub.grants(OP1, json!({ "action": "replace", "app": "field", "role": "operator", "plant": "south" }))
        .await
        .ok();
    denied_at_refresh(&hub, "field", Some(&device.key), &device.tokens, "wrong_plant").await;
}

async fn the_first_denial_wins(db: Db) {
    let hub = TestHub::start(db).await;
    let stray = json!({ "dpop_jkt": Key::default().jkt() });
    // The wrong provider for the app, with no grant, on a key that is not enrolled.
    denied_at_sign_in(&hub, "field", STAFF, stray.clone(), "provider_not_allowed", "").await;
    denied_at_sign_in(&hub, "field", HEAD_NORTH, stray.clone(), "no_grant", "").await;
    hub.disable(STAFF).await;
    denied_at_sign_in(&hub, "field", STAFF, stray, "account_disabled", "").await;
}

async fn a_device_token_lasts_eight_hours_at_one_plant(db: Db) {
    let hub = TestHub::start(db).await;
    hub.grants(OP1, json!({ "app": "field", "role": "supervisor", "plant": "south" })).await.ok();
    let device = RawDevice::ready(&hub, OP1).await;
    let claims = hub.validate("field", &device.tokens["access_token"]).await;
    assert_eq!(
        (&device.tokens["token_type"], &device.tokens["expires_in"]),
        (&json!("DPoP"), &json!(8 * 3600))
    );
    assert_eq!([&claims["device"], &claims["cnf"]["jkt"]], [&json!(device.id), &json!(device.key.jkt())]);
    assert_eq!([&claims["roles"], &claims["plants"]], [&json!(["operator"]), &json!(["north"])]);
    assert_eq!(hub.validate("portal", &device.tokens["access_token"]).await, json!({ "active": false }));
    hub.world.pass(8 * HOUR);
    assert_eq!(hub.validate("field", &device.tokens["access_token"]).await, json!({ "active": false }));
}

on_both!(
    someone_not_registered_is_denied,
    a_disabled_person_is_denied,
    a_person_at_another_provider_than_their_own_is_denied,
    a_provider_that_the_app_does_not_allow_is_denied,
    an_inactive_app_is_denied_until_it_is_back,
    a_missing_revoked_or_expired_grant_is_denied,
    new_terms_stop_refresh_until_they_are_accepted,
    google_is_capped_at_the_internal_tier,
    a_device_app_issues_nothing_without_its_own_enrolled_key,
    a_revoked_device_is_denied,
    an_operator_from_another_plant_is_denied,
    the_first_denial_wins,
    a_device_token_lasts_eight_hours_at_one_plant,
);
