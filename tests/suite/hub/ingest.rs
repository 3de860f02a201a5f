//! What the hub does with a capture.

use fieldpass_protocol::capture::Position;
use fieldpass_protocol::ids::ChainId;
use fieldpass_protocol::lease::LeaseId;
use fieldpass_tests::raw_device::{RawDevice, answer};
use futures_util::future::join_all;

use crate::prelude::*;

async fn setup(db: Db) -> (TestHub, RawDevice) {
    let hub = TestHub::start(db).await;
    let device = RawDevice::ready(&hub, OP1).await;
    (hub, device)
}

fn all_held(count: usize, reason: &str) -> Value {
    json!([{ "count": count, "held": reason }])
}

async fn one_batch_sent_twenty_times_in_parallel_is_stored_once(db: Db) {
    let (hub, device) = setup(db).await;
    let (other, records) = (hub.another_node().await, device.records(150));
    let replies = join_all(
        [&hub, &other].into_iter().cycle().take(20).map(|node| device.send(node, device.first, &records)),
    )
    .await;
    let receipts: Vec<Value> = replies.iter().map(|reply| answer(reply)["receipt"].clone()).collect();
    assert_eq!(receipts[0]["runs"], json!([{ "count": 150 }]));
    assert!(receipts.iter().all(|receipt| *receipt == receipts[0]));
    assert_eq!(column(&hub.feed().await, "/seq"), (1..=150).map(|seq| seq.to_string()).collect::<Vec<_>>());
    assert_eq!(hub.count("batches").await, 1);
}

async fn overlapping_batches_deliver_each_capture_once(db: Db) {
    let (hub, device) = setup(db).await;
    let records = device.records(6);
    for range in [0..3, 1..5, 0..2, 5..6] {
        let first = RawDevice::after(device.first, &records[..range.start]);
        assert_eq!(
            device.push(&hub, first, &records[range.clone()]).await,
            json!([{ "count": range.len() }])
        );
    }
    assert_eq!(column(&hub.feed().await, "/payload/n"), ["0", "1", "2", "3", "4", "5"]);
}

async fn one_capture_of_ten_is_held_and_blocks_nothing(db: Db) {
    let (hub, device) = setup(db).await;
    hub.set_app("field", json!({ "device": { "kinds": ["reading"] } })).await.ok();
    let mut records = device.records(10);
    records[3] = device.record(json!({ "kind": "hazard" }), "{}");
    let expected = json!([{ "count": 3 }, { "count": 1, "held": "refused_by_policy" }, { "count": 6 }]);
    assert_eq!(device.push(&hub, device.first, &records).await, expected);
    assert_eq!(device.push(&hub, device.first, &records).await, expected);
    assert_eq!((hub.feed().await.len(), column(&hub.quarantine().await, "/seq")), (9, vec!["4".to_owned()]));
}

async fn backdating_rescues_nothing_from_a_revoked_device(db: Db) {
    let (hub, device) = setup(db).await;
    let records = device.records(2);
    hub.world.pass(HOUR);
    hub.revoke(device.id).await;
    assert_eq!(device.push(&hub, device.first, &records).await, all_held(2, "device_revoked"));
    assert!(hub.feed().await.is_empty());
}

async fn the_authors_access_must_be_unbroken_since_the_lease(db: Db) {
    let (hub, device) = setup(db).await;
    let records = device.records(5);
    let push = async |n: usize| {
        device.push(&hub, RawDevice::after(device.first, &records[..n]), &records[n..=n]).await
    };
    let grant = |action, role| json!({ "action": action, "app": "field", "role": role, "plant": "north" });

    hub.publish_terms("New terms strand no work.").await;
    assert_eq!(push(0).await, json!([{ "count": 1 }]));
    hub.grants(OP1, grant("replace", "supervisor")).await.ok();
    assert_eq!(push(1).await, json!([{ "count": 1 }]), "a promotion is no break");
    hub.grants(OP1, grant("revoke", "supervisor")).await.ok();
    assert_eq!(push(2).await, all_held(1, "author_without_grant"));
    hub.grants(OP1, grant("grant", "operator")).await.ok();
    assert_eq!(push(3).await, all_held(1, "author_without_grant"));
    hub.disable(OP1).await;
    assert_eq!(push(4).await, all_held(1, "author_disabled"));
}

async fn a_capture_needs_a_lease_that_the_hub_signed_for_this_device(db: Db) {
    let (hub, device) = setup(db).await;
    let borrowed = RawDevice::ready(&hub, OP2).await.lease();
    let forged = device.key.jws(&jwt_part(&device.lease(), 0), &jwt_part(&device.lease(), 1));
    let access_token = text(&device.tokens["access_token"]);
    let records = [&borrowed, &forged, &access_token, "never sent"]
        .map(|lease| device.record(json!({ "lease": LeaseId::of(lease) }), "1"));
    let reply = device
        .batch_call(&hub, device.first, &records, json!([borrowed, forged, access_token]))
        .await
        .send()
        .await;
    assert_eq!(answer(&reply)["receipt"]["runs"], all_held(4, "lease_invalid"));
    assert_eq!(column(&hub.quarantine().await, "/operator"), ["null"; 4]);
}

