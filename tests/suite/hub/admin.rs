//! Admins' authority, people, grants and apps.

use crate::prelude::*;

const NOBODY: &str = "00000000-0000-4000-8000-000000000000";
const APPROVER: &str = "ict@example.com";

async fn give_role(hub: &TestHub, email: &str, role: &str) {
    hub.grants(email, json!({ "app": "console", "role": role })).await.ok();
}

async fn each_admin_route_needs_its_role(db: Db) {
    let hub = TestHub::start(db).await;
    let auditor = OP2;
    give_role(&hub, auditor, "auditor").await;
    let (it, plant, audit): (&[&str], &[&str], &[&str]) = (&[IT], &[IT, HEAD_NORTH], &[IT, auditor]);
    let routes = [
        ("GET /users", it),
        ("POST /users", it),
        ("POST /users/ID/disable", it),
        ("POST /users/ID/identity", it),
        ("GET /users/ID/grants", it),
        ("POST /users/ID/grants", it),
        ("GET /apps", it),
        ("PUT /apps/x", it),
        ("POST /apps/x/secret", it),
        ("GET /apps/x/service-tokens", it),
        ("POST /apps/x/service-tokens", it),
        ("POST /apps/x/service-tokens/ID/revoke", it),
        ("POST /terms", it),
        ("POST /plants", it),
        ("GET /plants", plant),
        ("POST /enrollments", plant),
        ("GET /devices", plant),
        ("POST /devices/ID/revoke", plant),
        ("POST /devices/ID/extend-upload", plant),
        ("GET /quarantine", plant),
        ("POST /quarantine/ID/release", plant),
        ("POST /quarantine/ID/discard", plant),
        ("GET /quarantine/ID/attachments/00", plant),
        ("GET /audit", audit),
    ];
    let portal_token = text(&hub.sign_in("portal", IT, None).await["access_token"]);
    for (route, allowed) in routes {
        let (method, path) = route
            .split_once(' ')
            .map(|(method, path)| (method.parse::<Method>().unwrap(), path.replace("ID", NOBODY)))
            .unwrap();
        for who in [IT, HEAD_NORTH, auditor, APPROVER] {
            let status = hub.admin(who, method.clone(), &path, Value::Null).await.status;
            assert!(
                status < 500 && status != 401 && (status == 403) != allowed.contains(&who),
                "{who} got {status} from {route}"
            );
        }
        let bare = || call(method.clone(), hub.at(&format!("/api/v1/admin{path}")));
        bare().send().await.refused(401, "authentication_required");
        bare().bearer(&portal_token).send().await.refused(401, "invalid_token");
        bare().bearer(&hub.service_token("portal")).send().await.refused(401, "invalid_token");
    }
}

async fn a_console_token_follows_the_current_role(db: Db) {
    let hub = TestHub::start(db).await;
    let tokens = hub.sign_in("console", HEAD_NORTH, None).await;
    let ask =
        async |token: &str| get(hub.at("/api/v1/admin/devices")).bearer(&text(&tokens[token])).send().await;
    ask("access_token").await.ok();
    ask("id_token").await.refused(401, "invalid_token");
    hub.grants(HEAD_NORTH, json!({ "action": "replace", "app": "console", "role": "auditor" })).await.ok();
    ask("access_token").await.refused(403, "insufficient_permissions");
    hub.disable(HEAD_NORTH).await;
    ask("access_token").await.refused(401, "invalid_token");
    hub.world.pass(15 * MINUTE);
    ask("access_token").await.refused(401, "token_expired");
}

async fn only_an_owner_makes_or_removes_one_and_never_the_last(db: Db) {
    let hub = TestHub::start(db).await;
    let (owner, admin, reason) = (hub.user_id(IT).await, hub.user_id(OP1).await, json!({ "reason": "x" }));
    hub.post(IT, &format!("/users/{owner}/disable"), reason.clone()).await.refused(409, "conflict");
    hub.grants(IT, json!({ "action": "revoke", "app": "console" })).await.refused(409, "conflict");
    hub.grants(IT, json!({ "action": "replace", "app": "console", "role": "auditor" }))
        .await
        .refused(409, "conflict");

    give_role(&hub, OP1, "it_admin").await;
    give_role(&hub, OP2, "owner").await;
    let unbound_owner = hub.user_id(OP2).await;
    for (path, body) in [
        (format!("/users/{admin}/grants"), json!({ "app": "console", "role": "owner" })),
        (format!("/users/{owner}/disable"), reason.clone()),
        (format!("/users/{owner}/grants"), json!({ "action": "revoke", "app": "console" })),
        (format!("/users/{unbound_owner}/identity"), json!({ "subject": format!("{NOBODY}/{NOBODY}") })),
    ] {
        hub.post(OP1, &path, body).await.refused(403, "insufficient_permissions");
    }
    assert_eq!(hub.post(OP2, &format!("/users/{owner}/disable"), reason).await.ok()["active"], false);
}

