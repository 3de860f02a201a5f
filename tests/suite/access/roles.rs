//! An app's roles, modules and presets, and where and for how long a role holds.

use super::*;

async fn adopt(hub: &Site, app: &str, adoption: Value) -> Reply {
    hub.post(IT, &format!("/apps/{app}/presets"), adoption).await
}

async fn extra_roles_hold_in_their_places_and_for_their_time(db: Db) {
    let hub = charted(db).await;
    let end = hub.world.after(10 * MINUTE);
    hub.grants(OP2, json!({ "app": "work", "role": "buyer", "project": "dam", "expires_at": end }))
        .await
        .ok();
    hub.grants(
        OP2,
        json!({ "app": "work", "role": "payer", "country": "MY", "expires_at": hub.world.after(DAY) }),
    )
    .await
    .ok();
    let tokens = hub.sign_in("work", OP2, None).await;
    let said = claims(&tokens);
    assert_eq!((&said["role"], &said["roles"]), (&json!("viewer"), &json!(["viewer", "buyer", "payer"])));
    assert_eq!((&said["projects"], &said["countries"]), (&json!(["dam"]), &json!(["MY"])));
    assert_eq!(
        said["atProject"],
        json!({ "dam": { "roles": ["buyer", "viewer"], "permissions": ["orders:raise", "orders:read"] } })
    );
    assert_eq!(said["exp"], end.seconds());

    hub.world.pass(10 * MINUTE);
    let said = claims(&hub.refresh("work", None, &tokens).await.ok());
    assert_eq!((&said["roles"], &said["projects"]), (&json!(["viewer", "payer"]), &Value::Null));
    let both =
        hub.grants(OP2, json!({ "app": "work", "role": "buyer", "project": "dam", "plant": "north" })).await;
    assert!(both.refused(400, "invalid_request").contains("once for each"));
}

async fn the_presets_have_their_roles_and_matrices(db: Db) {
    let hub = TestHub::start(db).await;
    let sizes: Vec<usize> = hub
        .list(IT, "/presets")
        .await
        .iter()
        .map(|preset| preset["roles"].as_object().unwrap().len())
        .collect();
    assert_eq!(sizes, [10, 5, 8]);
    hub.set_app("work", json!({})).await.ok();
    let roles = adopt(&hub, "work", json!({ "preset": "maintenance" })).await.ok()["rules"]["roles"].clone();
    for (role, permission, has) in [
        ("system-admin", "delete:assets:global", true),
        ("site-manager", "approve:work-orders:assigned-sites", true),
        ("maintenance-supervisor", "approve:work-orders", false),
        ("field-technician", "execute:work-orders:assigned", true),
        ("field-technician", "create:work-orders", false),
        ("reliability-engineer", "deploy:models:with-approval", true),
        ("contractor", "read:inventory", false),
        ("auditor", "read:audit-logs", true),
        ("auditor", "update:assets", false),
        ("emergency-responder", "create:work-orders:emergency", true),
    ] {
        assert_eq!(roles[role].as_array().unwrap().contains(&json!(permission)), has, "{role} {permission}");
    }
    assert_eq!(adopt(&hub, "work", json!({ "preset": "maintenance" })).await.ok()["rules"]["roles"], roles);
    // Portal has an `admin` of its own.
    assert!(
        adopt(&hub, "portal", json!({ "preset": "generic" }))
            .await
            .refused(409, "conflict")
            .contains("in a module")
    );
}

async fn a_module_that_is_off_gives_nothing(db: Db) {
    let hub = TestHub::start(db).await;
    hub.set_app("work", json!({})).await.ok();
    adopt(&hub, "work", json!({ "preset": "logistics", "module": "fleet" })).await.ok();
    for (email, role) in [(OP1, "fleet:pmo-manager"), (OP2, "fleet:pmo-manager"), (OP2, "member")] {
        hub.grants(email, json!({ "app": "work", "role": role })).await.ok();
    }
    let (only, also) = (hub.sign_in("work", OP1, None).await, hub.sign_in("work", OP2, None).await);
    assert_eq!(claims(&only)["modules"], json!(["fleet"]));

    hub.set_app("work", json!({ "modules": { "fleet": { "name": "Fleet", "active": false } } })).await.ok();
    assert_eq!(hub.refresh("work", None, &only).await.status, 400);
    assert_eq!(hub.authorize("work", OP1, json!({})).await.refusal().0, "no_grant");
    let said = claims(&hub.refresh("work", None, &also).await.ok());
    assert_eq!(
        (&said["roles"], &said["permissions"], &said["modules"]),
        (&json!(["member"]), &json!([]), &Value::Null)
    );

    hub.set_app("work", json!({ "modules": { "fleet": { "name": "Fleet" } } })).await.ok();
    assert_eq!(claims(&hub.sign_in("work", OP1, None).await)["role"], "fleet:pmo-manager");
}

on_both!(
    extra_roles_hold_in_their_places_and_for_their_time,
    the_presets_have_their_roles_and_matrices,
    a_module_that_is_off_gives_nothing
);
