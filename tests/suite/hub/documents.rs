//! Publishing documents, and pulling them for offline reads.

use crate::prelude::*;

async fn bulk(hub: &Site, items: Value) -> fieldpass_tests::http::Reply {
    hub.backend(Method::POST, "/collections/orders").json(&json!({ "items": items })).send().await
}

async fn pulled(phone: &Phone) -> u64 {
    phone.sync().await.unwrap().pulled
}

async fn each_operator_gets_what_is_in_their_scope(db: Db) {
    let (hub, phone) = field(db).await;
    hub.grants(OP2, json!({ "app": "field", "role": "supervisor", "plant": "north" })).await.ok();
    hub.grants(OP1, json!({ "app": "field", "role": "supervisor", "plant": "south" })).await.ok();
    phone.login(OP2).await.unwrap();
    let items = json!([
        { "key": "all", "body": 0 },
        { "key": "north", "plant": "north", "body": 0 },
        { "key": "south", "plant": "south", "body": 0 },
        { "key": "supervisors", "role": "supervisor", "body": 0 },
        { "key": "first", "operator": OP1.to_uppercase(), "body": 0 },
        { "key": "second", "operator": hub.user_id(OP2).await, "body": 0 },
        { "key": "second-at-south", "operator": OP2, "plant": "south", "body": 0 },
    ]);
    assert_eq!(bulk(&hub, items).await.ok()["changed"], 7);
    let elsewhere = call(Method::PUT, hub.at("/api/v1/apps/portal/collections/orders/other-app"))
        .bearer(&hub.service_token("portal"));
    elsewhere.json(&json!({ "body": 0 })).send().await.ok();

    assert_eq!(pulled(&phone).await, 7);
    phone.link.cut();
    assert_eq!(phone.order_keys(), ["all", "north", "second", "supervisors"]);
    phone.switch_operator(OP1, None).unwrap();
    assert_eq!(phone.order_keys(), ["all", "first", "north"]);
    assert!(phone.read("unheard-of").unwrap().is_empty());
}

