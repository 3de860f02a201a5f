//! Amendments and reviews, as the hub takes them. `agent/corrections.rs` has the phone's side.

use fieldpass_protocol::encoding::Digest;

use super::*;

async fn record(hub: &TestHub, capture: &Value) -> Value {
    hub.get(IT, &format!("/captures/{}", id(capture))).await.ok()
}

async fn release(hub: &TestHub, capture: &Value) -> Value {
    hub.post(IT, &format!("/quarantine/{}/release", id(capture)), json!({})).await.ok()
}

/// Each review note's state, by its capture.
async fn notes(hub: &TestHub) -> Value {
    let bodies = hub
        .sql("SELECT body FROM documents WHERE collection = 'fieldpass.reviews' AND body IS NOT NULL")
        .await
        .unwrap();
    let notes = bodies.iter().map(|body| serde_json::from_str::<Value>(body).unwrap());
    Value::Object(notes.map(|note| (id(&note["capture"]), note["state"].clone())).collect())
}

async fn an_amendment_replaces_its_original_in_lists_and_overwrites_nothing(db: Db) {
    let (hub, mut sender) = plant(db).await;
    let original = sender.reading(&hub, kpa(5.5)).await;
    has(
        &review(&hub, HEAD_NORTH, &original, "returned", " ").await.refused(400, "invalid_request"),
        &["Give a comment"],
    );
    for _ in 0..2 {
        let returned = review(&hub, HEAD_NORTH, &original, "returned", "Is it 55?").await.ok();
        assert_eq!(
            [&returned["review"]["comment"], &returned["review"]["by"]["email"]],
            ["Is it 55?", HEAD_NORTH]
        );
    }
    assert_eq!(notes(&hub).await, json!({ id(&original): "returned" }));
    hub.world.pass(DAY);
    let corrected = sender.amend(&hub, &original, kpa(55)).await;

    assert_eq!(listed(&hub, IT, "to=2031-03-03").await, [id(&corrected)]);
    assert_eq!(listed(&hub, IT, "history=true").await, [id(&corrected), id(&original)]);
    let (before, after) = (record(&hub, &original).await, record(&hub, &corrected).await);
    assert_eq!(
        [&before["state"], &before["amended_by"], &before["payload"]["values"]],
        [&json!("amended"), &json!([id(&corrected)]), &kpa(5.5)]
    );
    assert_eq!(
        [&after["amends"], &after["first_captured_at"], &after["review"]],
        [&original["id"], &before["captured_at"], &Value::Null]
    );
    assert_eq!(hub.feed().await[1]["amendment"], json!({ "reason": "Mistyped", "withdraws": false }));
    assert_eq!(notes(&hub).await, json!({}));
    review(&hub, HEAD_NORTH, &original, "approved", "").await.refused(409, "conflict");
    let [event] = &events(&hub).await[..] else { panic!("a repeat or a refusal made an event") };
    assert_eq!(
        [&event["type"], &event["data"]["id"], &event["data"]["state"]],
        ["capture.reviewed", &id(&original), "returned"]
    );
    let page = Visitor::new(&hub, HEAD_NORTH).await.reads(&format!("/records/{}", id(&corrected))).await;
    has(
        &page,
        &[
            "Sent back by Plant Head, North",
            "Is it 55?",
            "Corrected by Operator 1, North",
            "5.5 kPa became → 55 kPa",
        ],
    );

    sender.withdraw(&hub, &corrected).await;
    assert_eq!(
        [listed(&hub, IT, "").await.len(), listed(&hub, IT, "form=reading&history=true").await.len()],
        [0, 3]
    );
}

async fn an_amendment_counts_only_once_it_is_delivered(db: Db) {
    let (hub, mut sender) = plant(db).await;
    let original = sender.reading(&hub, kpa(55)).await;
    hub.revoke(sender.0.id).await;
    let forged = sender.amend(&hub, &original, kpa(1)).await;
    let honest = sender.amend(&hub, &original, kpa(56)).await;
    assert_eq!(listed(&hub, IT, "").await, [id(&original)]);

    let mut head = Visitor::new(&hub, HEAD_NORTH).await;
    let page = format!("/held/{}", id(&forged));
    has(&head.reads(&page).await, &["counts only if it is released", "55 kPa became → 1 kPa"]);
    head.posts(&page, json!({ "do": "discard", "id": id(&forged), "reason": "Sent after the theft" })).await;
    has(&head.reads(&page).await, &["discarded by Plant Head, North", "Sent after the theft"]);
    has(
        &head.reads("/held?status=discarded").await,
        &["Discarded by Plant Head, North", "Equipment: Main boiler"],
    );
    assert_eq!(
        hub.list(IT, "/quarantine?status=discarded").await[0]["review"]["comment"],
        "Sent after the theft"
    );
    release(&hub, &honest).await;
    assert_eq!(listed(&hub, IT, "").await, [id(&honest)]);
    assert_eq!(notes(&hub).await, json!({ id(&forged): "discarded" }));
}

