//! Requests that share a commit still succeed or fail by themselves.

use fieldpass_tests::raw_device::{RawDevice, answer};
use futures_util::future::join_all;

use crate::prelude::*;

async fn a_request_that_fails_part_way_takes_nothing_from_its_neighbours(db: Db) {
    let hub = TestHub::start(db).await;
    let mut devices = Vec::new();
    for _ in 0..12 {
        devices.push(RawDevice::ready(&hub, OP1).await);
    }
    // By the time that it fails, a batch of two has spent its proof and moved its chain.
    let trap = match hub.db {
        Db::Sqlite => {
            "CREATE TRIGGER trap BEFORE INSERT ON batches WHEN NEW.captures = 2 BEGIN SELECT RAISE(ABORT, 'trapped'); END"
        }
        Db::Postgres(_) => "ALTER TABLE batches ADD CHECK (captures <> 2)",
    };
    hub.sql(trap).await.unwrap();
    let mut calls = Vec::new();
    for (device, count) in devices.iter().zip([1, 2, 3].into_iter().cycle()) {
        calls.push(
            device.batch_call(&hub, device.first, &device.records(count), json!([device.lease()])).await,
        );
    }

    let replies = join_all(calls.into_iter().map(|call| call.send())).await;
    assert_eq!(Vec::from_iter(replies.iter().map(|reply| reply.status)), [200, 503, 200].repeat(4));
    assert_eq!((hub.feed().await.len(), hub.count("chains").await), (16, 8));
}

/// As SQLite does when the disk is full.
#[tokio::test]
async fn nobody_gets_a_receipt_from_a_group_that_was_rolled_back() {
    let hub = TestHub::start(Db::Sqlite).await;
    let device = RawDevice::ready(&hub, OP1).await;
    hub.sql("CREATE TRIGGER trap BEFORE INSERT ON batches WHEN NEW.captures = 2 BEGIN SELECT RAISE(ROLLBACK, 'trapped'); END").await.unwrap();
    let mut calls = Vec::new();
    for number in 0..40 {
        let first = fieldpass_protocol::capture::Position::first(
            device.id,
            fieldpass_protocol::ids::ChainId::from_bytes([number; 16]),
            1,
        );
        let records = device.records(if number % 8 == 4 { 2 } else { 1 });
        calls.push(device.batch_call(&hub, first, &records, json!([device.lease()])).await);
    }

    let replies = join_all(calls.into_iter().map(|call| call.send())).await;
    let receipted = replies
        .iter()
        .filter(|reply| reply.status != 503)
        .map(|reply| assert!(answer(reply)["receipt"].is_object()))
        .count();
    assert_eq!((hub.feed().await.len(), hub.count("chains").await), (receipted, receipted));
    assert!(receipted <= 35);
    assert_eq!(device.push(&hub, device.first, &device.records(1)).await.as_array().unwrap().len(), 1);
}

async fn a_reconnect_with_a_live_token_takes_two_round_trips(db: Db) {
    let (hub, mut phone) = field(db).await;
    hub.publish("new", json!({ "body": 1 })).await;
    phone.take_readings(3);
    hub.world.pass(HOUR);
    phone.restart();
    phone.link.log.lock().unwrap().clear();
    assert_eq!((phone.synced().await, phone.order_keys().len()), ((3, 0), 1));
    assert_eq!(phone.link.requests_to("/"), 2);
}

async fn what_one_node_remembers_of_the_rules_gives_way_to_a_change_on_another(db: Db) {
    let hub = TestHub::start(db).await;
    let other = hub.another_node().await;
    let tokens = hub.sign_in("portal", OP1, None).await;
    let tokens = other.refresh("portal", None, &tokens).await.ok();
    hub.set_app("portal", json!({ "access_seconds": 120 })).await.ok();
    let tokens = other.refresh("portal", None, &tokens).await.ok();
    assert_eq!(tokens["expires_in"], 120);
    hub.publish_terms("New.").await;
    assert_eq!(other.refresh("portal", None, &tokens).await.json()["code"], "terms_required");
}

#[tokio::test]
async fn a_backlog_is_copied_out_of_the_log_before_that_is_full() {
    let (hub, phone) = field(Db::Sqlite).await;
    let size = || hub.data.join("hub.db").metadata().unwrap().len();
    let before = size();
    phone.take_readings(2000);
    assert_eq!(phone.synced().await, (2000, 0));
    eventually("the copy", async || (size() > before + 500_000).then_some(())).await;
    assert_eq!(hub.feed().await.len(), 2000);
}

on_both!(
    what_one_node_remembers_of_the_rules_gives_way_to_a_change_on_another,
    a_request_that_fails_part_way_takes_nothing_from_its_neighbours,
    a_reconnect_with_a_live_token_takes_two_round_trips
);
