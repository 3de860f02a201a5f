//! An app's capture feed.

use fieldpass_tests::raw_device::RawDevice;
use futures_util::future::join_all;

use crate::prelude::*;

async fn page(hub: &Site, query: &str) -> Value {
    hub.backend(Method::GET, &format!("/captures?{query}")).send().await.ok()
}

async fn a_payload_arrives_byte_for_byte_with_its_author(db: Db) {
    let (hub, phone) = field(db).await;
    let payload = "{ \"z\": 1.10, \"a\":123456789012345678901234567890,\n\"a\": \"\\u0000 \\ud83d é <b>\", \"e\": 1E400 }";
    let captured = phone.capture("reading", format!("  {payload}\r\n").as_bytes(), &[]).unwrap();
    phone.synced().await;
    let raw = hub.backend(Method::GET, "/captures").send().await.text();
    assert!(raw.contains(&format!("\"payload\":{payload},")), "{raw}");
    let item = &serde_json::from_str::<Value>(&raw.replace(payload, "0")).unwrap()["items"][0];
    let expected = json!({
        "id": captured.id, "kind": "reading", "seq": 1, "device_id": phone.id(), "plant": "north", "attachments": [],
        "operator": { "id": hub.user_id(OP1).await, "email": OP1 }, "time_uncertain": false,
    });
    assert_eq!(with(item.clone(), expected), with(item.clone(), json!({})));
    assert_eq!(item.get("amends"), Some(&Value::Null));
}

async fn the_cursor_is_always_set_and_pages_without_gaps(db: Db) {
    let (hub, phone) = field(db).await;
    let empty = page(&hub, "").await;
    assert_eq!(empty["items"], json!([]));
    let ids = phone.take_readings(5);
    phone.synced().await;
    let (mut cursor, mut seen) = (text(&empty["next_cursor"]), Vec::new());
    for size in [2, 2, 1, 0, 0] {
        let next = page(&hub, &format!("limit=2&after={cursor}")).await;
        assert_eq!(next["items"].as_array().unwrap().len(), size);
        seen.extend(column(next["items"].as_array().unwrap(), "/id"));
        cursor = text(&next["next_cursor"]);
    }
    assert_eq!(seen, ids);
}

async fn a_page_of_large_captures_ends_early(db: Db) {
    let (hub, phone) = field(db).await;
    (0..40).for_each(|_| _ = phone.take(json!("x".repeat(250_000))));
    phone.synced().await;
    assert_eq!(page(&hub, "limit=1000").await["items"].as_array().unwrap().len(), 34);
    assert_eq!(hub.feed().await.len(), 40);
}

async fn a_waiting_reader_is_woken_by_a_delivery(db: Db) {
    let (hub, phone) = field(db.clone()).await;
    // Only PostgreSQL carries news between nodes.
    let other = hub.another_node().await;
    let reader = if db.url().is_some() { &other } else { &hub };
    let deliver = async {
        page(reader, "wait=1").await;
        phone.take(json!(1));
        phone.synced().await
    };
    let (woken, _) = tokio::join!(page(reader, "wait=60"), deliver);
    assert_eq!(woken["items"][0]["payload"], 1);
}

async fn a_reader_that_pages_during_parallel_uploads_misses_nothing(db: Db) {
    let hub = TestHub::start(db).await;
    let mut devices = Vec::new();
    for _ in 0..6 {
        devices.push(RawDevice::ready(&hub, OP1).await);
    }
    // Batches of very different sizes, so that one that starts first can commit last.
    let upload = async |(index, device): (usize, &RawDevice)| {
        let (size, mut position) = (if index % 2 == 0 { 200 } else { 1 }, device.first);
        for _ in 0..5 {
            let records = device.records(size);
            device.push(&hub, position, &records).await;
            position = RawDevice::after(position, &records);
        }
    };
    let read = async {
        let (mut cursor, mut seen) = (String::new(), Vec::new());
        while seen.len() < 3015 {
            let next = page(&hub, &format!("wait=20&limit=1000&after={cursor}")).await;
            assert_ne!(next["items"], json!([]), "the cursor skipped {} captures", 3015 - seen.len());
            seen.extend(column(next["items"].as_array().unwrap(), "/id"));
            cursor = text(&next["next_cursor"]);
        }
        seen
    };
    let (seen, _) = tokio::join!(read, join_all(devices.iter().enumerate().map(upload)));
    assert_eq!(seen, column(&hub.feed().await, "/id"));
}

async fn only_the_apps_own_live_service_token_reads_its_feed(db: Db) {
    let hub = TestHub::start(db).await;
    let read = async |token: &str| get(hub.at("/api/v1/apps/field/captures")).bearer(token).send().await;
    get(hub.at("/api/v1/apps/field/captures")).send().await.refused(401, "authentication_required");
    read("chub_svc_guess").await.refused(401, "invalid_token");
    read(&text(&hub.sign_in("console", IT, None).await["access_token"])).await.refused(401, "invalid_token");
    read(&hub.service_token("portal")).await.refused(403, "insufficient_permissions");
    post(hub.at("/api/v1/tokens/validate"))
        .json(&json!({ "token": "x" }))
        .send()
        .await
        .refused(401, "authentication_required");
    assert_eq!(hub.validate("field", &json!("not a token")).await, json!({ "active": false }));

    hub.post(OTHER_IT, "/apps/field/service-tokens", json!({})).await.refused(404, "not_found");
    let made = hub.post(IT, "/apps/field/service-tokens", json!({})).await.ok();
    read(&text(&made["token"])).await.ok();
    let revoke = format!("/apps/field/service-tokens/{}/revoke", text(&made["id"]));
    hub.post(OTHER_IT, &revoke, json!({ "reason": "x" })).await.refused(404, "not_found");
    hub.post(IT, &revoke, json!({ "reason": "leaked" })).await.ok();
    read(&text(&made["token"])).await.refused(401, "invalid_token");
    assert_eq!(
        hub.list(IT, "/apps/field/service-tokens")
            .await
            .iter()
            .filter(|token| token["revoked_at"].is_null())
            .count(),
        1
    );
}

on_both!(
    a_payload_arrives_byte_for_byte_with_its_author,
    the_cursor_is_always_set_and_pages_without_gaps,
    a_page_of_large_captures_ends_early,
    a_waiting_reader_is_woken_by_a_delivery,
    a_reader_that_pages_during_parallel_uploads_misses_nothing,
    only_the_apps_own_live_service_token_reads_its_feed,
);
