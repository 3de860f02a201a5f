//! Enrolment, the list, revocation and the wipe.

use fieldpass_protocol::encoding::Digest;
use fieldpass_tests::raw_device::{RawDevice, answer, enroll, enrolled_id};
use futures_util::future::join_all;

use crate::prelude::*;

async fn a_link_enrols_one_key_which_may_repeat_it(db: Db) {
    let hub = TestHub::start(db).await;
    let (link, key) = (hub.link().await, Key::default());
    assert!(get(&link).send().await.text().contains("has not used it up"));
    let id = enrolled_id(&enroll(&hub, &key, &link, json!({})).await);
    enroll(&hub, &Key::default(), &link, json!({})).await.refused(409, "link_used");
    enroll(&hub, &key, &hub.link().await, json!({})).await.refused(409, "conflict");
    hub.world.pass(DAY);
    assert_eq!(enrolled_id(&enroll(&hub, &key, &link, json!({})).await), id);

    let devices = hub.list(HEAD_NORTH, "/devices").await;
    assert_eq!(devices.len(), 1);
    assert_eq!(
        [&devices[0]["plant"], &devices[0]["label"], &devices[0]["status"]],
        ["north", "Test phone", "active"]
    );
    assert_eq!(hub.audit("device.enrolled").await.len(), 1);
}

async fn keys_that_race_for_a_link_enrol_one_device(db: Db) {
    let hub = TestHub::start(db).await;
    let (link, keys) = (hub.link().await, [(); 8].map(|()| Key::default()));
    let replies = join_all(keys.iter().map(|key| enroll(&hub, key, &link, json!({})))).await;
    assert_eq!(replies.iter().filter(|reply| reply.status == 200).count(), 1);
    assert_eq!(hub.count("devices").await, 1);
}

async fn a_bad_enrolment_spends_nothing(db: Db) {
    let hub = TestHub::start(db).await;
    let (link, key) = (hub.link().await, Key::default());
    let before = hub.census().await;
    enroll(&hub, &key, &link, json!({ "secret": "guess" })).await.refused(400, "invalid_link");
    enroll(&hub, &key, &link, json!({ "root": Digest::of(b"another hub") }))
        .await
        .refused(400, "invalid_link");
    enroll(&hub, &key, &link, json!({ "version": 2 })).await.refused(400, "unsupported_version");
    assert!(
        enroll(&hub, &key, &link, json!({ "queue_key": "AAAA" }))
            .await
            .refused(400, "invalid_request")
            .contains("queue_key")
    );
    assert_eq!(hub.census().await, before);
    enroll(&hub, &key, &link, json!({})).await.ok();
}

async fn a_link_dies_after_fifteen_minutes_or_with_its_makers_authority(db: Db) {
    let hub = TestHub::start(db).await;
    let old = hub.link().await;
    hub.world.pass(15 * MINUTE);
    assert!(
        enroll(&hub, &Key::default(), &old, json!({})).await.refused(410, "link_expired").contains("expired")
    );
    let fresh = hub.link().await;
    hub.disable(HEAD_NORTH).await;
    assert!(
        enroll(&hub, &Key::default(), &fresh, json!({}))
            .await
            .refused(410, "link_expired")
            .contains("no longer")
    );
}

async fn a_plant_head_acts_only_at_their_own_plant(db: Db) {
    let hub = TestHub::start(db).await;
    let north = RawDevice::ready(&hub, OP1).await.id;
    let link = |app, plant| json!({ "app": app, "plant": plant, "label": "x" });
    hub.post(HEAD_SOUTH, "/enrollments", link("field", "north"))
        .await
        .refused(403, "insufficient_permissions");
    hub.post(HEAD_SOUTH, "/enrollments", link("portal", "south")).await.refused(400, "invalid_request");
    hub.post(HEAD_SOUTH, "/enrollments", link("field", "south")).await.ok();
    hub.post(IT, "/enrollments", link("field", "west")).await.refused(400, "invalid_request");
    hub.post(OTHER_IT, "/enrollments", link("field", "north")).await.refused(400, "invalid_request");

    for outsider in [HEAD_SOUTH, OTHER_IT] {
        assert!(
            hub.list(outsider, "/devices").await.is_empty()
                && hub.list(outsider, "/devices?plant=north").await.is_empty()
        );
        for action in ["revoke", "extend-upload"] {
            hub.post(outsider, &format!("/devices/{north}/{action}"), json!({ "reason": "x" }))
                .await
                .refused(404, "not_found");
        }
    }
    assert_eq!(hub.device(north).await["status"], "active");
    assert_eq!(
        hub.post(HEAD_NORTH, &format!("/devices/{north}/revoke"), json!({ "reason": "lost" })).await.ok()["status"],
        "revoked"
    );
}

