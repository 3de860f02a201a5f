//! Signing keys: their routine rotation, and their withdrawal after a leak.

use std::sync::Arc;

use fieldpass_protocol::envelope;
use fieldpass_tests::processes::{Ran, binary, command};
use fieldpass_tests::raw_device::{RawDevice, SYNC, answer};

use super::{leaked_key, verified};
use crate::prelude::*;

fn kid(tokens: &Value) -> String {
    text(&jwt_part(&text(&tokens["access_token"]), 0)["kid"])
}

async fn published(hub: &Site) -> Vec<String> {
    column(&hub.key_set().await, "/kid")
}

async fn rotate(hub: &TestHub) {
    let mut rotate = command(binary("fieldpass"));
    rotate.args(["keys", "rotate", "--reason", "found in a backup", "--data"]).arg(&hub.data);
    let ran =
        Ran::from(rotate.args(hub.db.url().into_iter().flat_map(|url| ["--database-url".into(), url])), b"")
            .await;
    assert!(ran.code == 0 && ran.out.contains("new key"), "{ran:?}");
}

async fn a_key_is_published_before_it_signs_and_after(db: Db) {
    let hub = TestHub::start(db).await;
    let node = hub.another_node().await;
    let first = published(&hub).await;
    hub.world.pass(27 * DAY);
    hub.sweep().await;
    assert_eq!(published(&hub).await, first);

    hub.world.pass(DAY);
    tokio::join!(hub.sweep(), node.sweep());
    let both = published(&node).await;
    assert_eq!((both.len(), &published(&hub).await), (2, &both));
    hub.world.pass(2 * DAY - 5 * MINUTE);
    let last_of_old = hub.sign_in("portal", IT, None).await;
    hub.world.pass(5 * MINUTE);
    let first_of_new = node.refresh("portal", None, &last_of_old).await.ok();
    assert_eq!([kid(&last_of_old), kid(&first_of_new)], *both);
    verified(&hub, &text(&last_of_old["access_token"])).await;
    assert!(hub.is_live("portal", &last_of_old).await && hub.is_live("portal", &first_of_new).await);

    hub.world.pass(7 * DAY);
    hub.sweep().await;
    assert_eq!(
        (published(&hub).await, hub.count("signing_keys WHERE sealed_key IS NULL").await),
        (both[1..].into(), 1)
    );
    let logout = format!(
        "/oauth/logout?id_token_hint={}&post_logout_redirect_uri={REDIRECT}",
        text(&last_of_old["id_token"])
    );
    assert_eq!(get(hub.at(&logout)).send().await.header("location"), REDIRECT);
}

async fn a_phone_that_was_offline_through_rotations_carries_on(db: Db) {
    let hub = TestHub::start(db).await;
    hub.set_app("field", json!({ "signing_alg": "RS256", "refresh_idle_seconds": 200 * 86_400 })).await.ok();
    let phone = Phone::ready(&hub).await;
    phone.take(json!(1));
    let first = published(&hub).await;
    for _ in 0..4 {
        hub.world.pass(35 * DAY);
        hub.sweep().await;
        assert_eq!(published(&hub).await.len(), 4);
    }
    assert!(published(&hub).await.iter().all(|kid| !first.contains(kid)));
    assert_eq!(phone.synced().await, (1, 0));
    phone.is(State::Active);
}

async fn one_command_withdraws_a_leaked_key_and_signs_nobody_out(db: Db) {
    let (mut hub, phone) = field(db).await;
    hub.set_app("vault", json!({ "signing_alg": "RS256" })).await.ok();
    let (portal, vault) = (hub.sign_in("portal", IT, None).await, hub.sign_in("vault", IT, None).await);
    phone.take(json!("under the old key's lease"));
    let (leaked, cursor) =
        (published(&hub).await, text(&hub.revocations("portal", "").await.ok()["next_cursor"]));
    hub.back_up().await;

    let query = format!("after={cursor}&wait=60");
    let (news, ()) = tokio::join!(hub.revocations("portal", &query), rotate(&hub));
    assert_eq!(
        (&news.ok()["items"][0]["kind"], &news.ok()["key_ids"]),
        (&json!("stale"), &json!(published(&hub).await))
    );
    assert_eq!(hub.audit("key.withdrawn").await[0]["details"]["reason"], "found in a backup");
    for _ in ["as rotated", "as restored"] {
        assert!(
            published(&hub).await.iter().all(|kid| !leaked.contains(kid)) && published(&hub).await.len() == 2
        );
        for (app, tokens) in [("portal", &portal), ("vault", &vault)] {
            assert!(!hub.is_live(app, tokens).await);
            let fresh = hub.refresh(app, None, tokens).await.ok();
            verified(&hub, &text(&fresh["access_token"])).await;
        }
        phone.synced().await;
        assert_eq!(
            hub.validate("field", &json!(phone.access_token().await.unwrap().expose())).await["active"],
            true
        );
        assert_eq!(hub.feed().await.len(), 1);
        hub.restore().await;
    }
    let logout = format!(
        "/oauth/logout?id_token_hint={}&post_logout_redirect_uri={REDIRECT}",
        text(&portal["id_token"])
    );
    assert_eq!(get(hub.at(&logout)).send().await.header("location"), REDIRECT);
    hub.refresh("portal", None, &portal).await.refused(400, "sign_in_ended");
}

