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
    assert_eq!(items(&stale), [(sid.clone(), "stale".into(), 2)]);
    assert_eq!(claims(&hub.refresh("portal", None, &tokens).await.ok())["ver"], 2);

    hub.revoke(phone.id()).await;
    hub.disable(OP1).await;
    assert_eq!(items(&hub.revocations("portal", &after(&stale)).await.ok()), [(sid, "ended".into(), 3)]);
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
    let columns = "user_id, app_id, provider_id, scope, generation, ver, assurance, signed_in_at, rotated_at";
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

on_both!(
    it_tells_a_stale_token_from_an_ended_sign_in_and_only_to_that_app,
    a_waiting_reader_hears_at_once,
    a_change_of_rules_reaches_every_sign_in_in_pages,
    a_cursor_survives_the_sweep_but_not_a_restore,
);
