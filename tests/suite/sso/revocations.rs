//! The feed that tells apps which tokens to refuse.

use crate::prelude::*;

fn items(page: &Value) -> Vec<(String, String, u64)> {
    let item = |item: &Value| (text(&item["sid"]), text(&item["kind"]), item["min_ver"].as_u64().unwrap());
    page["items"].as_array().unwrap().iter().map(item).collect()
}

fn after(page: &Value) -> String {
    format!("after={}", text(&page["next_cursor"]))
}

async fn it_tells_a_stale_token_from_an_ended_sign_in_and_only_to_that_app(db: Db) {
    let (hub, phone) = field(db).await;
    let tokens = hub.sign_in("portal", OP1, None).await;
    let (sid, start) = (text(&claims(&tokens)["sid"]), hub.revocations("portal", "").await.ok());
    hub.grants(OP1, json!({ "app": "portal", "role": "admin" })).await.ok();
    let stale = hub.revocations("portal", &after(&start)).await.ok();
    let ver = claims(&hub.refresh("portal", None, &tokens).await.ok())["ver"].as_u64().unwrap();
    assert!(
        items(&stale) == [(sid.clone(), "stale".into(), ver)]
            && ver > claims(&tokens)["ver"].as_u64().unwrap()
    );

    hub.revoke(phone.id()).await;
    hub.disable(OP1).await;
    assert_eq!(
        items(&hub.revocations("portal", &after(&stale)).await.ok()),
        [(sid, "ended".into(), ver + 1)]
    );
    assert_eq!(items(&hub.revocations("portal", "limit=1").await.ok()), items(&stale));
    let on_phones = hub.revocations("field", "").await.ok();
    assert_eq!((items(&on_phones).len(), &on_phones["items"][0]["sub"]), (1, &claims(&tokens)["sub"]));
    get(hub.at("/api/v1/revocations")).send().await.refused(401, "authentication_required");
    hub.revocations("portal", "app=field").await.refused(403, "insufficient_permissions");
    hub.revocations("portal", "after=7").await.refused(400, "invalid_cursor");
}

async fn a_waiting_reader_hears_at_once(db: Db) {
    let hub = TestHub::start(db).await;
    hub.sign_in("portal", OP1, None).await;
    let node = hub.another_node().await;
    // Only PostgreSQL passes news between nodes.
    let reader: &Site = if hub.db.url().is_some() { &node } else { &hub };
    let query = format!("{}&wait=60", after(&reader.revocations("portal", "").await.ok()));
    let (heard, ()) = tokio::join!(reader.revocations("portal", &query), hub.disable(OP1));
    assert_eq!(items(&heard.ok()).len(), 1);
}

async fn a_change_of_rules_reaches_every_sign_in_in_pages(db: Db) {
    let hub = TestHub::start(db).await;
    hub.sign_in("portal", OP1, None).await;
    let copies: Vec<String> =
        (0..300).map(|n| format!("SELECT '00000000-0000-4000-8000-{n:012}' AS id")).collect();
    let columns = "user_id, app_id, provider_id, scope, generation, ver, assurance, signed_in_at, rotated_at, latest_issue_at";
    let copy = format!(
        "INSERT INTO sessions (id, {columns}) SELECT copy.id, {columns} FROM sessions, ({}) copy",
        copies.join(" UNION ")
    );
    hub.sql(&copy).await.unwrap();
    hub.set_app("portal", json!({ "name": "Renamed" })).await.ok();
    let first = hub.revocations("portal", "limit=200").await.ok();
    let rest = hub.revocations("portal", &format!("limit=200&{}", after(&first))).await.ok();
    let sids: std::collections::BTreeSet<_> = [items(&first), items(&rest)].concat().into_iter().collect();
    assert_eq!(sids.len(), 301);
}

async fn a_cursor_survives_the_sweep_but_not_a_restore(db: Db) {
    let mut hub = TestHub::start(db).await;
    for person in [OP1, OP2, OP_SOUTH] {
        hub.sign_in("portal", person, None).await;
    }
    hub.disable(OP1).await;
    let old = hub.revocations("portal", "").await.ok();
    hub.world.pass(DAY);
    hub.sweep().await;
    assert_eq!(hub.count("revocations").await, 1, "a token of a day could still be live");
    hub.world.pass(HOUR);
    hub.sweep().await;
    assert!(items(&hub.revocations("portal", &after(&old)).await.ok()).is_empty());

    hub.back_up().await;
    hub.disable(OP2).await;
    let lost = hub.revocations("portal", &after(&old)).await.ok();
    hub.restore().await;
    hub.revocations("portal", &after(&lost)).await.refused(410, "cursor_reset");
    assert_eq!(
        items(&hub.revocations("portal", "").await.ok()),
        items(&lost),
        "the journal did not end it again"
    );
}

