//! A revoked phone.

use crate::prelude::*;

/// Lets so many requests through, and then cuts the link.
fn allow(phone: &Phone, mut requests: usize, then: fn() -> Fault) {
    phone.link.set(move |request| {
        match requests.checked_sub(usize::from(!request.uri().path().ends_with("nonce"))) {
            Some(left) => {
                requests = left;
                Fault::None
            }
            None => then(),
        }
    });
}

#[tokio::test]
async fn tokens_and_documents_go_at_once_and_the_queue_only_with_its_receipts() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    hub.publish("a", json!({ "body": 1 })).await;
    phone.synced().await;
    let (id, count) = (phone.id(), phone.take_readings(3000).len());
    hub.revoke(id).await;
    hub.publish("b", json!({ "body": 2 })).await;
    allow(&phone, 1, || Fault::Offline);
    unreachable(phone.sync().await);

    phone.restart();
    assert_eq!((phone.rows("operators"), phone.rows("documents")), (0, 0));
    assert!(phone.pending() > 0 && hub.device(id).await["status"] == "revoked");
    not_allowed(phone.capture("reading", b"1", &[]), State::Revoked);
    not_allowed(phone.read("orders"), State::Revoked);
    not_allowed(phone.begin_login(REDIRECT, None), State::Revoked);
    not_allowed(phone.enroll(&hub.link().await).await, State::Revoked);

    phone.link.heal();
    let report = phone.sync().await.unwrap();
    assert_eq!(
        (report.state, report.wiped, report.pulled, hub.quarantine().await.len()),
        (State::Revoked, true, 0, count)
    );
}

#[tokio::test]
async fn a_wipe_resumes_from_wherever_it_was_cut_off() {
    let hub = TestHub::start(Db::Sqlite).await;
    let cuts: [fn() -> Fault; 2] = [|| Fault::Offline, || Fault::DropReply];
    for (requests, cut) in (0..4).flat_map(|requests| cuts.map(|cut| (requests, cut))) {
        let mut phone = Phone::ready(&hub).await;
        let id = phone.id();
        phone.take(json!(1));
        phone.take_photo(b"a photo");
        hub.revoke(id).await;
        allow(&phone, requests, cut);
        unreachable(phone.sync().await);
        phone.restart();
        phone.link.heal();
        assert!(phone.sync().await.unwrap().wiped);

        let held = hub.list(IT, &format!("/quarantine?device_id={id}")).await;
        assert_eq!(
            (held.len(), &held[1]["attachments"][0]["status"], &hub.device(id).await["status"]),
            (2, &json!("stored"), &json!("wiped"))
        );
        assert_eq!(
            (
                phone.keys.count(),
                phone.rows("captures"),
                phone.rows("leases"),
                files_in(&phone.dir.join("files")).len()
            ),
            (0, 0, 0, 0)
        );
        assert!(!folder_holds(&phone.dir, &id.to_string()));
        assert!(not_allowed(phone.sync().await, State::Unenrolled).contains("revoked"));
    }
}

#[tokio::test]
async fn a_crash_just_after_the_key_is_destroyed_still_ends_unenrolled() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    hub.revoke(phone.id()).await;
    allow(&phone, 1, || Fault::DropReply);
    unreachable(phone.sync().await);
    phone.keys.lose_all();
    phone.restart();
    assert!(phone.sync().await.unwrap().wiped);
    phone.link.heal();
    phone.enroll(&hub.link().await).await.unwrap();
    phone.login(OP1).await.unwrap();
    assert_eq!((phone.take(json!(1)).seq, phone.synced().await), (1, (1, 0)));
}

#[tokio::test]
async fn any_contact_brings_the_order() {
    let (hub, phone) = field(Db::Sqlite).await;
    hub.revoke(phone.id()).await;
    assert!(matches!(phone.login(OP2).await, Err(Error::Denied(reason)) if reason.code == "device_revoked"));
    phone.is(State::Revoked);
}

#[tokio::test]
async fn work_beyond_the_last_upload_waits_on_the_phone_for_an_extension() {
    let (hub, phone) = field(Db::Sqlite).await;
    let id = phone.id();
    phone.take_photo(b"a photo");
    phone.take_readings(3000);
    hub.revoke(id).await;
    allow(&phone, 1, || Fault::Offline);
    unreachable(phone.sync().await);
    phone.link.heal();
    hub.world.pass(4 * DAY);
    let pending = phone.pending();
    assert!(matches!(phone.sync().await, Err(Error::Refused(reason)) if reason.code == "upload_closed"));
    assert_eq!((phone.state().unwrap(), phone.pending()), (State::Revoked, pending));

    hub.post(HEAD_NORTH, &format!("/devices/{id}/extend-upload"), json!({ "reason": "it was found" }))
        .await
        .ok();
    assert!(phone.sync().await.unwrap().wiped);
    assert_eq!(hub.quarantine().await.len(), 3001);
}