async fn a_reader_who_missed_a_withdrawal_does_not_wait_for_it(db: Db) {
    let hub = TestHub::start(db).await;
    let before = hub.revocations("portal", "").await.ok();
    rotate(&hub).await;
    let query = format!("after={}&wait=60", text(&before["next_cursor"]));
    let news = tokio::time::timeout(MINUTE / 2, hub.revocations("portal", &query)).await.unwrap().ok();
    assert!(news["key_ids"] != before["key_ids"] && news["items"] == json!([]));
}

async fn a_withdrawn_key_cannot_wipe_a_phone_or_name_another_author(db: Db) {
    let (hub, warned) = field(db).await;
    let (unwarned, mut device) = (Phone::ready(&hub).await, RawDevice::ready(&hub, OP1).await);
    let (leaked, header) = (Arc::new(leaked_key(&hub).await), jwt_part(&device.lease(), 0));
    let order = with(answer(&device.contact(&hub, json!({})).await), json!({ "standing": "revoked" }));
    rotate(&hub).await;
    warned.synced().await;
    for (phone, state) in [(&warned, State::Active), (&unwarned, State::Revoked)] {
        let (leaked, order) = (leaked.clone(), with(order.clone(), json!({ "device": phone.id() })));
        let header = with(header.clone(), json!({ "typ": "fieldpass-answer+jwt" }));
        phone.take(json!(1));
        phone.link.set(move |request| {
            let Some(proof) = request.headers().get("dpop").filter(|_| request.uri().path() == SYNC) else {
                return Fault::None;
            };
            let changes =
                json!({ "proof": jwt_part(proof.to_str().unwrap(), 1)["jti"], "refusal": "upload_closed" });
            phone::answer(
                200,
                envelope::encode(leaked.jws(&header, &with(order.clone(), changes)).as_bytes(), &[]),
            )
        });
        assert!(phone.sync().await.is_err());
        phone.is(state);
    }

    let mut lease = jwt_part(&device.lease(), 1);
    lease["operator"]["id"] = json!(hub.user_id(OP2).await);
    device.tokens["lease"] = json!(leaked.jws(&header, &lease));
    device.push(&hub, device.first, &device.records(1)).await;
    assert_eq!(column(&hub.quarantine().await, "/reason"), ["lease_invalid"]);
}

#[tokio::test]
async fn rotating_where_there_is_no_hub_is_not_taken_for_success() {
    let (hub, empty) = (TestHub::start(Db::Sqlite).await, scratch());
    let elsewhere = format!("sqlite:{}", empty.path().join("other.db").display());
    for (data, more) in [(empty.path(), vec![]), (&hub.data, vec!["--database-url", &elsewhere])] {
        let mut rotate = command(binary("fieldpass"));
        Ran::from(rotate.args(["keys", "rotate", "--data"]).arg(data).args(more), b"")
            .await
            .fails(1, "no hub");
    }
    assert!(files_in(empty.path()).is_empty());
}

async fn a_key_that_is_no_longer_published_opens_nothing(db: Db) {
    let hub = TestHub::start(db).await;
    let old = leaked_key(&hub).await;
    for _ in 0..2 {
        hub.world.pass(29 * DAY);
        hub.sweep().await;
    }
    let tokens = hub.sign_in("portal", IT, None).await;
    let forged = old.jws(&json!({ "alg": "ES256", "typ": "at+jwt", "kid": old.jkt() }), &claims(&tokens));
    assert_eq!(hub.validate("portal", &json!(forged)).await["active"], false);
}

on_both!(
    a_key_that_is_no_longer_published_opens_nothing,
    a_key_is_published_before_it_signs_and_after,
    a_phone_that_was_offline_through_rotations_carries_on,
    one_command_withdraws_a_leaked_key_and_signs_nobody_out,
    a_reader_who_missed_a_withdrawal_does_not_wait_for_it,
    a_withdrawn_key_cannot_wipe_a_phone_or_name_another_author,
);
