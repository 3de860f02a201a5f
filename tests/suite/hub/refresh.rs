//! Rotating refresh tokens.

use std::collections::BTreeSet;

use fieldpass_tests::raw_device::RawDevice;
use futures_util::future::join_all;

use crate::prelude::*;

async fn a_key_bound_retry_gets_the_same_successor_a_day_later(db: Db) {
    let hub = TestHub::start(db).await;
    let RawDevice { key, tokens, .. } = RawDevice::ready(&hub, OP1).await;
    let lost = hub.refresh("field", Some(&key), &tokens).await.ok();
    hub.world.pass(DAY);
    let retried = hub.refresh("field", Some(&key), &tokens).await.ok();
    assert_ne!(lost["refresh_token"], tokens["refresh_token"]);
    assert_eq!(retried["refresh_token"], lost["refresh_token"]);
    assert_eq!(hub.validate("field", &retried["access_token"]).await["active"], true);

    hub.disable(OP1).await;
    hub.refresh("field", Some(&key), &tokens).await.refused(400, "account_disabled");
}

async fn an_unbound_retry_has_thirty_seconds_and_then_ends_the_sign_in(db: Db) {
    let hub = TestHub::start(db).await;
    let tokens = hub.sign_in("portal", OP1, None).await;
    let next = hub.refresh("portal", None, &tokens).await.ok();
    hub.world.pass(Duration::from_secs(29));
    assert_eq!(hub.refresh("portal", None, &tokens).await.ok()["refresh_token"], next["refresh_token"]);
    hub.world.pass(Duration::from_secs(2));
    hub.refresh("portal", None, &tokens).await.refused(400, "token_reused");
    hub.refresh("portal", None, &next).await.refused(400, "sign_in_ended");
    assert_eq!(hub.validate("portal", &next["access_token"]).await["active"], false);
    assert_eq!(hub.audit("token.reused").await.len(), 1);
}

async fn an_older_token_ends_the_family_only_when_it_came_with_its_key(db: Db) {
    let hub = TestHub::start(db).await;
    let key = Key::default();
    let first = hub.sign_in("console", HEAD_NORTH, Some(&key)).await;
    let second = hub.refresh("console", Some(&key), &first).await.ok();
    let third = hub.refresh("console", Some(&key), &second).await.ok();
    for stolen in [&first, &third] {
        hub.refresh("console", None, stolen).await.refused(400, "wrong_key");
        hub.refresh("console", Some(&Key::default()), stolen).await.refused(400, "wrong_key");
    }
    assert_eq!(hub.audit("token.denied").await.len(), 4);
    let fourth = hub.refresh("console", Some(&key), &third).await.ok();
    hub.refresh("console", Some(&key), &first).await.refused(400, "token_reused");
    hub.refresh("console", Some(&key), &fourth).await.refused(400, "sign_in_ended");
}

async fn an_older_token_from_an_enrolled_device_is_only_a_delayed_request(db: Db) {
    let hub = TestHub::start(db).await;
    let RawDevice { key, tokens: first, .. } = RawDevice::ready(&hub, OP1).await;
    let second = hub.refresh("field", Some(&key), &first).await.ok();
    let third = hub.refresh("field", Some(&key), &second).await.ok();
    hub.refresh("field", Some(&key), &first).await.refused(400, "token_reused");
    assert_eq!(hub.audit("token.reused").await.len(), 1);
    hub.refresh("field", Some(&key), &third).await.ok();
}

async fn one_token_sent_to_two_nodes_at_once_has_one_successor(db: Db) {
    let hub = TestHub::start(db).await;
    let (other, tokens) = (hub.another_node().await, hub.sign_in("portal", OP1, None).await);
    let replies = join_all(
        [&hub, &other].into_iter().cycle().take(16).map(|node| node.refresh("portal", None, &tokens)),
    )
    .await;
    let successors: BTreeSet<String> =
        replies.iter().map(|reply| text(&reply.ok()["refresh_token"])).collect();
    assert_eq!(successors.len(), 1);
    assert_eq!(
        column(&hub.audit("token.refreshed").await, "/details/retry")
            .iter()
            .filter(|retry| *retry == "false")
            .count(),
        1
    );
}

