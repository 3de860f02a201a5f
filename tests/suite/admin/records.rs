//! People, grants and apps.

use crate::prelude::*;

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
    hub.approved_grant(OP1, grant.clone()).await;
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

async fn a_leaver_comes_back_with_their_roles_and_none_of_their_sign_ins(db: Db) {
    let mut hub = TestHub::start(db).await;
    let (old, id) = (hub.sign_in("portal", OP1, None).await, hub.user_id(OP1).await);
    hub.approved_grant(OP1, json!({ "app": "vault", "role": "member" })).await;
    hub.grants(OP1, json!({ "action": "revoke", "app": "vault" })).await.ok();
    hub.world.pass(MINUTE);
    hub.disable(OP1).await;
    hub.world.pass(MINUTE);
    for _ in 0..2 {
        hub.post(IT, &format!("/users/{id}/enable"), json!({ "reason": "a mistake" })).await.ok();
    }
    // The journal, which is replayed at every start, still lists the off-boarding.
    hub.restart().await;

    let mut apps = column(&hub.list(IT, &format!("/users/{id}/grants")).await, "/app");
    apps.sort();
    assert_eq!(apps, ["field", "portal"]);
    assert!(!hub.is_live("portal", &old).await);
    hub.refresh("portal", None, &old).await.refused(400, "sign_in_ended");
    assert!(hub.is_live("portal", &hub.sign_in("portal", OP1, None).await).await);
    assert_eq!(hub.audit("user.enabled").await.len(), 1);
}

async fn a_leaver_cannot_come_back_to_an_address_that_has_been_reissued(db: Db) {
    let hub = TestHub::start(db).await;
    let enable = format!("/users/{}/enable", hub.user_id(OP1).await);
    hub.disable(OP1).await;
    hub.post(IT, "/users", json!({ "email": OP1 })).await.ok();
    assert!(
        hub.post(IT, &enable, json!({ "reason": "x" }))
            .await
            .refused(409, "conflict")
            .contains("someone else")
    );
}

async fn a_search_takes_its_text_literally_in_any_case(db: Db) {
    let (hub, phone) = field(db).await;
    hub.post(IT, "/users", json!({ "email": "a_b@example.com", "name": "ÉQUIPE 100% Nord" })).await.ok();
    for q in ["%C3%A9quipe", "0%25", "%25", "_", "A_B@"] {
        assert_eq!(
            column(&hub.list(IT, &format!("/users?q={q}")).await, "/email"),
            ["a_b@example.com"],
            "{q}"
        );
    }
    assert_eq!(column(&hub.list(HEAD_NORTH, "/grants?q=OP1").await, "/person/email"), [OP1]);
    for q in ["TEST+PHONE", "op1.north", &phone.id().to_string()[24..]] {
        let found = hub.list(HEAD_NORTH, &format!("/devices?q={q}")).await;
        assert_eq!(column(&found, "/operators/0/email"), [OP1], "{q}");
        assert!(hub.list(HEAD_SOUTH, &format!("/devices?q={q}")).await.is_empty());
    }
    assert!(hub.list(IT, "/devices?q=%25").await.is_empty());
}

async fn a_search_that_matches_thousands_of_people_finds_their_phones_and_roles(db: Db) {
    let (hub, _phone) = field(db).await;
    let file: String = (0..1100).map(|number| format!("op1.{number}@example.com\n")).collect();
    super::import(&hub, &super::console_token(&hub, IT).await, "", format!("email\n{file}")).await.ok();
    assert_eq!(column(&hub.list(IT, "/devices?q=op1.").await, "/operators/0/email"), [OP1]);
    assert_eq!(column(&hub.list(HEAD_NORTH, "/grants?q=op1.").await, "/person/email"), [OP1]);
}

async fn the_matrix_has_each_persons_live_roles(db: Db) {
    let hub = TestHub::start(db).await;
    hub.approved_grant(OP2, json!({ "app": "vault", "role": "member", "expires_at": hub.world.now() + DAY }))
        .await;
    assert_eq!(column(&hub.list(IT, "/matrix?app=vault").await, "/email"), [IT, OP2]);
    hub.world.pass(DAY);
    assert_eq!(column(&hub.list(IT, "/matrix?app=vault").await, "/email"), [IT]);
    assert_eq!(hub.list(IT, &format!("/matrix?email={OP2}")).await[0]["grants"].as_array().unwrap().len(), 2);
}

async fn the_dashboard_counts_what_each_role_covers(db: Db) {
    let (hub, phone) = field(db).await;
    let silent = Phone::ready(&hub).await;
    silent.synced().await;
    hub.world.pass(2 * DAY);
    phone.take_readings(3);
    hub.revoke(phone.id()).await;
    let lease_end = hub.device(phone.id()).await["lease_ends_at"].clone();
    assert!(
        text(&lease_end) > (hub.world.now() + 4 * DAY).to_string()
            && text(&lease_end) < (hub.world.now() + 6 * DAY).to_string()
    );
    phone.synced().await;
    hub.authorize("vault", OP1, json!({})).await.refusal();
    hub.approved_grant(OP2, json!({ "app": "vault", "role": "member", "expires_at": hub.world.now() + DAY }))
        .await;

    let board = hub.get(IT, "/dashboard").await.ok();
    let total =
        |series: &Value| series.as_array().unwrap().iter().map(|day| day.as_u64().unwrap()).sum::<u64>();
    assert_eq!((total(&board["sign_ins"]["denied"]), total(&board["field"]["captures"])), (1, 3));
    assert_eq!(total(&board["sign_ins"]["succeeded"]) as usize, hub.audit("login.succeeded").await.len());
    assert_eq!(board["field"]["held"], json!([{ "reason": "device_revoked", "count": 3 }]));
    assert_eq!(board["field"]["devices"]["within_week"], 1);
    assert_eq!(column(&hub.list(IT, "/devices?silent=true").await, "/id"), [silent.id().to_string()]);
    assert_eq!(column(board["expiring_grants"].as_array().unwrap(), "/person/email"), [OP2]);

    let south = hub.get(HEAD_SOUTH, "/dashboard").await.ok();
    assert_eq!(
        (&south["sign_ins"], &south["field"]["held"], &south["expiring_grants"]),
        (&Value::Null, &json!([]), &json!([]))
    );
    assert_eq!(total(&south["field"]["captures"]), 0);
}

on_both!(
    a_leaver_comes_back_with_their_roles_and_none_of_their_sign_ins,
    a_leaver_cannot_come_back_to_an_address_that_has_been_reissued,
    a_search_takes_its_text_literally_in_any_case,
    a_search_that_matches_thousands_of_people_finds_their_phones_and_roles,
    the_matrix_has_each_persons_live_roles,
    the_dashboard_counts_what_each_role_covers,
    people_are_found_by_address_in_any_case_and_only_in_their_organisation,
    a_grant_is_checked_and_safe_to_repeat,
    an_apps_rules_are_checked,
);