async fn people_are_found_by_address_in_any_case_and_only_in_their_organisation(db: Db) {
    let hub = TestHub::start(db).await;
    let found = hub.list(IT, "/users?email=OP1.North@Example.com").await;
    assert_eq!((column(&found, "/email"), &found[0]["active"]), (vec![OP1.to_owned()], &json!(true)));
    hub.post(IT, "/users", json!({ "email": OP1.to_uppercase() })).await.refused(409, "conflict");
    assert_eq!(column(&hub.list(OTHER_IT, "/users").await, "/email"), [OTHER_IT]);
    let id = text(&found[0]["id"]);
    hub.post(OTHER_IT, &format!("/users/{id}/disable"), json!({ "reason": "x" }))
        .await
        .refused(404, "not_found");

    // The same address in another organisation is another membership, and touches nothing here.
    let twin = text(&hub.post(OTHER_IT, "/users", json!({ "email": OP1 })).await.ok()["id"]);
    hub.post(OTHER_IT, &format!("/users/{twin}/grants"), json!({ "app": "portal", "role": "admin" }))
        .await
        .refused(400, "invalid_request");
    hub.post(OTHER_IT, &format!("/users/{twin}/disable"), json!({ "reason": "x" })).await.ok();
    assert_eq!(jwt_part(&text(&hub.sign_in("portal", OP1, None).await["access_token"]), 1)["sub"], id);

    let first = hub.get(IT, "/users?limit=8").await.ok();
    let rest = hub.get(IT, &format!("/users?limit=1&after={}", text(&first["next_cursor"]))).await.ok();
    assert_eq!((rest["items"].as_array().unwrap().len(), &rest["next_cursor"]), (1, &Value::Null));
}

async fn a_grant_is_checked_and_safe_to_repeat(db: Db) {
    let hub = TestHub::start(db).await;
    for (grant, cause) in [
        (json!({ "app": "field", "role": "operator" }), "needs a plant"),
        (json!({ "app": "field", "role": "operator", "plant": "west" }), "no plant west"),
        (json!({ "app": "field", "role": "king", "plant": "north" }), "operator, supervisor"),
        (json!({ "app": "nothing", "role": "member" }), "no app"),
        (json!({ "app": "console", "role": "it_admin", "plant": "north" }), "every plant"),
        (json!({ "app": "vault", "role": "member", "expires_at": "2020-01-01T00:00:00Z" }), "past"),
        (json!({ "app": "vault", "role": "member", "expires_at": "31/01/2040" }), "RFC 3339"),
    ] {
        assert!(hub.grants(STAFF, grant).await.refused(400, "invalid_request").contains(cause), "{cause}");
    }
    let grant = json!({ "app": "vault", "role": "member", "expires_at": "2040-01-01T08:00:00+08:00" });
    let (first, second) = (hub.grants(OP1, grant.clone()).await.ok(), hub.grants(OP1, grant).await.ok());
    assert_eq!((&first["items"][2]["expires_at"], &first), (&json!("2040-01-01T00:00:00.000Z"), &second));
}

async fn an_apps_rules_are_checked(db: Db) {
    let hub = TestHub::start(db).await;
    for (rules, cause) in [
        (json!({ "redirects": ["http://app.example/callback"] }), "redirects"),
        (json!({ "redirects": ["javascript:alert(1)"] }), "redirects"),
        (json!({ "providers": ["nobody"] }), "no provider"),
        (json!({ "kind": "device", "providers": ["google"] }), "personal_devices"),
        (json!({ "kind": "device", "confidential": true }), "client secret"),
        (json!({ "access_seconds": 1 }), "access_seconds"),
        (json!({ "device": { "pin": "sometimes" } }), "sometimes"),
        (json!({ "device": { "idle_lock": 5 } }), "idle_lock"),
    ] {
        assert!(hub.set_app("new", rules).await.refused(400, "invalid_request").contains(cause), "{cause}");
    }
    let made = hub
        .set_app("new", json!({ "confidential": true, "redirects": ["com.example.app:/callback"] }))
        .await
        .ok();
    assert!(made["client_secret"].is_string() && made["rules"]["providers"] == json!(["entra"]));
    assert_eq!(hub.set_app("new", json!({ "name": "Renamed" })).await.ok().get("client_secret"), None);
    hub.set_app("new", json!({ "confidential": false })).await.refused(409, "conflict");
    hub.set_app("console", json!({})).await.refused(409, "conflict");
    hub.admin(OTHER_IT, Method::PUT, "/apps/new", made["rules"].clone()).await.refused(409, "conflict");
}

on_both!(
    each_admin_route_needs_its_role,
    a_console_token_follows_the_current_role,
    only_an_owner_makes_or_removes_one_and_never_the_last,
    people_are_found_by_address_in_any_case_and_only_in_their_organisation,
    a_grant_is_checked_and_safe_to_repeat,
    an_apps_rules_are_checked,
);
