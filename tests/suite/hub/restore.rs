//! A hub whose database goes back in time.

use crate::prelude::*;

async fn agents_resend_what_a_restored_hub_lost(db: Db) {
    let (mut hub, phone) = field(db).await;
    let mut ids = phone.take_readings(2);
    phone.synced().await;
    hub.back_up().await;
    let photo = Seeded(1).bytes(100_000);
    ids.extend(phone.take_readings(3));
    ids.push(phone.take_photo(&photo).id.to_string());
    phone.synced().await;
    let cursor = text(&hub.backend(Method::GET, "/captures").send().await.ok()["next_cursor"]);
    let resume =
        async |hub: &TestHub| hub.backend(Method::GET, &format!("/captures?after={cursor}")).send().await;

    hub.restore().await;
    assert_eq!(hub.feed().await.len(), 2);
    resume(&hub).await.refused(410, "cursor_reset");
    // Another phone fills the positions that the cursor had passed.
    let other = Phone::ready(&hub).await;
    let others = other.take_readings(10);
    other.synced().await;
    resume(&hub).await.refused(410, "cursor_reset");

    phone.synced().await;
    let feed = hub.feed().await;
    assert_eq!(column(&feed, "/id"), [&ids[..2], &others, &ids[2..]].concat());
    assert_eq!(hub.download(&feed[15]["attachments"][0]).await.body, photo);
    assert!(hub.quarantine().await.is_empty());
}

async fn a_later_refresh_token_still_works(db: Db) {
    let (mut hub, phone) = field(db).await;
    hub.back_up().await;
    for _ in 0..3 {
        hub.world.pass(5 * HOUR);
        phone.synced().await;
    }
    hub.restore().await;
    hub.world.pass(9 * HOUR);
    phone.is(State::Grace);
    phone.synced().await;
    phone.is(State::Active);
}

async fn a_sign_in_that_the_hub_forgot_is_asked_for_again_and_its_work_delivered(db: Db) {
    let (mut hub, phone) = field(db).await;
    hub.back_up().await;
    phone.login(OP2).await.unwrap();
    phone.take(json!(1));
    hub.restore().await;
    assert_eq!(phone.synced().await, (1, 0));
    assert!(not_allowed(phone.capture("reading", b"2", &[]), State::Expired).contains("Sign in again"));
    phone.as_operator(OP1).capture("reading", b"3", &[]).unwrap();
}

async fn a_device_that_the_hub_forgot_uploads_to_quarantine(db: Db) {
    let mut hub = TestHub::start(db).await;
    hub.back_up().await;
    let phone = Phone::ready(&hub).await;
    let (id, mut ids) = (phone.id(), phone.take_readings(2));
    phone.synced().await;
    ids.extend(phone.take_readings(1));
    hub.restore().await;
    assert!(phone.sync().await.unwrap().wiped);
    let held = hub.quarantine().await;
    assert_eq!(
        (column(&held, "/id"), column(&held, "/reason")),
        (ids, vec!["device_forgotten".to_owned(); 3])
    );
    assert_eq!([&held[0]["operator"]["email"], &hub.device(id).await["status"]], [OP1, "wiped"]);
}

async fn the_journal_keeps_revoked_what_was_revoked(db: Db) {
    let (mut hub, phone) = field(db).await;
    let (leaver, demoted) =
        (hub.sign_in("portal", OP2, None).await, hub.sign_in("portal", STAFF, None).await);
    let service = hub.post(IT, "/apps/field/service-tokens", json!({})).await.ok();
    hub.back_up().await;
    hub.revoke(phone.id()).await;
    // A line that a crash cut short must not hide those after it.
    let journal = hub.data.join("revocations.journal");
    std::fs::write(&journal, std::fs::read_to_string(&journal).unwrap() + "\n{\"at\":\"20").unwrap();
    hub.disable(OP2).await;
    hub.grants(STAFF, json!({ "action": "revoke", "app": "portal" })).await.ok();
    hub.post(
        IT,
        &format!("/apps/field/service-tokens/{}/revoke", text(&service["id"])),
        json!({ "reason": "leaked" }),
    )
    .await
    .ok();

    hub.restore().await;
    hub.refresh("portal", None, &leaver).await.refused(400, "account_disabled");
    hub.refresh("portal", None, &demoted).await.refused(400, "no_grant");
    get(hub.at("/api/v1/apps/field/captures"))
        .bearer(&text(&service["token"]))
        .send()
        .await
        .refused(401, "invalid_token");
    phone.take(json!("from a thief"));
    assert_eq!(phone.synced().await, (0, 1));
    hub.restart().await;
    assert_eq!(hub.audit("device.revoked").await.len(), 1);
}

async fn a_device_that_is_wiping_is_believed_even_without_the_journal(db: Db) {
    let (mut hub, phone) = field(db).await;
    hub.back_up().await;
    let id = phone.id();
    phone.take(json!(1));
    hub.revoke(id).await;
    hub.world.pass(8 * HOUR);
    not_allowed(phone.access_token().await, State::Revoked);
    std::fs::remove_file(hub.data.join("revocations.journal")).unwrap();
    hub.restore().await;
    assert_eq!(phone.synced().await, (0, 1));
    assert_eq!(hub.device(id).await["status"], "wiped");
}

async fn documents_follow_the_restored_hub(db: Db) {
    let (mut hub, phone) = field(db).await;
    hub.publish("before", json!({ "body": 1 })).await;
    hub.back_up().await;
    hub.publish("lost", json!({ "body": 2 })).await;
    phone.synced().await;
    hub.restore().await;
    // This one takes the position that the lost one had.
    hub.publish("after", json!({ "body": 3 })).await;
    phone.synced().await;
    assert_eq!(phone.order_keys(), ["after", "before"]);
}

async fn a_database_from_a_later_hub_is_left_alone(db: Db) {
    let mut hub = TestHub::start(db).await;
    hub.stop().await;
    hub.sql("INSERT INTO migrations (version) VALUES (999)").await.unwrap();
    let mut settings = fieldpass::Settings::parse("", std::iter::empty()).unwrap();
    settings.database_url = hub.db.url().map(Into::into);
    let opened = fieldpass::Hub::open(
        &hub.data,
        settings,
        fieldpass::Mode::Demo,
        std::sync::Arc::new(hub.world.clone()),
    )
    .await;
    assert!(opened.err().unwrap().to_string().contains("from a later hub"));
}

on_both!(
    agents_resend_what_a_restored_hub_lost,
    a_later_refresh_token_still_works,
    a_sign_in_that_the_hub_forgot_is_asked_for_again_and_its_work_delivered,
    a_device_that_the_hub_forgot_uploads_to_quarantine,
    the_journal_keeps_revoked_what_was_revoked,
    a_device_that_is_wiping_is_believed_even_without_the_journal,
    documents_follow_the_restored_hub,
    a_database_from_a_later_hub_is_left_alone,
);
