//! Webhooks.

use std::collections::BTreeSet;

use fieldpass_tests::processes::{AgentCli, HubProcess};
use fieldpass_tests::receiver::{Mood, Received, Receiver};

use super::*;

struct Hook {
    receiver: Receiver,
    path: String,
    secret: String,
}

impl Hook {
    async fn add(hub: &Site, mood: Mood, types: &[&str]) -> Self {
        let receiver = Receiver::start().await;
        receiver.set(mood);
        let made =
            hub.post(IT, "/apps/field/webhooks", json!({ "url": receiver.url, "types": types })).await.ok();
        Self { receiver, path: format!("/apps/field/webhooks/{}", id(&made)), secret: text(&made["secret"]) }
    }

    /// Waits until the newest delivery has this status after so many tries.
    async fn settles(&self, hub: &Site, status: &str, tries: u32) -> Value {
        eventually("a delivery's result", async || {
            let newest = hub.list(IT, &format!("{}/deliveries", self.path)).await.into_iter().next();
            newest.filter(|newest| newest["status"] == status && newest["tries"] == tries)
        })
        .await
    }
}

fn body(call: &Received) -> Value {
    serde_json::from_str(&call.body).unwrap()
}

fn message_ids(calls: &[Received]) -> BTreeSet<String> {
    calls.iter().map(|call| call.headers["webhook-id"].to_str().unwrap().into()).collect()
}

/// It runs the real binary, since the library checks the time too.
#[tokio::test]
async fn the_standard_webhooks_library_accepts_each_kind_of_event_and_no_changed_one() {
    let folder = scratch();
    let hub = HubProcess::start(&folder.path().join("hub"), &Db::Sqlite).await;
    let hook = Hook::add(&hub, Mood::Willing, &[]).await;
    let agent = AgentCli::ready(&folder.path().join("phone"), &hub, OP1).await;
    let capture = agent.feed(&["capture", "reading"], "{\"kpa\": 1.10, \"é\": 1}").await.ok();
    agent.run(&["sync"]).await.ok();
    hub.post(IT, &format!("/captures/{}/review", id(&capture)), json!({ "state": "approved" })).await.ok();
    hub.revoke(text(&agent.status().await["device_id"])).await;
    agent.run(&["sync"]).await;
    hub.post(IT, &format!("{}/test", hook.path), Value::Null).await.ok();

    let mut calls = hook.receiver.at_least(6).await;
    calls.sort_by_key(|call| text(&body(call)["type"]));
    assert_eq!(body(&calls[0])["data"], hub.feed().await[0]);
    has(&calls[0].body, &["{\"kpa\": 1.10, \"é\": 1}"]);
    calls.push(Received { body: calls[0].body.replace("1.10", "9.10"), ..calls[0].clone() });
    let input = calls.iter().map(|call| {
        let headers =
            call.headers.iter().map(|(name, value)| (name.to_string(), json!(value.to_str().unwrap())));
        json!({ "secret": hook.secret, "body": call.body, "headers": Value::Object(headers.collect()) })
    });
    let Some(mut checked) =
        peer("check_webhook.py", &[], "", json!(Vec::from_iter(input)).to_string().as_bytes()).await
    else {
        return;
    };
    assert!(checked.pop().unwrap()["refused"].is_string());
    let expected = [
        "capture.delivered",
        "capture.reviewed",
        "device.enrolled",
        "device.revoked",
        "device.wiped",
        "webhook.test",
    ];
    assert_eq!(column(&checked, "/type"), expected);
    assert!(!folder_holds(&hub.data, hook.secret.trim_start_matches("whsec_")));
}

async fn a_dead_receiver_delays_no_other_and_misses_nothing_across_a_restart(db: Db) {
    let (mut hub, mut sender) = plant(db).await;
    sender.reading(&hub, kpa(0)).await;
    let dead = Hook::add(&hub, Mood::Hanging, &[]).await;
    let alive = Hook::add(&hub, Mood::Willing, &["capture.delivered"]).await;
    let sent = sender.send_all(&hub, 0..100).await;
    hub.revoke(sender.0.id).await;
    sender.reading(&hub, kpa(1)).await;

    assert_eq!(message_ids(&alive.receiver.at_least(100).await), BTreeSet::from_iter(column(&sent, "/id")));
    assert!(dead.receiver.so_far().len() <= 8 && hub.count("webhook_deliveries").await < 140);
    alive.settles(&hub, "delivered", 1).await;
    hub.stop().await;
    dead.receiver.set(Mood::Willing);
    hub.resume().await;
    eventually("the backlog", async || (message_ids(&dead.receiver.so_far()).len() == 101).then_some(()))
        .await;
    assert_eq!(alive.receiver.so_far().len(), 100);
}

