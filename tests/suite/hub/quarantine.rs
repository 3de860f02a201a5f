//! Reviewing held captures.

use futures_util::future::join_all;

use crate::prelude::*;

async fn with_held(db: Db, count: usize) -> (TestHub, Vec<String>) {
    let (hub, phone) = field(db).await;
    let ids = phone.take_readings(count);
    hub.revoke(phone.id()).await;
    assert_eq!(phone.synced().await, (0, count as u64));
    (hub, ids)
}

async fn the_first_decision_stands(db: Db) {
    let (hub, ids) = with_held(db, 2).await;
    let decide = async |id: &str, action: &str| {
        hub.post(HEAD_NORTH, &format!("/quarantine/{id}/{action}"), json!({ "reason": "checked" })).await
    };
    hub.post(HEAD_NORTH, &format!("/quarantine/{}/discard", ids[1]), json!({}))
        .await
        .refused(400, "invalid_request");
    for _ in 0..2 {
        decide(&ids[0], "release").await.ok();
        decide(&ids[1], "discard").await.ok();
    }
    assert!(decide(&ids[0], "discard").await.refused(409, "conflict").contains("delivered"));
    assert!(decide(&ids[1], "release").await.refused(409, "conflict").contains("discarded"));

    let feed = hub.feed().await;
    assert_eq!((column(&feed, "/id"), &feed[0]["reason"]), (ids[..1].to_vec(), &json!("device_revoked")));
    assert_eq!(column(&hub.list(IT, "/quarantine?status=discarded").await, "/id"), ids[1..]);
    let released = hub.audit("capture.released").await;
    assert_eq!(
        (released.len(), &released[0]["actor_email"], &released[0]["details"]["reason"]),
        (1, &json!(HEAD_NORTH), &json!("checked"))
    );
}

async fn parallel_releases_deliver_a_capture_once(db: Db) {
    let (hub, ids) = with_held(db, 1).await;
    let token = text(&hub.sign_in("console", IT, None).await["access_token"]);
    let release =
        || post(hub.at(&format!("/api/v1/admin/quarantine/{}/release", ids[0]))).bearer(&token).send();
    assert!(join_all((0..8).map(|_| release())).await.iter().all(|reply| reply.status == 200));
    assert_eq!((hub.feed().await.len(), hub.audit("capture.released").await.len()), (1, 1));
}

async fn only_the_plants_own_reviewers_see_and_decide(db: Db) {
    let (hub, ids) = with_held(db, 1).await;
    for outsider in [HEAD_SOUTH, OTHER_IT] {
        assert!(hub.list(outsider, "/quarantine").await.is_empty());
        for action in ["release", "discard"] {
            hub.post(outsider, &format!("/quarantine/{}/{action}", ids[0]), json!({ "reason": "x" }))
                .await
                .refused(404, "not_found");
        }
    }
    let held = hub.list(HEAD_NORTH, "/quarantine").await;
    assert_eq!(
        [&held[0]["reason"], &held[0]["operator"]["email"], &held[0]["payload"]["meter"]],
        ["device_revoked", OP1, "M-7"]
    );
}

async fn the_list_pages_in_order_while_it_is_being_worked_off(db: Db) {
    let (hub, ids) = with_held(db, 5).await;
    let (mut seen, mut cursor) = (Vec::new(), json!(""));
    while !cursor.is_null() {
        let page = hub.get(IT, &format!("/quarantine?limit=2&after={}", text(&cursor))).await.ok();
        for id in column(page["items"].as_array().unwrap(), "/id") {
            hub.post(IT, &format!("/quarantine/{id}/release"), json!({})).await.ok();
            seen.push(id);
        }
        cursor = page["next_cursor"].clone();
    }
    assert_eq!((&seen, column(&hub.feed().await, "/id")), (&ids, ids.clone()));
}

on_both!(
    the_first_decision_stands,
    parallel_releases_deliver_a_capture_once,
    only_the_plants_own_reviewers_see_and_decide,
    the_list_pages_in_order_while_it_is_being_worked_off,
);