async fn an_amendment_is_held_unless_its_author_may_amend_that_capture(db: Db) {
    let (hub, mut sender) = plant(db).await;
    let original = sender.reading(&hub, kpa(1)).await;
    let far = Sender::at(&hub, "south", OP_SOUTH).await.reading(&hub, kpa(2)).await;
    Sender::at(&hub, "north", OP2).await.amend(&hub, &original, kpa(3)).await;
    let across_plants = sender.amend(&hub, &far, kpa(4)).await;
    sender.amend(&hub, &with(original.clone(), json!({ "seq": 99 })), kpa(5)).await;
    sender.send(&hub, &[(json!({ "kind": "hazard", "amends": original }), "6".into())]).await;
    sender.amend(&hub, &across_plants, kpa(7)).await;
    hub.set_app("field", json!({ "amendments": false })).await.ok();
    sender.amend(&hub, &original, kpa(8)).await;

    let held = hub.quarantine().await;
    assert_eq!(column(&held, "/reason"), ["refused_by_policy"; 6]);
    for (capture, cause) in held.iter().zip([
        "someone else",
        "not have",
        "not have",
        "another kind",
        "was held",
        "not take corrections",
    ]) {
        has(&text(&capture["explanation"]), &[cause]);
    }
    let refusal = hub.post(IT, &format!("/quarantine/{}/release", id(&across_plants)), json!({})).await;
    has(&refusal.refused(409, "conflict"), &["its app takes none"]);
    let body = json!({ "payload": 9, "reason": "Mine" });
    hub.post(IT, &format!("/captures/{}/amend", id(&original)), body)
        .await
        .refused(403, "insufficient_permissions");
    hub.set_app("field", json!({ "amendments": true })).await.ok();
    release(&hub, &across_plants).await;
    assert_eq!(listed(&hub, HEAD_SOUTH, "").await, [id(&far)]);

    let mut thief = Sender::at(&hub, "north", OP2).await;
    hub.revoke(thief.0.id).await;
    let forged = thief.amend(&hub, &original, kpa(10)).await;
    let held = hub.get(IT, &format!("/quarantine/{}", id(&forged))).await.ok();
    assert_eq!(held["reason"], "device_revoked");
    has(&text(&held["explanation"]), &["revoked", "someone else"]);
}

async fn an_amendment_that_waited_is_held_if_its_original_was_discarded_meanwhile(db: Db) {
    let (hub, phone) = field(db).await;
    phone.link.on("/attachments/", || Fault::Offline);
    let original = phone.take_photo(b"a late photo").id;
    phone.amend(&original.to_string(), b"2", &[], None).unwrap();
    assert!(phone.sync().await.is_err());
    hub.post(IT, &format!("/quarantine/{original}/discard"), json!({ "reason": "Not ours" })).await.ok();
    phone.link.heal();
    phone.synced().await;
    assert!(hub.feed().await.is_empty());
    has(&text(&hub.quarantine().await[0]["explanation"]), &["corrects a capture that was held"]);
}

async fn a_merged_operators_work_is_still_theirs(db: Db) {
    let (hub, mut kept) = plant(db).await;
    let original = Sender::at(&hub, "north", OP2).await.reading(&hub, kpa(5.5)).await;
    let (op1, op2) = (hub.user_id(OP1).await, hub.user_id(OP2).await);
    hub.post(IT, &format!("/users/{op1}/merge"), json!({ "duplicate": op2, "reason": "One person" }))
        .await
        .ok();
    review(&hub, HEAD_NORTH, &original, "returned", "Is it 55?").await.ok();
    let told = hub.sql("SELECT operator_id FROM documents WHERE collection = 'fieldpass.reviews'").await;
    assert_eq!(told.unwrap(), [op1]);
    let corrected = kept.amend(&hub, &original, kpa(55)).await;
    assert_eq!(listed(&hub, IT, "").await, [id(&corrected)]);
}