async fn a_role_change_after_a_restore_reaches_tokens_that_the_hub_forgot(db: Db) {
    let mut hub = TestHub::start(db).await;
    let tokens = hub.sign_in("portal", IT, None).await;
    hub.back_up().await;
    for name in ["One", "Two"] {
        hub.set_app("portal", json!({ "name": name })).await.ok();
    }
    let tokens = hub.refresh("portal", None, &tokens).await.ok();
    hub.world.pass(MINUTE);
    hub.restore().await;
    hub.grants(IT, json!({ "action": "replace", "app": "portal", "role": "member" })).await.ok();
    assert!(items(&hub.revocations("portal", "").await.ok())[0].2 > claims(&tokens)["ver"].as_u64().unwrap());
    assert!(!hub.is_live("portal", &tokens).await);
}

async fn a_restore_revives_no_sign_out_everywhere_old_identity_or_old_secret(db: Db) {
    let (mut hub, mut browser) = (TestHub::start(db).await, Browser::default());
    let (signed_out, moved) =
        (hub.sign_in_from(&mut browser, "portal", OP1).await, hub.sign_in("portal", OP2, None).await);
    let (in_vault, moving) =
        (hub.sign_in("vault", IT, None).await, format!("/users/{}/provider", hub.user_id(OP2).await));
    hub.back_up().await;
    post(hub.at("/api/v1/logout")).bearer(&text(&signed_out["access_token"])).send().await.ok();
    hub.post(IT, &moving, json!({ "provider": "google", "reason": "taken over" })).await.ok();
    hub.post(IT, "/apps/vault/secret", json!({})).await.ok();
    hub.restore().await;
    hub.refresh("portal", None, &signed_out).await.refused(400, "sign_in_ended");
    assert_eq!(
        browser.open(&hub.authorize_url("portal", OP1, json!({ "prompt": "none" }))).await.refusal().0,
        "login_required"
    );
    hub.refresh("portal", None, &moved).await.refused(400, "wrong_provider");
    hub.refresh("vault", None, &in_vault).await.refused(401, "invalid_client");

    let later = hub.sign_in("portal", OP1, None).await;
    hub.post(IT, &moving, json!({ "provider": "entra", "reason": "recovered" })).await.ok();
    let back = hub.sign_in("portal", OP2, None).await;
    hub.restart().await;
    assert!(
        hub.is_live("portal", &later).await && hub.is_live("portal", &back).await,
        "a start replayed it again"
    );
}

async fn a_sign_in_ends_when_its_grant_runs_out_or_the_rules_shut_it_out(db: Db) {
    let (hub, phone) = field(db).await;
    let ended = async || {
        items(&hub.revocations("portal", "").await.ok())
            .into_iter()
            .filter(|item| item.1 == "ended")
            .map(|item| item.0)
            .collect::<Vec<_>>()
    };
    let mut expected = Vec::new();
    let mut signed_in = Vec::new();
    for person in [OP2, OP_SOUTH] {
        hub.grants(
            person,
            json!({ "app": "portal", "role": "member", "expires_at": hub.world.now() + MINUTE }),
        )
        .await
        .ok();
    }
    for person in [OP_SOUTH, OP2, STAFF, IT, OP1] {
        signed_in.push(text(&claims(&hub.sign_in("portal", person, None).await)["sid"]));
    }
    hub.world.pass(MINUTE);
    for (step, sid) in signed_in.into_iter().enumerate() {
        match step {
            0 => drop(hub.grants(OP_SOUTH, json!({ "app": "portal", "role": "member" })).await.ok()),
            1 => hub.sweep().await,
            2 => drop(hub.set_app("portal", json!({ "providers": ["entra"] })).await.ok()),
            3 => drop(hub.set_app("portal", json!({ "roles": { "member": [] } })).await.ok()),
            _ => drop(hub.set_app("portal", json!({ "active": false })).await.ok()),
        }
        expected.push(sid);
        assert_eq!(ended().await, expected);
    }
    for active in [false, true] {
        hub.set_app("field", json!({ "active": active })).await.ok();
        phone.synced().await;
    }
    phone.is(State::Active);
}

on_both!(
    a_role_change_after_a_restore_reaches_tokens_that_the_hub_forgot,
    a_restore_revives_no_sign_out_everywhere_old_identity_or_old_secret,
    a_sign_in_ends_when_its_grant_runs_out_or_the_rules_shut_it_out,
    it_tells_a_stale_token_from_an_ended_sign_in_and_only_to_that_app,
    a_waiting_reader_hears_at_once,
    a_change_of_rules_reaches_every_sign_in_in_pages,
    a_cursor_survives_the_sweep_but_not_a_restore,
);