async fn only_changes_are_pulled_and_deletions_with_them(db: Db) {
    let (hub, phone) = field(db).await;
    let everything =
        json!((0..50).map(|n| json!({ "key": format!("k{n:02}"), "body": n })).collect::<Vec<_>>());
    bulk(&hub, everything.clone()).await.ok();
    assert_eq!((pulled(&phone).await, pulled(&phone).await), (50, 0));
    assert_eq!(bulk(&hub, everything).await.ok()["changed"], 0);
    for version in 0..3 {
        hub.publish("k01", json!({ "body": { "version": version } })).await;
    }
    hub.backend(Method::DELETE, "/collections/orders/k02").send().await.ok();
    hub.backend(Method::DELETE, "/collections/orders/never-there").send().await.ok();
    assert_eq!(pulled(&phone).await, 2);
    assert_eq!(phone.read_one("orders", "k01").unwrap().unwrap().body.get(), r#"{"version":2}"#);
    assert!(phone.read_one("orders", "k02").unwrap().is_none() && phone.order_keys().len() == 49);
    assert_eq!(pulled(&Phone::ready(&hub).await).await, 49, "a new phone was sent an old deletion");
}

async fn a_body_and_a_key_arrive_as_written_and_rest_sealed(db: Db) {
    let (hub, phone) = field(db).await;
    let body = r#"{ "torque": 1.50, "id": 12345678901234567890123, "note": "tighten-the-flange" }"#;
    hub.backend(Method::PUT, "/collections/orders/WO%2F7%20%C3%A9")
        .body(format!("{{\"body\": {body}}}"))
        .send()
        .await
        .ok();
    hub.publish("nothing", json!({ "body": null })).await;
    phone.synced().await;
    let documents = phone.read("orders").unwrap();
    assert_eq!(
        documents.iter().map(|document| (document.key.as_str(), document.body.get())).collect::<Vec<_>>(),
        [("WO/7 é", body), ("nothing", "null")]
    );
    assert!(["tighten-the-flange", "WO/7", "orders"].iter().all(|secret| !folder_holds(&phone.dir, secret)));
}

async fn a_document_that_leaves_the_scope_leaves_the_phone(db: Db) {
    let (hub, phone) = field(db).await;
    for (audience, is_there) in [
        (json!({ "plant": "north" }), true),
        (json!({ "plant": "south" }), false),
        (json!({ "plant": "north" }), true),
        (json!({ "operator": OP1 }), true),
        (json!({ "operator": OP2 }), false),
    ] {
        hub.publish("moving", with(json!({ "body": 1 }), audience.clone())).await;
        phone.synced().await;
        assert_eq!(phone.order_keys().len(), usize::from(is_there), "{audience}");
    }
}

async fn a_change_of_role_brings_and_takes_documents(db: Db) {
    let (hub, phone) = field(db).await;
    bulk(&hub, json!([{ "key": "operators", "role": "operator", "body": 0 }, { "key": "supervisors", "role": "supervisor", "body": 0 }])).await.ok();
    phone.synced().await;
    hub.grants(OP1, json!({ "action": "replace", "app": "field", "role": "supervisor", "plant": "north" }))
        .await
        .ok();
    phone.synced().await;
    assert_eq!(phone.order_keys(), ["supervisors"]);
    assert_eq!(phone.status().unwrap().operators[0].roles[0].as_str(), "supervisor");
}

async fn an_operator_who_moves_plant_loses_the_old_plants_data(db: Db) {
    let (hub, phone) = field(db).await;
    hub.publish("north", json!({ "plant": "north", "body": 0 })).await;
    phone.synced().await;
    hub.grants(OP1, json!({ "action": "replace", "app": "field", "role": "operator", "plant": "south" }))
        .await
        .ok();
    phone.synced().await;
    assert!(not_allowed(phone.read("orders"), State::SignedOut).contains("plant"));
    assert_eq!((phone.rows("documents"), phone.rows("operators")), (0, 0));
}

async fn a_pull_that_breaks_off_resumes_where_it_was(db: Db) {
    let (hub, mut phone) = field(db).await;
    bulk(
        &hub,
        json!(
            (0..3000).map(|n| json!({ "key": format!("k{n}"), "body": "x".repeat(200) })).collect::<Vec<_>>()
        ),
    )
    .await
    .ok();
    let mut answers = 0;
    phone.link.on("sync", move || {
        answers += 1;
        if answers > 2 { Fault::Offline } else { Fault::None }
    });
    let (first, result) = phone.sync_reporting().await;
    unreachable(result);
    assert!((1..3000).contains(&first.pulled));
    // One that it already has, deleted in the middle of the first pull.
    hub.backend(Method::DELETE, "/collections/orders/k0").send().await.ok();
    phone.restart();
    phone.link.heal();
    assert_eq!((first.pulled + pulled(&phone).await, phone.order_keys().len()), (3001, 2999));
}

async fn a_phone_that_missed_forgotten_deletions_starts_afresh(db: Db) {
    let (hub, away) = field(db).await;
    let regular = Phone::ready(&hub).await;
    bulk(&hub, json!([{ "key": "kept", "body": 0 }, { "key": "gone", "body": 0 }])).await.ok();
    away.synced().await;
    hub.backend(Method::DELETE, "/collections/orders/gone").send().await.ok();
    for _ in 0..2 {
        regular.synced().await;
        hub.world.pass(20 * DAY);
    }
    hub.sweep().await;
    assert_eq!((hub.count("documents").await, pulled(&regular).await), (1, 0));
    away.login(OP1).await.unwrap();
    away.synced().await;
    assert_eq!(away.order_keys(), ["kept"]);
}

async fn a_bulk_write_is_all_or_nothing_and_names_the_bad_item(db: Db) {
    let hub = TestHub::start(db).await;
    let nested: Value = (0..65).fold(json!(0), |inner, _| json!([inner]));
    for (item, status, code, cause) in [
        (json!({ "key": "b", "plant": "west", "body": 0 }), 400, "invalid_request", "no plant west"),
        (json!({ "key": "b", "role": "king", "body": 0 }), 400, "invalid_request", "no role"),
        (json!({ "key": "b", "operator": OTHER_IT, "body": 0 }), 400, "invalid_request", "operator"),
        (json!({ "key": "b" }), 400, "invalid_request", "body"),
        (json!({ "key": "a\u{0}", "body": 0 }), 400, "invalid_request", "key"),
        (json!({ "key": "b", "plants": ["north"], "body": 0 }), 400, "invalid_request", "plants"),
        (json!({ "key": "b", "body": nested }), 400, "invalid_request", "64 levels"),
        (json!({ "key": "b", "body": "x".repeat(256 * 1024) }), 413, "too_large", "256 KiB"),
    ] {
        let sentence = bulk(&hub, json!([{ "key": "a", "body": 0 }, item])).await.refused(status, code);
        assert!(sentence.contains("items[1]") && sentence.contains(cause), "{sentence}");
    }
    bulk(&hub, json!(vec![json!({ "key": "a", "body": 0 }); 5001])).await.refused(413, "too_large");
    let foreign = call(Method::PUT, hub.at("/api/v1/apps/field/collections/orders/a"))
        .bearer(&hub.service_token("portal"));
    foreign.json(&json!({ "body": 0 })).send().await.refused(403, "insufficient_permissions");
    assert_eq!(hub.count("documents").await, 0);
}

on_both!(
    each_operator_gets_what_is_in_their_scope,
    only_changes_are_pulled_and_deletions_with_them,
    a_body_and_a_key_arrive_as_written_and_rest_sealed,
    a_document_that_leaves_the_scope_leaves_the_phone,
    a_change_of_role_brings_and_takes_documents,
    an_operator_who_moves_plant_loses_the_old_plants_data,
    a_pull_that_breaks_off_resumes_where_it_was,
    a_phone_that_missed_forgotten_deletions_starts_afresh,
    a_bulk_write_is_all_or_nothing_and_names_the_bad_item,
);