async fn nobody_approves_their_own_capture_even_after_amending_it(db: Db) {
    let (hub, _) = plant(db).await;
    hub.grants(HEAD_NORTH, json!({ "app": "field", "role": "operator", "plant": "north" })).await.ok();
    let own = Sender::at(&hub, "north", HEAD_NORTH).await.reading(&hub, kpa(5.5)).await;
    let amend = async |payload| {
        let body = json!({ "payload": payload, "reason": "Mistyped" });
        hub.post(HEAD_NORTH, &format!("/captures/{}/amend", id(&own)), body).await
    };
    has(&amend(Value::Null).await.refused(400, "invalid_request"), &["Only its operator can withdraw"]);
    has(&amend(filled("other", kpa(55))).await.refused(400, "invalid_request"), &["must keep its form"]);
    let amended = amend(filled("reading", kpa(55))).await.ok();
    review(&hub, HEAD_NORTH, &amended, "approved", "").await.refused(403, "insufficient_permissions");
    review(&hub, IT, &amended, "approved", "").await.ok();
}

async fn a_withdrawal_can_be_chosen_over_a_reviewers_correction(db: Db) {
    let (hub, mut sender) = plant(db).await;
    let original = sender.reading(&hub, kpa(5.5)).await;
    let body = json!({ "payload": filled("reading", kpa(55)), "reason": "Mistyped" });
    let amended = hub.post(IT, &format!("/captures/{}/amend", id(&original)), body).await.ok();
    let withdrawal = sender.withdraw(&hub, &original).await;
    assert_eq!(listed(&hub, IT, "review=rivals").await, [id(&withdrawal), id(&amended)]);
    let page = Visitor::new(&hub, IT).await.reads(&format!("/records/{}", id(&amended))).await;
    has(&page, &["Operator 1, North withdrew the same capture"]);

    review(&hub, IT, &withdrawal, "approved", "").await.ok();
    assert!(listed(&hub, IT, "").await.is_empty());
    assert_eq!(notes(&hub).await, json!({ id(&withdrawal): "approved" }));
}

async fn versions_that_are_released_out_of_order_still_make_one_record(db: Db) {
    let (hub, mut sender) = plant(db).await;
    hub.revoke(sender.0.id).await;
    let first = sender.reading(&hub, kpa(1)).await;
    hub.world.pass(HOUR);
    let second = sender.amend(&hub, &first, kpa(2)).await;
    let third = sender.amend(&hub, &second, kpa(3)).await;
    for (capture, records) in [(&third, 1), (&first, 2), (&second, 1)] {
        release(&hub, capture).await;
        assert_eq!(listed(&hub, IT, "").await.len(), records);
    }
    let newest = record(&hub, &third).await;
    assert_eq!(
        [&newest["state"], &newest["first_captured_at"]],
        [&json!("current"), &record(&hub, &first).await["captured_at"]]
    );
}

async fn two_corrections_are_both_kept_until_a_reviewer_chooses(db: Db) {
    let (hub, mut sender) = plant(db).await;
    let original = sender.reading(&hub, kpa(5.5)).await;
    let one = sender.amend(&hub, &original, kpa(55)).await;
    let other = Sender::at(&hub, "north", OP1).await.amend(&hub, &original, kpa(56)).await;
    assert_eq!(listed(&hub, IT, "review=rivals").await, [id(&other), id(&one)]);
    assert_eq!(record(&hub, &original).await["amended_by"], json!([id(&one), id(&other)]));
    has(
        &text(&super::alerts::told(&hub, HEAD_NORTH, 1).await[0]["title"]),
        &["1 record with two corrections"],
    );

    review(&hub, HEAD_NORTH, &one, "approved", "").await.ok();
    assert_eq!(
        (listed(&hub, IT, "").await, listed(&hub, IT, "review=rivals").await),
        (vec![id(&one)], vec![])
    );
    assert_eq!(column(&events(&hub).await, "/data/state"), ["approved", "set_aside"]);
    assert_eq!(notes(&hub).await, json!({ id(&one): "approved", id(&other): "set_aside" }));
    review(&hub, IT, &other, "approved", "").await.refused(409, "conflict");
    hub.world.pass(15 * DAY);
    hub.sweep().await;
    assert_eq!(notes(&hub).await, json!({}));
}

