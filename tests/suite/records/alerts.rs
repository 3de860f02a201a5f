//! What a plant hears of: held work, silent phones and crossed thresholds.

use fieldpass_tests::receiver::Receiver;

use super::*;

/// Lets a burst end, and returns someone's notices once there are `count`, newest first.
pub async fn told(hub: &TestHub, who: &str, count: usize) -> Vec<Value> {
    hub.world.pass(MINUTE / 6);
    let notices = eventually("a notice", async || {
        Some(hub.list(who, "/notices").await).filter(|all| all.len() >= count)
    })
    .await;
    assert_eq!(notices.len(), count, "{notices:#?}");
    notices
}

async fn set_threshold(head: &mut Visitor, fields: Value) -> String {
    head.posts("/records/thresholds", with(json!({ "form": "reading", "plant": "north" }), fields)).await
}

async fn a_burst_of_held_work_makes_one_message_by_notice_email_and_chat(db: Db) {
    let (hub, mut sender) = plant(db).await;
    let chat = Receiver::start().await;
    let channel = |service| json!({ "do": "add", "plant": "north", "service": service, "address": format!("{}/{service}/T0KEN", chat.url) });
    has(
        &Visitor::new(&hub, HEAD_NORTH).await.posts("/alerts/channels", channel("slack")).await,
        &["private address"],
    );
    let mut it = Visitor::new(&hub, IT).await;
    for service in ["slack", "teams"] {
        assert!(!it.posts("/alerts/channels", channel(service)).await.contains("T0KEN"));
    }
    hub.put(IT, "/plants/north", json!({ "name": "<!channel> *North*" })).await.ok();
    hub.revoke(sender.0.id).await;
    for _ in 0..5 {
        sender.send_all(&hub, 0..20).await;
    }

    let title = "<!channel> *North*: 100 captures held for review";
    let notice = told(&hub, HEAD_NORTH, 1).await.remove(0);
    assert_eq!([&notice["title"], &notice["link"]], [title, "/console/held?plant=north"]);
    let mut calls = chat.at_least(2).await;
    calls.sort_by_key(|call| call.path.clone());
    let [slack, teams] = [0, 1].map(|index| serde_json::from_str::<Value>(&calls[index].body).unwrap());
    assert_eq!(slack["blocks"][0]["text"], json!({ "type": "plain_text", "text": title, "emoji": false }));
    assert!(!text(&slack["text"]).contains('<'));
    assert_eq!(teams["attachments"][0]["content"]["body"][0]["inlines"][0]["text"], title);
    eventually("the email", async || {
        get(hub.at("/demo/mail")).send().await.text().contains("100 captures held").then_some(())
    })
    .await;
    assert_eq!(
        hub.metric(&format!(
            "fieldpass_plant_held_captures{{org=\"{}\",plant=\"north\"}}",
            text(&hub.quarantine().await[0]["org"])
        ))
        .await,
        100.0
    );

    sender.send_all(&hub, [1]).await;
    hub.world.pass(10 * MINUTE);
    has(&text(&told(&hub, HEAD_NORTH, 2).await[0]["title"]), &["101 captures"]);
    assert!(hub.list(HEAD_SOUTH, "/notices").await.is_empty() && !folder_holds(&hub.data, "T0KEN"));
}

async fn a_crossed_threshold_is_told_once_and_acknowledged_once(db: Db) {
    let (hub, mut sender) = plant(db).await;
    sender.reading(&hub, kpa(99)).await;
    let mut head = Visitor::new(&hub, HEAD_NORTH).await;
    let above = json!({ "do": "number", "answer": "pressure_kpa", "comparison": "above", "limit": "80" });
    for (changes, said) in [
        (json!({}), "North plant will be told of this: Plant reading: Pressure is above 80 kPa"),
        (json!({}), "has that threshold already"),
        (json!({ "plant": "south" }), "not review them"),
        (json!({ "limit": "high" }), "must be a number"),
        (json!({ "answer": "asset" }), "Equipment is not a number"),
        (json!({ "do": "choice", "choice": "asset\tpump" }), "Equipment is “Feed pump”"),
    ] {
        has(&set_threshold(&mut head, with(above.clone(), changes)).await, &[said]);
    }
    let high = sender.reading(&hub, kpa(80.5)).await;
    sender.amend(&hub, &high, kpa(85)).await;
    sender
        .send_all(
            &hub,
            [kpa(80), kpa(90), json!({ "asset": "pump" })].map(|values| filled("reading", values)),
        )
        .await;
    Sender::at(&hub, "south", OP_SOUTH).await.reading(&hub, kpa(99)).await;
    listed(&hub, IT, "").await;

    let notice = told(&hub, HEAD_NORTH, 1).await.remove(0);
    has(
        &text(&notice["body"]),
        &["3 answers past a threshold", "Pressure is above 80 kPa (2 times)", "Equipment is “Feed pump”"],
    );
    has(&head.reads("").await, &["3 alerts to acknowledge"]);
    has(&head.reads("/alerts").await, &["Changed since"]);
    let alert = hub
        .sql(&format!("SELECT id FROM alerts WHERE capture_id = '{}'", id(&high)))
        .await
        .unwrap()
        .remove(0);
    let acknowledging = json!({ "id": alert, "comment": "Relief valve checked" });
    has(
        &Visitor::new(&hub, HEAD_SOUTH).await.posts("/alerts", acknowledging.clone()).await,
        &["no such alert"],
    );
    has(&head.posts("/alerts", acknowledging.clone()).await, &["1 alert acknowledged"]);
    has(&Visitor::new(&hub, IT).await.posts("/alerts", acknowledging).await, &["acknowledged already"]);
    has(
        &head.reads(&format!("/records/{}", id(&high))).await,
        &["Acknowledged by Plant Head, North", "Relief valve checked"],
    );
    assert_eq!(hub.audit("alert.acknowledged").await.len(), 1);
}

