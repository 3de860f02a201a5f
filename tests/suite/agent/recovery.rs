//! A phone that loses its keys, or whose storage goes back in time.

use crate::prelude::*;

fn lose_keys(phone: &mut Phone) {
    phone.keys.lose_all();
    phone.restart();
}

async fn lost_keys_send_the_old_work_to_the_original_plants_quarantine(db: Db) {
    let (hub, mut phone) = field(db).await;
    let (old, photo) = (phone.id(), Seeded(2).bytes(200_000));
    phone.take(json!("delivered before"));
    phone.synced().await;
    let mut ids = phone.take_readings(2);
    ids.push(phone.take_photo(&photo).id.to_string());
    lose_keys(&mut phone);

    assert_ne!(phone.enroll(&hub.link_at("south").await).await.unwrap(), old);
    phone.login(OP_SOUTH).await.unwrap();
    phone.take(json!("made afterwards"));
    assert_eq!(phone.synced().await, (1, 3));
    assert!(hub.list(HEAD_SOUTH, "/quarantine").await.is_empty());
    let held = hub.list(HEAD_NORTH, &format!("/quarantine?device_id={old}")).await;
    assert_eq!(
        (column(&held, "/id"), column(&held, "/reason")),
        (ids.clone(), vec!["recovered".to_owned(); 3])
    );
    assert_eq!([&held[1]["operator"]["email"], &held[1]["payload"]["meter"]], [OP1, "M-7"]);

    hub.post(HEAD_NORTH, &format!("/quarantine/{}/release", ids[2]), json!({})).await.ok();
    assert_eq!(hub.download(&hub.feed().await[2]["attachments"][0]).await.body, photo);
}

async fn an_upload_cut_off_by_lost_keys_is_finished_by_the_next_enrolment(db: Db) {
    let (hub, mut phone) = field(db).await;
    let photo = Seeded(3).bytes(300_000);
    phone.take_photo(&photo);
    let mut chunks = 0;
    phone.link.on("attachments", move || {
        chunks += 1;
        if chunks > 1 { Fault::Offline } else { Fault::None }
    });
    unreachable(phone.sync().await);
    phone.link.heal();
    // Twice, so that the first enrolment's work passes through a second that never syncs.
    for _ in 0..2 {
        lose_keys(&mut phone);
        phone.enroll(&hub.link().await).await.unwrap();
    }
    assert_eq!(phone.synced().await, (0, 1));
    let file = &hub.quarantine().await[0]["attachments"][0];
    assert_eq!(hub.get(IT, text(&file["url"]).split_once("/admin").unwrap().1).await.body, photo);
}

on_both!(
    lost_keys_send_the_old_work_to_the_original_plants_quarantine,
    an_upload_cut_off_by_lost_keys_is_finished_by_the_next_enrolment
);

#[tokio::test]
async fn work_sealed_for_another_hub_is_kept_until_the_phone_returns_there() {
    let (home, mut phone) = field(Db::Sqlite).await;
    let elsewhere = TestHub::start(Db::Sqlite).await;
    let ids = phone.take_readings(2);
    lose_keys(&mut phone);
    phone.enroll(&elsewhere.link().await).await.unwrap();
    assert_eq!((phone.synced().await, phone.status().unwrap().stranded), ((0, 0), 2));
    elsewhere.revoke(phone.id()).await;
    assert!(phone.sync().await.unwrap().wiped);

    phone.enroll(&home.link().await).await.unwrap();
    assert_eq!(phone.synced().await, (0, 2));
    assert_eq!(column(&home.quarantine().await, "/id"), ids);
}

#[tokio::test]
async fn a_failed_enrolment_leaves_the_old_one_for_keys_that_come_back() {
    let (hub, phone) = field(Db::Sqlite).await;
    phone.take(json!(1));
    let (link, without_keys) = (hub.link().await, Phone::new(&hub.world));
    hub.world.pass(HOUR);
    let host = without_keys.host();
    assert!(matches!(
        fieldpass_agent_core::Agent::open(&phone.dir, host).unwrap().enroll(&link).await,
        Err(Error::Refused(_))
    ));
    assert_eq!(phone.synced().await, (1, 0));
}

#[tokio::test]
async fn a_restored_phone_resends_harmlessly_and_holds_only_its_fork() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    let mut delivered = phone.take_readings(2);
    phone.back_up();
    delivered.extend(phone.take_readings(2));
    phone.synced().await;
    phone.restore();
    let forked = phone.take_readings(3);
    assert_eq!(phone.synced().await, (2, 3));
    delivered.extend(phone.take_readings(1));
    assert_eq!(phone.synced().await, (1, 0));

    let held = hub.quarantine().await;
    assert_eq!(
        (column(&held, "/id"), column(&held, "/reason")),
        (forked, vec!["forked_chain".to_owned(); 3])
    );
    assert_eq!(column(&hub.feed().await, "/id"), delivered);
}

#[tokio::test]
async fn a_restored_phone_that_syncs_first_holds_nothing() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    phone.back_up();
    phone.take_readings(2);
    phone.synced().await;
    phone.restore();
    phone.synced().await;
    phone.take_readings(1);
    assert_eq!(phone.synced().await, (1, 0));
    assert_eq!(column(&hub.feed().await, "/seq"), ["1", "2", "3"]);
}

#[tokio::test]
async fn a_restored_phone_with_a_replaced_token_is_told_to_sign_in_again() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    phone.back_up();
    for _ in 0..2 {
        hub.world.pass(5 * HOUR);
        phone.synced().await;
    }
    phone.restore();
    phone.take(json!(1));
    assert_eq!(phone.synced().await, (1, 0));
    assert!(not_allowed(phone.read("orders"), State::Expired).contains("back in time"));
    phone.login(OP1).await.unwrap();
    phone.is(State::Active);
}

#[tokio::test]
async fn restoring_a_phone_does_not_undo_a_sign_out() {
    let (_hub, mut phone) = field(Db::Sqlite).await;
    phone.back_up();
    phone.logout().unwrap();
    phone.synced().await;
    phone.restore();
    assert_eq!(phone.sync().await.unwrap().state, State::SignedOut);
}