async fn a_reviewer_amends_under_their_own_name_and_only_one_of_two_wins(db: Db) {
    let (hub, mut sender) = plant(db).await;
    let original = sender
        .send_all(&hub, [r#"{"form":"reading","values":{"pressure_kpa":5.5,"serial":12345678901234567890}}"#])
        .await
        .remove(0);
    let mut head = Visitor::new(&hub, HEAD_NORTH).await;
    let page = format!("/records/{}/amend", id(&original));
    let typing = |value| json!({ "do": "answers", "reason": "The photo shows 55", format!("answer-{}", Digest::of(b"pressure_kpa")): value });
    for (value, refusal) in [
        ("5.5", "No answer was changed"),
        ("550", "It must be at most 100"),
        ("", "needs an answer"),
        ("x", "must be a number"),
    ] {
        has(&head.posts(&page, typing(value)).await, &[refusal]);
    }
    has(
        &head.posts(&page, typing("55")).await,
        &["Corrected by Plant Head, North in the console", "Operator Operator 1, North"],
    );

    let feed = hub.backend(Method::GET, "/captures").send().await;
    has(&feed.text(), &[r#"{"pressure_kpa":55,"serial":12345678901234567890}"#]);
    let amended = feed.json()["items"][1].clone();
    assert_eq!(
        [&amended["operator"]["email"], &amended["device_id"], &amended["amends"]],
        [&json!(HEAD_NORTH), &Value::Null, &original["id"]]
    );
    assert_eq!(listed(&hub, IT, &format!("operator_id={}", hub.user_id(OP1).await)).await, [id(&amended)]);
    assert_eq!(notes(&hub).await, json!({ id(&original): "amended" }));

    let path = format!("/captures/{}/amend", id(&amended));
    let amend = async |who, value: u32| {
        let token = console_token(&hub, who).await;
        post(hub.at(&format!("/api/v1/admin{path}")))
            .bearer(&token)
            .json(&json!({ "payload": filled("reading", kpa(value)), "reason": "Mine" }))
    };
    let (one, other) = (amend(IT, 1).await, amend(HEAD_NORTH, 2).await);
    let (one, other) = tokio::join!(one.send(), other.send());
    assert_eq!([one.status.min(other.status), one.status.max(other.status)], [201, 409]);
    assert_eq!((hub.feed().await.len(), hub.audit("capture.amended").await.len()), (3, 2));
}

async fn the_app_hears_of_a_file_that_comes_after_its_captures_release(db: Db) {
    let (hub, phone) = field(db).await;
    phone.link.on("/attachments/", || Fault::Offline);
    let capture = json!({ "id": phone.take_photo(b"a late photo").id });
    assert!(phone.sync().await.is_err());
    let page = Visitor::new(&hub, HEAD_NORTH).await.reads(&format!("/held/{}", id(&capture))).await;
    has(&page, &["1 file still to come"]);
    has(&text(&release(&hub, &capture).await["warnings"][0]), &["without the files"]);

    let waiting = tokio::spawn(hub.backend(Method::GET, "/capture-events?wait=30").send());
    phone.link.heal();
    phone.synced().await;
    let page = waiting.await.unwrap().ok();
    let attachment = json!({ "sha256": Digest::of(b"a late photo").to_hex(), "status": "stored" });
    assert_eq!(page["items"][0]["type"], "capture.completed");
    assert_eq!(page["items"][0]["data"], with(capture, json!({ "attachment": attachment, "missing": 0 })));
    let next = hub
        .backend(Method::GET, &format!("/capture-events?after={}", text(&page["next_cursor"])))
        .send()
        .await
        .ok();
    assert_eq!([&next["items"], &next["next_cursor"]], [&json!([]), &page["next_cursor"]]);
    hub.backend(Method::GET, &format!("/capture-events?after=1.{NOBODY}"))
        .send()
        .await
        .refused(410, "cursor_reset");
}

on_both!(
    an_amendment_that_waited_is_held_if_its_original_was_discarded_meanwhile,
    a_merged_operators_work_is_still_theirs,
    nobody_approves_their_own_capture_even_after_amending_it,
    a_withdrawal_can_be_chosen_over_a_reviewers_correction,
    an_amendment_replaces_its_original_in_lists_and_overwrites_nothing,
    an_amendment_counts_only_once_it_is_delivered,
    an_amendment_is_held_unless_its_author_may_amend_that_capture,
    versions_that_are_released_out_of_order_still_make_one_record,
    two_corrections_are_both_kept_until_a_reviewer_chooses,
    a_reviewer_amends_under_their_own_name_and_only_one_of_two_wins,
    the_app_hears_of_a_file_that_comes_after_its_captures_release,
);