async fn a_confidential_apps_alert_does_not_say_what_was_answered(db: Db) {
    let (hub, mut sender) = plant(db).await;
    set_threshold(
        &mut Visitor::new(&hub, HEAD_NORTH).await,
        json!({ "do": "choice", "choice": "asset\tboiler" }),
    )
    .await;
    hub.set_app("field", json!({ "tier": "confidential" })).await.ok();
    sender.reading(&hub, kpa(1)).await;
    eventually("the alert", async || (hub.count("alerts").await == 1).then_some(())).await;
    let body = text(&told(&hub, HEAD_NORTH, 1).await[0]["body"]);
    assert!(body.contains("An answer in Field crossed a threshold") && !body.contains("boiler"), "{body}");
}

async fn a_silent_phone_is_reported_once_for_its_backlog_and_once_for_its_lease(db: Db) {
    let (hub, with_backlog) = plant(db).await;
    let idle = Sender::at(&hub, "south", OP_SOUTH).await;
    idle.0.contact(&hub, json!({})).await;
    let after = async |hours| {
        hub.world.pass(HOUR * hours);
        hub.sweep().await;
        hub.count("alerts").await
    };
    with_backlog.0.contact(&hub, json!({ "pending": 12 })).await;
    assert_eq!([after(23).await, after(2).await, after(1).await], [0, 1, 1]);
    has(
        &text(&told(&hub, HEAD_NORTH, 1).await[0]["body"]),
        &["1 phone silent for a day", "Test phone, with 12 captures"],
    );
    assert_eq!(hub.metric("fieldpass_plant_silent_devices").await, 2.0);

    assert_eq!([after(117).await, after(2).await, after(1).await], [1, 3, 3]);
    has(&text(&told(&hub, HEAD_SOUTH, 1).await[0]["title"]), &["South plant: 1 phone about to stop working"]);
}

async fn a_threshold_applies_only_to_its_asset_and_in_its_unit(db: Db) {
    let (hub, mut sender) = plant(db).await;
    let mut head = Visitor::new(&hub, HEAD_NORTH).await;
    let below = json!({ "do": "number", "answer": "pressure_kpa", "comparison": "below", "limit": "40", "only_for": "asset\tboiler" });
    has(&set_threshold(&mut head, below).await, &["Plant reading, Main boiler: Pressure is below 40 kPa"]);
    sender.reading(&hub, json!({ "asset": "pump", "pressure_kpa": 30 })).await;
    sender.send_all(&hub, [change_to_bar(&hub, 0.5).await]).await;
    let low = sender.reading(&hub, kpa(30)).await;
    assert_eq!(listed(&hub, IT, "").await.len(), 3);
    assert_eq!(hub.sql("SELECT capture_id FROM alerts").await.unwrap(), [id(&low)]);
}

async fn a_removed_channel_stays_removed_after_a_restore(db: Db) {
    let (mut hub, _) = plant(db).await;
    let chat = Receiver::start().await;
    let mut it = Visitor::new(&hub, IT).await;
    it.posts(
        "/alerts/channels",
        json!({ "do": "add", "plant": "north", "service": "slack", "address": chat.url }),
    )
    .await;
    let channel = hub.sql("SELECT id FROM chat_channels").await.unwrap().remove(0);
    hub.back_up().await;
    it.posts("/alerts/channels", json!({ "do": "delete", "id": channel })).await;
    hub.restore().await;
    assert_eq!(hub.count("chat_channels").await, 0);
}

on_both!(
    a_threshold_applies_only_to_its_asset_and_in_its_unit,
    a_removed_channel_stays_removed_after_a_restore,
    a_burst_of_held_work_makes_one_message_by_notice_email_and_chat,
    a_crossed_threshold_is_told_once_and_acknowledged_once,
    a_confidential_apps_alert_does_not_say_what_was_answered,
    a_silent_phone_is_reported_once_for_its_backlog_and_once_for_its_lease,
);
