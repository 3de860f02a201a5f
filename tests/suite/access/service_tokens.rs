//! A service token's 90 days, and its successor.

use super::*;

async fn rotate(hub: &Site, token: &str) -> Reply {
    post(hub.at("/api/v1/apps/field/service-token/rotate")).bearer(token).send().await
}

async fn used(hub: &Site, token: &str) -> Reply {
    get(hub.at("/api/v1/apps/field/captures")).bearer(token).send().await
}

async fn an_app_fetches_its_next_token_and_both_work_for_48_hours(db: Db) {
    let hub = TestHub::start(db).await;
    let old = service_token(&hub, "field").await;
    hub.world.pass(80 * DAY);
    assert!(
        used(&hub, &old)
            .await
            .header("x-token-expires-in")
            .parse::<u64>()
            .unwrap()
            .abs_diff(10 * DAY.as_secs())
            < 60
    );
    let new = text(&rotate(&hub, &old).await.ok()["token"]);
    assert!(new.starts_with("chub_svc_") && new != old && !folder_holds(&hub.data, &new));
    assert_eq!(
        rotate(&hub, &old).await.ok()["token"],
        new,
        "a lost reply, or another of the app's processes"
    );
    rotate(&hub, &new).await.refused(409, "conflict");
    rotate(&hub, &hub.service_token("portal")).await.refused(403, "insufficient_permissions");

    hub.world.pass(47 * HOUR);
    assert_eq!([used(&hub, &old).await.status, used(&hub, &new).await.status], [200, 200]);
    hub.world.pass(HOUR);
    rotate(&hub, &old).await.refused(401, "invalid_token");
    hub.world.pass(87 * DAY);
    assert_eq!([used(&hub, &old).await.status, used(&hub, &new).await.status], [401, 200]);
    hub.world.pass(DAY);
    rotate(&hub, &new).await.refused(401, "invalid_token");
}

async fn revoking_it_ends_its_successor_too(db: Db) {
    let hub = TestHub::start(db).await;
    let issued = hub.post(IT, "/apps/field/service-tokens", Value::Null).await.ok();
    assert!(text(&issued["env"]).contains("FIELDPASS_SERVICE_TOKEN=chub_svc_"));
    let tokens = [text(&issued["token"]), text(&rotate(&hub, &text(&issued["token"])).await.ok()["token"])];
    hub.post(
        IT,
        &format!("/apps/field/service-tokens/{}/revoke", text(&issued["id"])),
        json!({ "reason": "leaked" }),
    )
    .await
    .ok();
    for token in tokens {
        used(&hub, &token).await.refused(401, "invalid_token");
    }
}

async fn admins_are_told_once_when_an_app_has_not_rotated(db: Db) {
    let hub = staffed(db).await;
    hub.world.pass(77 * DAY);
    hub.sweep().await;
    hub.sweep().await;
    assert_eq!(notices(&hub, APP_ADMIN).await, ["A service token of portal ends on 2031-06-01"]);
}

on_both!(
    an_app_fetches_its_next_token_and_both_work_for_48_hours,
    revoking_it_ends_its_successor_too,
    admins_are_told_once_when_an_app_has_not_rotated
);
