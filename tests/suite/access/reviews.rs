//! Access reviews.

use super::*;

async fn every_role_is_decided_by_someone_else_before_the_sign_off(db: Db) {
    let hub = charted(db).await;
    hub.grants(APP_ADMIN, json!({ "app": "console", "role": "app_admin", "for_app": "work" })).await.ok();
    for email in [APP_ADMIN, OP2] {
        hub.grants(email, json!({ "app": "work", "role": "buyer" })).await.ok();
    }
    let tokens = hub.sign_in("work", OP1, None).await;
    let review =
        format!("/reviews/{}", text(&hub.post(IT, "/reviews", json!({ "app": "work" })).await.ok()["id"]));
    assert_eq!(notices(&hub, APP_ADMIN).await, ["Review who has access to work"]);
    let items = hub.list(AUDITOR, &format!("{review}/items")).await;
    assert_eq!(column(&items, "/person/email"), [APP_ADMIN, OP1, OP_SOUTH, OP2, OP2]);
    let decide = async |who, finding: &str, items: Value| {
        hub.post(who, &format!("{review}/findings"), json!({ "finding": finding, "items": items })).await
    };
    let sign = async || {
        hub.post(APP_ADMIN, &format!("{review}/sign-off"), json!({ "reason": "First quarter" })).await
    };

    decide(APP_ADMIN, "keep", json!([1])).await.refused(403, "insufficient_permissions");
    decide(AUDITOR, "keep", Value::Null).await.refused(403, "insufficient_permissions");
    decide(APP_ADMIN, "revoke", Value::Null).await.refused(400, "invalid_request");
    decide(APP_ADMIN, "revoke", json!([2, 5])).await.ok();
    assert_eq!(hub.refresh("work", None, &tokens).await.status, 400);
    assert!(roles_of(&hub, OP1, "work").await.is_empty() && roles_of(&hub, OP2, "work").await == ["viewer"]);
    // Nor can their manager hand it straight back.
    assert_eq!(
        ask(&hub, OP2, json!({ "app": "work", "role": "fitter", "plant": "north", "for": OP1 })).await.ok()["status"],
        "pending"
    );

    assert_eq!(decide(APP_ADMIN, "keep", Value::Null).await.ok()["undecided"], 1);
    sign().await.refused(409, "conflict");
    decide(IT, "keep", Value::Null).await.ok();
    let signed = sign().await.ok();
    assert!(signed["signed_by"] == APP_ADMIN && signed["revoked"] == 2, "{signed}");
    decide(IT, "revoke", json!([1])).await.refused(409, "conflict");
    hub.get(OTHER_IT, &review).await.refused(404, "not_found");
}

async fn reviews_open_by_themselves_once_a_period(db: Db) {
    let hub = TestHub::start(db).await;
    hub.put(IT, "/governance", json!({ "review_days": 30 })).await.ok();
    let after = async |days: u32| {
        hub.world.pass(days * DAY);
        hub.sweep().await;
        hub.list(IT, "/reviews").await
    };
    let opened = after(0).await;
    assert_eq!(opened.len(), 4, "three apps and the console");
    let field =
        format!("/reviews/{}", text(&opened.iter().find(|review| review["app"] == "field").unwrap()["id"]));
    hub.post(IT, &format!("{field}/findings"), json!({ "finding": "keep" })).await.ok();
    hub.post(IT, &format!("{field}/sign-off"), json!({})).await.ok();
    assert_eq!([after(29).await.len(), after(2).await.len()], [4, 5]);
}

async fn revoking_a_role_in_one_project_leaves_it_in_another(db: Db) {
    let hub = charted(db).await;
    template(
        &hub,
        "crew-north",
        "work",
        json!([{ "role": "fitter", "project": "dam" }, { "role": "fitter", "project": "road" }]),
    )
    .await
    .ok();
    let review = text(&hub.post(IT, "/reviews", json!({ "app": "work" })).await.ok()["id"]);
    hub.post(IT, &format!("/reviews/{review}/findings"), json!({ "finding": "revoke", "items": [1] }))
        .await
        .ok();
    assert_eq!(claims(&hub.sign_in("work", OP1, None).await)["projects"], json!(["road"]));
}

on_both!(
    revoking_a_role_in_one_project_leaves_it_in_another,
    every_role_is_decided_by_someone_else_before_the_sign_off,
    reviews_open_by_themselves_once_a_period
);