async fn revocation_wins_its_race_with_refresh(db: Db) {
    let hub = TestHub::start(db).await;
    let other = hub.another_node().await;
    let RawDevice { id, key, tokens, .. } = RawDevice::ready(&hub, OP1).await;
    hub.get(IT, "/devices").await.ok();
    let keep_refreshing = async |node: &TestHub| {
        let mut issued = vec![tokens.clone()];
        loop {
            let reply = node.refresh("field", Some(&key), &tokens).await;
            if reply.status != 200 {
                reply.refused(400, "device_revoked");
                return issued;
            }
            issued.push(reply.json());
        }
    };
    let revoke = async {
        eventually("refreshes to be under way", async || {
            (hub.audit("token.refreshed").await.len() > 4).then_some(())
        })
        .await;
        hub.revoke(id).await;
    };
    let (here, there, ()) = tokio::join!(keep_refreshing(&hub), keep_refreshing(&other), revoke);
    for issued in here.iter().chain(&there) {
        assert_eq!(other.validate("field", &issued["access_token"]).await["active"], false);
    }
    let events = column(&hub.list(IT, &format!("/audit?device_id={id}")).await, "/event");
    assert!(
        !events.iter().skip_while(|event| *event != "device.revoked").any(|event| event == "token.refreshed")
    );
}

async fn a_device_sign_in_idles_out_after_thirty_days(db: Db) {
    let hub = TestHub::start(db).await;
    let RawDevice { key, tokens, .. } = RawDevice::ready(&hub, OP1).await;
    hub.world.pass(29 * DAY);
    let tokens = hub.refresh("field", Some(&key), &tokens).await.ok();
    hub.world.pass(30 * DAY);
    hub.refresh("field", Some(&key), &tokens).await.refused(400, "sign_in_idle");
}

async fn a_role_change_makes_a_token_stale_and_refresh_carries_on(db: Db) {
    let hub = TestHub::start(db).await;
    let tokens = hub.sign_in("portal", OP1, None).await;
    hub.grants(OP1, json!({ "action": "replace", "app": "portal", "role": "admin" })).await.ok();
    assert_eq!(hub.validate("portal", &tokens["access_token"]).await["active"], false);
    let next = hub.refresh("portal", None, &tokens).await.ok();
    assert_eq!(hub.validate("portal", &next["access_token"]).await["roles"], json!(["admin"]));
}

async fn a_refresh_token_is_for_one_app_and_is_stored_nowhere(db: Db) {
    let hub = TestHub::start(db).await;
    let code = hub.code("portal", IT, json!({ "scope": "offline_access" })).await;
    let tokens = hub.token("portal", None, Site::code_fields(&code)).await.ok();
    let token = text(&tokens["refresh_token"]);
    hub.refresh("vault", None, &tokens).await.refused(400, "unknown_token");
    let altered = format!("{}{}", &token[..30], token[30..].chars().rev().collect::<String>());
    hub.refresh("portal", None, &json!({ "refresh_token": altered })).await.refused(400, "unknown_token");
    let wider = json!({ "grant_type": "refresh_token", "refresh_token": token, "scope": "openid" });
    hub.token("portal", None, wider).await.refused(400, "invalid_scope");

    let link = hub.link().await;
    let link_secret = link.split(['=', '&']).nth(1).unwrap();
    let secrets = [
        &token[40..],
        &code,
        link_secret,
        &hub.service_token("field")[9..],
        &text(&hub.client_secret("portal")),
    ];
    let stored = hub.db.dump(&hub.data).await;
    assert!(stored.contains(IT) && secrets.iter().all(|secret| !stored.contains(secret)));
}

on_both!(
    a_key_bound_retry_gets_the_same_successor_a_day_later,
    an_unbound_retry_has_thirty_seconds_and_then_ends_the_sign_in,
    an_older_token_ends_the_family_only_when_it_came_with_its_key,
    an_older_token_from_an_enrolled_device_is_only_a_delayed_request,
    one_token_sent_to_two_nodes_at_once_has_one_successor,
    revocation_wins_its_race_with_refresh,
    a_device_sign_in_idles_out_after_thirty_days,
    a_role_change_makes_a_token_stale_and_refresh_carries_on,
    a_refresh_token_is_for_one_app_and_is_stored_nowhere,
);
