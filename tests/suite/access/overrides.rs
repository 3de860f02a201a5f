//! One person's exceptions to what they inherit.

use super::*;

async fn make(hub: &TestHub, admin: &str, asked: Value) -> Reply {
    let usual = json!({ "app": "work", "reason": "covering leave", "expires_at": hub.world.after(DAY) });
    hub.post(admin, &format!("/users/{}/overrides", hub.user_id(OP1).await), with(usual, asked)).await
}

async fn each_operation_lasts_until_its_end(db: Db) {
    let hub = charted(db).await;
    for (asked, expected) in [
        (json!({ "operation": "add", "role": "buyer" }), &["fitter@north", "buyer"][..]),
        (json!({ "operation": "replace", "role": "payer" }), &["payer"]),
        (json!({ "operation": "remove" }), &[]),
        (json!({ "operation": "remove", "role": "fitter", "plant": "south" }), &["fitter@north"]),
    ] {
        make(&hub, IT, asked.clone()).await.ok();
        assert_eq!(roles_of(&hub, OP1, "work").await, expected, "{asked}");
        hub.world.pass(DAY);
        assert_eq!(
            claims(&hub.sign_in("work", OP1, None).await)["roles"],
            json!(["fitter"]),
            "before any sweep"
        );
        hub.sweep().await;
        assert_eq!(hub.count("exclusions").await, 0);
    }
}

async fn it_needs_a_reason_an_end_and_authority(db: Db) {
    let hub = charted(db).await;
    let path = format!("/users/{}/overrides", hub.user_id(OP1).await);
    for wrong in [
        json!({ "reason": null }),
        json!({ "expires_at": null }),
        json!({ "expires_at": "2020-01-01T00:00:00Z" }),
        json!({ "role": "pilot" }),
    ] {
        for operation in ["add", "remove", "replace"] {
            let right = json!({ "operation": operation, "app": "work", "role": "buyer", "reason": "cover", "expires_at": hub.world.after(DAY) });
            hub.post(IT, &path, with(right, wrong.clone())).await.refused(400, "invalid_request");
        }
    }
    for who in [APP_ADMIN, HEAD_NORTH] {
        make(&hub, who, json!({ "operation": "remove", "plant": "north" }))
            .await
            .refused(403, "insufficient_permissions");
    }
    let plain = hub.grants(OP1, json!({ "action": "revoke", "app": "work" })).await;
    assert!(plain.refused(409, "conflict").contains("Make an override"));
    assert_eq!(roles_of(&hub, OP1, "work").await, ["fitter@north"]);
}

async fn a_removal_ends_sign_ins_survives_a_publish_and_is_explained(db: Db) {
    let hub = charted(db).await;
    let tokens = hub.sign_in("work", OP1, None).await;
    make(&hub, IT, json!({ "operation": "remove" })).await.ok();
    assert_eq!(hub.refresh("work", None, &tokens).await.status, 400);
    publish(&hub, moved(OP1, Some("director"))).await;
    let withheld = why(&hub, OP1).await["exclusions"][0].clone();
    assert!(
        withheld["withholds"][0]["role"] == "viewer" && text(&withheld["why"]).contains("covering leave"),
        "{withheld}"
    );

    hub.post(
        IT,
        &format!("/users/{}/exclusions/{}/lift", hub.user_id(OP1).await, text(&withheld["id"])),
        Value::Null,
    )
    .await
    .ok();
    assert_eq!(roles_of(&hub, OP1, "work").await, ["viewer"]);
}

async fn revoking_a_replacement_brings_back_what_it_replaced(db: Db) {
    let hub = charted(db).await;
    let given = make(&hub, IT, json!({ "operation": "replace", "role": "payer" })).await.ok();
    let tokens = hub.sign_in("work", OP1, None).await;
    hub.post(IT, &format!("/grants/{}/revoke", text(&given["roles"][0]["id"])), json!({})).await.ok();
    assert_eq!(claims(&hub.refresh("work", None, &tokens).await.ok())["roles"], json!(["fitter"]));
}

on_both!(
    each_operation_lasts_until_its_end,
    it_needs_a_reason_an_end_and_authority,
    a_removal_ends_sign_ins_survives_a_publish_and_is_explained,
    revoking_a_replacement_brings_back_what_it_replaced,
);