async fn a_late_capture_is_delivered_only_if_its_time_is_certain_and_in_its_lease(db: Db) {
    let (hub, device) = setup(db).await;
    let made = |header| device.record(header, "1");
    let (certain, uncertain) = (made(json!({})), made(json!({ "uncertain": true })));
    assert_eq!(
        device.push(&hub, device.first, std::slice::from_ref(&uncertain)).await,
        json!([{ "count": 1 }])
    );
    hub.world.pass(8 * DAY);
    let records = [uncertain.clone(), certain, uncertain, made(json!({}))];
    let expected = json!([{ "count": 2 }, { "count": 1, "held": "time_uncertain" }, { "count": 1, "held": "outside_lease" }]);
    assert_eq!(device.push(&hub, device.first, &records).await, expected);
}

async fn claimed_times_are_kept_between_the_lease_and_the_arrival_and_in_order(db: Db) {
    let (hub, device) = setup(db).await;
    let start = hub.world.now();
    hub.world.pass(2 * HOUR);
    let claimed = [start - DAY, start + HOUR, start + MINUTE, start + 5 * HOUR];
    device
        .push(
            &hub,
            device.first,
            &claimed.map(|at| device.record(json!({ "at": at.millis(), "skew": -1000 }), "1")),
        )
        .await;
    let feed = hub.feed().await;
    let lease_start = text(&jwt_part(&device.lease(), 1)["issued_at"]);
    assert_eq!(
        column(&feed, "/captured_at"),
        [lease_start, claimed[1].to_string(), claimed[1].to_string(), text(&feed[3]["received_at"])]
    );
    assert_eq!(column(&feed, "/device_time"), claimed.map(|at| at.shifted(-1000).to_string()));
}

async fn a_fork_is_held_and_the_true_chain_and_a_new_one_flow_on(db: Db) {
    let (hub, device) = setup(db).await;
    let (true_chain, mut fork) = (device.records(4), device.records(6));
    fork[0] = true_chain[0].clone();
    device.push(&hub, device.first, &true_chain[..3]).await;
    assert_eq!(
        device.push(&hub, device.first, &fork[..5]).await,
        json!([{ "count": 1 }, { "count": 4, "held": "forked_chain" }])
    );
    assert_eq!(
        device.push(&hub, RawDevice::after(device.first, &fork[..5]), &fork[5..]).await,
        all_held(1, "forked_chain")
    );
    assert_eq!(device.push(&hub, device.first, &true_chain).await, json!([{ "count": 4 }]));
    let fresh = Position::first(device.id, ChainId::from_bytes([9; 16]), 7);
    assert_eq!(device.push(&hub, fresh, &device.records(1)).await, json!([{ "count": 1 }]));
    assert_eq!(column(&hub.feed().await, "/seq"), ["1", "2", "3", "4", "7"]);
}

async fn captures_after_a_gap_are_held(db: Db) {
    let (hub, device) = setup(db).await;
    let records = device.records(5);
    device.push(&hub, device.first, &records[..1]).await;
    for n in [2, 3] {
        assert_eq!(
            device.push(&hub, RawDevice::after(device.first, &records[..n]), &records[n..=n]).await,
            all_held(1, "broken_chain")
        );
    }
    let filled = json!([{ "count": 2 }, { "count": 2, "held": "broken_chain" }, { "count": 1 }]);
    assert_eq!(device.push(&hub, device.first, &records).await, filled);
}

async fn the_stored_proof_shows_where_a_capture_came_from(db: Db) {
    let (hub, device) = setup(db).await;
    let records = device.records(3);
    device.push(&hub, device.first, &records).await;
    let (key, claims) =
        fieldpass_protocol::dpop::verify(&hub.sql("SELECT proof FROM batches").await.unwrap()[0]).unwrap();
    assert_eq!(
        json!(key).to_string(),
        serde_json::from_str::<Value>(&hub.sql("SELECT public_key FROM devices").await.unwrap()[0])
            .unwrap()
            .to_string()
    );
    assert_eq!(claims.head, Some(RawDevice::after(device.first, &records).prev));
}

async fn nobody_uploads_in_the_clear_under_another_devices_name(db: Db) {
    let (hub, victim) = setup(db).await;
    let thief = RawDevice::ready(&hub, OP2).await;
    let reply =
        thief.batch_call(&hub, victim.first, &victim.records(2), json!([victim.lease()])).await.send().await;
    assert_eq!((&answer(&reply)["refusal"], hub.count("captures").await), (&json!("unreadable"), 0));
}

on_both!(
    one_batch_sent_twenty_times_in_parallel_is_stored_once,
    overlapping_batches_deliver_each_capture_once,
    one_capture_of_ten_is_held_and_blocks_nothing,
    backdating_rescues_nothing_from_a_revoked_device,
    the_authors_access_must_be_unbroken_since_the_lease,
    a_capture_needs_a_lease_that_the_hub_signed_for_this_device,
    a_late_capture_is_delivered_only_if_its_time_is_certain_and_in_its_lease,
    claimed_times_are_kept_between_the_lease_and_the_arrival_and_in_order,
    a_fork_is_held_and_the_true_chain_and_a_new_one_flow_on,
    captures_after_a_gap_are_held,
    the_stored_proof_shows_where_a_capture_came_from,
    nobody_uploads_in_the_clear_under_another_devices_name,
);