async fn revocation_is_final_for_a_key_and_ends_at_wiped(db: Db) {
    let hub = TestHub::start(db).await;
    let (device, bystander) = (RawDevice::ready(&hub, OP1).await, RawDevice::ready(&hub, OP1).await);
    hub.revoke(device.id).await;
    hub.revoke(device.id).await;
    assert_eq!(hub.audit("device.revoked").await.len(), 1);
    enroll(&hub, &device.key, &hub.link().await, json!({})).await.refused(403, "device_revoked");

    hub.publish("secret", json!({ "body": 1 })).await;
    let sid = &jwt_part(&device.lease(), 1)["tokens"]["sid"];
    let told = answer(
        &device
            .contact(
                &hub,
                json!({ "operators": [{ "sid": sid, "generation": 0, "ver": 1 }], "pull_bytes": 9999 }),
            )
            .await,
    );
    assert_eq!((&told["standing"], told.get("operators")), (&json!("revoked"), None));
    assert_eq!(hub.device(device.id).await["status"], "revoked");
    assert_eq!(answer(&device.contact(&hub, json!({ "standing": "wiped" })).await)["standing"], "wiped");
    hub.revoke(device.id).await;
    assert_eq!(hub.device(device.id).await["status"], "wiped");
    hub.refresh("field", Some(&bystander.key), &bystander.tokens).await.ok();
}

async fn a_device_cannot_use_or_end_another_devices_sign_in(db: Db) {
    let hub = TestHub::start(db).await;
    let (owner, other) = (RawDevice::ready(&hub, OP1).await, RawDevice::ready(&hub, OP2).await);
    hub.publish("mine", json!({ "operator": OP1, "body": 1 })).await;
    let sid = &jwt_part(&owner.lease(), 1)["tokens"]["sid"];
    let request = json!({ "operators": [{ "sid": sid, "generation": 0, "ver": 1 }], "sign_outs": [sid], "pull_bytes": 9999 });
    let verdict = &answer(&other.contact(&hub, request).await)["operators"][0];
    assert_eq!((&verdict["code"], verdict.get("page")), (&json!("unknown_sign_in"), None));
    hub.refresh("field", Some(&owner.key), &owner.tokens).await.ok();
}

async fn a_last_upload_is_bounded_from_first_contact_and_can_be_extended(db: Db) {
    let hub = TestHub::start(db).await;
    let device = RawDevice::ready(&hub, OP1).await;
    let records = device.records(4);
    let extend = async || {
        hub.post(
            HEAD_NORTH,
            &format!("/devices/{}/extend-upload", device.id),
            json!({ "reason": "found it" }),
        )
        .await
    };
    hub.revoke(device.id).await;
    hub.world.pass(20 * DAY);
    extend().await.refused(409, "conflict");
    assert_eq!(device.push(&hub, device.first, &records[..1]).await[0]["held"], "device_revoked");

    hub.world.pass(3 * DAY);
    let told = answer(&device.send(&hub, device.first, &records[..2]).await);
    assert_eq!(
        (&told["refusal"], &told["receipt"]["runs"][0]["count"]),
        (&json!("upload_closed"), &json!(1))
    );
    extend().await.ok();
    assert_eq!(device.push(&hub, device.first, &records[..2]).await[0]["count"], 2);

    hub.sql("UPDATE devices SET upload_bytes_left = 1").await.unwrap();
    assert_eq!(device.push(&hub, device.first, &records[..3]).await[0]["count"], 3);
    assert_eq!(answer(&device.send(&hub, device.first, &records).await)["refusal"], "upload_closed");
    assert_eq!(hub.quarantine().await.len(), 3);
}

on_both!(
    a_link_enrols_one_key_which_may_repeat_it,
    keys_that_race_for_a_link_enrol_one_device,
    a_bad_enrolment_spends_nothing,
    a_link_dies_after_fifteen_minutes_or_with_its_makers_authority,
    a_plant_head_acts_only_at_their_own_plant,
    revocation_is_final_for_a_key_and_ends_at_wiped,
    a_device_cannot_use_or_end_another_devices_sign_in,
    a_last_upload_is_bounded_from_first_contact_and_can_be_extended,
);