async fn a_delivery_is_retried_with_back_off_given_up_and_replayed(db: Db) {
    let (hub, mut sender) = plant(db).await;
    let hook = Hook::add(&hub, Mood::Refusing(503, 600), &[]).await;
    sender.reading(&hub, kpa(1)).await;
    assert_eq!(hook.settles(&hub, "pending", 1).await["failure"], "it answered 503 Service Unavailable");
    let due_in = async || {
        let due =
            hub.sql("SELECT CAST(due_at AS TEXT) FROM webhooks").await.unwrap()[0].parse::<i64>().unwrap();
        (due - hub.world.now().millis() + 500) / 1000
    };
    assert!((595..=600).contains(&due_in().await));
    hook.receiver.set(Mood::Refusing(500, 0));
    for (tries, seconds) in [(2, 2), (3, 4), (4, 8), (5, 16)] {
        hub.world.pass(11 * MINUTE);
        hook.settles(&hub, "pending", tries).await;
        assert!((seconds - 1..=seconds).contains(&due_in().await));
    }
    hub.world.pass(3 * DAY);
    hook.settles(&hub, "failed", 6).await;

    hook.receiver.set(Mood::Willing);
    let mut it = Visitor::new(&hub, IT).await;
    has(&it.reads(&hook.path).await, &["Failing", "It answered 500"]);
    has(&it.posts(&hook.path, json!({ "do": "replay" })).await, &["1 event will be sent again"]);
    hook.settles(&hub, "delivered", 7).await;
    hub.post(IT, &format!("{}/replay", hook.path), json!({ "number": 1 })).await.ok();
    hook.settles(&hub, "delivered", 8).await;
    assert_eq!(message_ids(&hook.receiver.so_far()).len(), 1);
    hub.post(IT, &format!("{}/replay", hook.path), json!({ "number": 2 })).await.refused(404, "not_found");
}

async fn a_deleted_webhook_stays_deleted_after_a_restore(db: Db) {
    let (mut hub, _) = plant(db).await;
    let hook = Hook::add(&hub, Mood::Willing, &[]).await;
    hub.back_up().await;
    hub.admin(IT, Method::DELETE, &hook.path, Value::Null).await.ok();
    hub.restore().await;
    assert!(hub.list(IT, "/apps/field/webhooks").await.is_empty());
}

async fn only_the_first_organisation_may_name_a_private_address(db: Db) {
    let mut hub = TestHub::start_with(db, "outbound.allowed_networks = ['127.0.0.0/8']").await;
    let receiver = Receiver::start().await;
    hub.put(
        OTHER_IT,
        "/apps/theirs",
        json!({ "name": "Theirs", "kind": "device", "roles": { "operator": [] } }),
    )
    .await
    .ok();
    let made = hub.post(OTHER_IT, "/apps/theirs/webhooks", json!({ "url": receiver.url })).await.ok();
    hub.restart_with("").await;
    let refusal = hub.post(OTHER_IT, "/apps/theirs/webhooks", json!({ "url": receiver.url })).await;
    has(&refusal.refused(400, "invalid_request"), &["private address"]);

    let path = format!("/apps/theirs/webhooks/{}", id(&made));
    hub.post(OTHER_IT, &format!("{path}/test"), Value::Null).await.ok();
    let failed = eventually("the test", async || {
        hub.list(OTHER_IT, &format!("{path}/deliveries?status=failed")).await.pop()
    })
    .await;
    has(&text(&failed["failure"]), &["private address"]);
    assert!(receiver.so_far().is_empty());
    for url in ["http://hooks.example/plain", "https://name:password@hooks.example/", "file:///hook"] {
        hub.post(IT, "/apps/field/webhooks", json!({ "url": url })).await.refused(400, "invalid_request");
    }
}

#[tokio::test]
async fn two_nodes_send_each_event_once() {
    if !database::has_postgres() {
        return;
    }
    let db = Db::postgres().await;
    let (hub, mut sender) = plant(db.clone()).await;
    let _other = hub.another_node().await;
    let hook = Hook::add(&hub, Mood::Willing, &[]).await;
    sender.send_all(&hub, 0..300).await;
    eventually("every delivery", async || {
        (hub.count("webhook_deliveries WHERE status = 'delivered'").await == 300).then_some(())
    })
    .await;
    assert_eq!((hook.receiver.so_far().len(), listed(&hub, IT, "").await.len()), (300, 300));
    db.remove().await;
}

on_both!(
    a_dead_receiver_delays_no_other_and_misses_nothing_across_a_restart,
    a_delivery_is_retried_with_back_off_given_up_and_replayed,
    a_deleted_webhook_stays_deleted_after_a_restore,
    only_the_first_organisation_may_name_a_private_address,
);
