//! Requests for access, and who must approve what.

use fieldpass_tests::browser::Stop;

use super::*;

fn approvers(request: &Value) -> Vec<String> {
    column(request["steps"].as_array().unwrap(), "/approver/who")
}

/// `work`, run by the app admin.
async fn run_by_an_admin(db: Db) -> TestHub {
    let hub = charted(db).await;
    hub.grants(APP_ADMIN, json!({ "app": "console", "role": "app_admin", "for_app": "work" })).await.ok();
    hub
}

async fn someone_who_is_refused_asks_on_their_page_and_the_apps_admin_decides(db: Db) {
    let hub = run_by_an_admin(db).await;
    let (code, sentence) = hub.authorize("work", HEAD_SOUTH, json!({})).await.refusal();
    assert!(code == "no_grant" && sentence.contains("request it"));
    let mut browser = Browser::default();
    let refused = browser.clone().walk(&hub.authorize_url("vault", HEAD_SOUTH, json!({}))).await;
    assert!(refused.page().text().contains(&format!(r#"href="{}""#, hub.at("/me/access?app=vault"))));
    let picker = browser.open(&hub.at("/me/access?app=work")).await;
    let Stop::Page(accounts, _) = browser.press(&picker, "Microsoft").await else {
        panic!("not at the provider")
    };
    let page = browser.open_as(HEAD_SOUTH, accounts.as_str()).await;
    let (action, fields) = Browser::form(&page, "Send");
    let typed = [("role".into(), "work viewer".into()), ("reason".into(), "planning the outage".into())];
    let fields: Vec<(String, String)> =
        fields.into_iter().filter(|(name, _)| name != "reason").chain(typed).collect();
    assert_eq!(browser.send(&action, post(&action).form(&fields)).await.status, 303);

    assert!(
        notices(&hub, APP_ADMIN).await[0].starts_with("To approve: viewer in work")
            && notices(&hub, IT).await.is_empty()
    );
    let request = hub.list(APP_ADMIN, "/requests?waiting=true").await.remove(0);
    assert!(roles_of(&hub, HEAD_SOUTH, "work").await.is_empty());
    assert_eq!(hub.approve(APP_ADMIN, &request).await.ok()["status"], "approved");
    hub.approve(APP_ADMIN, &request).await.refused(409, "conflict");
    assert_eq!(claims(&hub.sign_in("work", HEAD_SOUTH, None).await)["role"], "viewer");
    assert!(notices(&hub, HEAD_SOUTH).await[0].starts_with("Request approved"));
    let traced = why(&hub, HEAD_SOUTH).await.to_string();
    assert!(traced.contains("Approved by app.admin") && traced.contains("planning the outage"), "{traced}");
}

async fn a_managers_request_for_their_staff_is_approved_at_once_below_confidential(db: Db) {
    let hub = run_by_an_admin(db).await;
    hub.set_app("work", json!({ "permission_tiers": { "orders:pay": "confidential" } })).await.ok();
    let asked = ask(&hub, OP2, json!({ "app": "work", "role": "buyer", "for": OP1 })).await.ok();
    assert!(asked["status"] == "approved" && approvers(&asked).is_empty());
    assert_eq!(roles_of(&hub, OP1, "work").await, ["fitter@north", "buyer"]);

    assert_eq!(
        approvers(&ask(&hub, OP2, json!({ "app": "work", "role": "payer", "for": OP1 })).await.ok()),
        ["confidential"]
    );
    assert_eq!(
        approvers(&ask(&hub, OP2, json!({ "app": "work", "role": "buyer", "for": OP2 })).await.ok()),
        ["app_admin"]
    );
    assert_eq!(
        approvers(&ask(&hub, OP2, json!({ "app": "work", "role": "payer" })).await.ok()),
        ["app_admin", "confidential"]
    );
    for (asker, staff) in [(OP2, OP_SOUTH), (OP1, OP2), (OP2, "nobody@example.com")] {
        ask(&hub, asker, json!({ "app": "work", "role": "buyer", "for": staff }))
            .await
            .refused(403, "insufficient_permissions");
    }
}

async fn confidential_and_secret_wait_for_their_own_approvers(db: Db) {
    let hub = staffed(db).await;
    hub.set_app("board", json!({ "tier": "secret" })).await.ok();
    for (app, approver, other) in [("vault", ICT, CHIEF), ("board", CHIEF, ICT)] {
        let asked = hub.grants(OP1, json!({ "app": app, "role": "member" })).await;
        assert_eq!(asked.status, 202);
        assert_eq!(
            hub.grants(OP1, json!({ "app": app, "role": "member" })).await.ok()["id"],
            asked.ok()["id"]
        );
        assert_eq!(hub.authorize(app, OP1, json!({})).await.refusal().0, "no_grant");
        for who in [IT, IT_ADMIN, AUDITOR, other, HEAD_NORTH, OTHER_IT] {
            assert!([403, 404].contains(&hub.approve(who, &asked.ok()).await.status), "{who}");
        }
        hub.approve(approver, &asked.ok()).await.ok();
        hub.sign_in(app, OP1, None).await;
        // Shortening it needs nobody, and lengthening it again does.
        let until = async |days: u32| {
            hub.grants(
                OP1,
                json!({ "app": app, "role": "member", "expires_at": hub.world.after(days * DAY) }),
            )
            .await
            .status
        };
        assert_eq!([until(5).await, until(6).await], [200, 202]);
    }
}

async fn no_other_way_in_goes_around_the_approver(db: Db) {
    let hub = charted(db).await;
    let token = console_token(&hub, IT).await;
    let by_file = post(hub.at("/api/v1/admin/imports/users"))
        .bearer(&token)
        .body(format!("email,app,role\n{OP2},vault,member\n"));
    assert_eq!(by_file.send().await.ok()["requests"].as_array().unwrap().len(), 1);
    let added = json!({ "operation": "add", "app": "vault", "role": "admin", "reason": "audit", "expires_at": hub.world.after(DAY) });
    let replies = [
        template(&hub, "crew-south", "vault", json!([{ "role": "member" }])).await,
        hub.post(IT, "/grants", json!({ "email": OP1, "app": "vault", "role": "member" })).await,
        hub.post(IT, &format!("/users/{}/overrides", hub.user_id(OP1).await), added).await,
    ];
    assert_eq!(replies.map(|reply| reply.status), [202; 3]);
    let lowered = hub.set_app("vault", json!({ "tier": "internal" })).await.ok();
    assert!(lowered["rules"]["tier"] == "confidential" && lowered["pending"][0]["kind"] == "tier");
    for email in [OP1, OP2, OP_SOUTH] {
        assert!(roles_of(&hub, email, "vault").await.is_empty());
    }
    assert_eq!(hub.approve_all().await, 5);
    for email in [OP1, OP2, OP_SOUTH] {
        assert!(roles_of(&hub, email, "vault").await.contains(&"member".into()));
    }
    assert_eq!(hub.get(IT, "/apps/vault").await.ok()["rules"]["tier"], "internal");
}

async fn nobody_approves_their_own(db: Db) {
    let hub = run_by_an_admin(db).await;
    hub.grants(APP_ADMIN, json!({ "app": "work", "role": "viewer" })).await.ok();
    let own = ask(&hub, APP_ADMIN, json!({ "app": "work", "role": "buyer" })).await.ok();
    hub.approve(APP_ADMIN, &own).await.refused(403, "insufficient_permissions");
    assert!(notices(&hub, IT).await[0].starts_with("To approve"));

    let for_the_approver = hub.grants(ICT, json!({ "app": "vault", "role": "member" })).await.ok();
    hub.approve(ICT, &for_the_approver).await.refused(403, "insufficient_permissions");
    assert!(notices(&hub, IT).await[0].starts_with("Nobody can decide"));
    hub.grants(IT, json!({ "app": "console", "role": "confidential_approver" })).await.ok();
    hub.approve(IT, &for_the_approver).await.refused(403, "insufficient_permissions");
    assert!(roles_of(&hub, ICT, "vault").await.is_empty());
}

async fn a_request_can_be_rejected_withdrawn_or_left_to_expire(db: Db) {
    let hub = run_by_an_admin(db).await;
    let asking =
        async |email| text(&ask(&hub, email, json!({ "app": "work", "role": "buyer" })).await.ok()["id"]);
    let ids = [asking(OP1).await, asking(OP1).await, asking(OP2).await, asking(OP_SOUTH).await];
    assert_eq!(ids[0], ids[1]);
    hub.post(APP_ADMIN, &format!("/requests/{}/reject", ids[0]), json!({}))
        .await
        .refused(400, "invalid_request");
    hub.post(APP_ADMIN, &format!("/requests/{}/reject", ids[0]), json!({ "reason": "not this year" }))
        .await
        .ok();
    as_person(&hub, "work", OP1, Method::GET, &format!("/requests/{}", ids[2]))
        .await
        .send()
        .await
        .refused(404, "not_found");
    let again = asking(OP1).await;
    as_person(&hub, "work", OP1, Method::POST, &format!("/requests/{again}/withdraw"))
        .await
        .send()
        .await
        .ok();
    hub.disable(OP2).await;
    hub.world.pass(31 * DAY);
    hub.sweep().await;
    assert_eq!(
        column(&hub.list(IT, "/requests").await, "/status"),
        ["withdrawn", "expired", "withdrawn", "rejected"]
    );
    assert_eq!(roles_of(&hub, OP1, "work").await, ["fitter@north"]);
}

async fn a_tier_that_rose_while_it_waited_adds_its_approver(db: Db) {
    let hub = run_by_an_admin(db).await;
    let asked = ask(&hub, OP1, json!({ "app": "work", "role": "buyer" })).await.ok();
    hub.set_app("work", json!({ "tier": "secret" })).await.ok();
    let half = hub.approve(APP_ADMIN, &asked).await.ok();
    assert!(half["status"] == "pending" && approvers(&half) == ["app_admin", "secret"]);
}

async fn a_role_that_became_sensitive_while_it_waited_adds_its_approver(db: Db) {
    let hub = TestHub::start(db).await;
    hub.set_app("vault", json!({ "roles": { "member": [], "payer": ["pay"] } })).await.ok();
    let request = hub.grants(OP1, json!({ "app": "vault", "role": "payer" })).await.ok();
    hub.set_app("vault", json!({ "permission_tiers": { "pay": "secret" } })).await.ok();
    assert_eq!(hub.approve(ICT, &request).await.ok()["status"], "pending");
    assert_eq!(hub.approve(CHIEF, &request).await.ok()["status"], "approved");
}

async fn google_needs_approval_for_an_app_and_an_end_for_a_grant(db: Db) {
    let hub = charted(db).await;
    let changed = hub.set_app("work", json!({ "providers": ["entra", "google"] })).await.ok();
    assert_eq!(changed["rules"]["providers"], json!(["entra"]));
    let endless = json!({ "app": "work", "role": "viewer" });
    assert!(
        hub.grants(STAFF, endless.clone())
            .await
            .refused(400, "invalid_request")
            .contains("needs an end date")
    );
    let token = console_token(&hub, IT).await;
    let by_file = post(hub.at("/api/v1/admin/imports/users"))
        .bearer(&token)
        .body(format!("email,app,role\n{STAFF},portal,admin\n"));
    assert!(by_file.send().await.refused(400, "invalid_request").contains("needs an end date"));
    hub.grants(STAFF, with(endless, json!({ "expires_at": hub.world.after(DAY) }))).await.ok();
    hub.authorize("work", STAFF, json!({})).await.refusal();

    hub.approve(ICT, &changed["pending"][0]).await.ok();
    assert_eq!(claims(&hub.sign_in("work", STAFF, None).await)["dataClassCap"], "internal");
}

async fn a_sensitive_role_in_an_ordinary_app_needs_approval_too(db: Db) {
    let hub = charted(db).await;
    let give = async |who, email, app, role| {
        hub.post(who, "/grants", json!({ "email": email, "app": app, "role": role })).await.status
    };
    // Portal's `admin` has `audit:read`.
    assert_eq!(
        [give(APP_ADMIN, APP_ADMIN, "portal", "admin").await, give(APP_ADMIN, OP1, "portal", "admin").await],
        [202, 202]
    );
    assert_eq!(
        [give(IT_ADMIN, IT_ADMIN, "portal", "admin").await, give(IT_ADMIN, OP2, "portal", "admin").await],
        [202, 201]
    );
    let mut rules = hub.get(APP_ADMIN, "/apps/portal").await.ok()["rules"].clone();
    rules["roles"]["member"] = json!(["audit:read"]);
    hub.put(APP_ADMIN, "/apps/portal", rules).await.refused(403, "insufficient_permissions");

    hub.set_app("work", json!({ "permission_tiers": { "orders:pay": "secret" } })).await.ok();
    assert_eq!([give(IT, OP2, "work", "payer").await, give(IT, OP2, "work", "buyer").await], [202, 201]);
    assert_eq!(
        approvers(
            &template(&hub, "director", "work", json!([{ "role": "viewer" }, { "role": "payer" }]))
                .await
                .ok()
        ),
        ["secret"]
    );
}

async fn a_managers_word_has_its_bounds(db: Db) {
    let hub = run_by_an_admin(db).await;
    hub.set_app("work", json!({ "emergency": { "role": "payer", "open_to": ["fitter"], "seconds": 600 } }))
        .await
        .ok();
    hub.grants(OP1, json!({ "app": "work", "role": "viewer" })).await.ok();
    hub.grants(OP1, json!({ "action": "revoke", "app": "work", "role": "viewer" })).await.ok();
    for (role, plant, status) in [
        ("buyer", "north", "approved"),
        ("buyer", "south", "pending"),
        ("payer", "north", "pending"),
        ("viewer", "north", "pending"),
    ] {
        assert_eq!(
            ask(&hub, OP2, json!({ "app": "work", "role": role, "plant": plant, "for": OP1 })).await.ok()["status"],
            status,
            "{role} at {plant}"
        );
    }
}

async fn uncovering_a_template_needs_approval_and_not_from_its_holder(db: Db) {
    let hub = charted(db).await;
    publish(&hub, moved(ICT, Some("head-south"))).await;
    template(&hub, "crew-north", "vault", json!([])).await.ok();
    template(&hub, "head-north", "vault", json!([{ "role": "admin" }])).await.ok();
    hub.approve_all().await;
    assert_eq!(template(&hub, "crew-north", "vault", Value::Null).await.status, 202);
    assert!(roles_of(&hub, OP1, "vault").await.is_empty());

    let own = template(&hub, "head-south", "vault", json!([{ "role": "admin" }])).await.ok();
    hub.approve(ICT, &own).await.refused(403, "insufficient_permissions");
    assert_eq!(hub.approve_all().await, 1);
    assert_eq!(roles_of(&hub, OP1, "vault").await, ["admin"]);
}

async fn adding_a_role_never_cuts_it_short(db: Db) {
    let hub = run_by_an_admin(db).await;
    let brief = json!({ "app": "work", "role": "buyer", "expires_at": hub.world.after(DAY) });
    let asked = ask(&hub, OP1, brief.clone()).await.ok();
    hub.grants(OP1, json!({ "app": "work", "role": "buyer" })).await.ok();
    hub.approve(APP_ADMIN, &asked).await.ok();
    let added = with(brief, json!({ "operation": "add", "reason": "cover" }));
    hub.post(IT, &format!("/users/{}/overrides", hub.user_id(OP1).await), added)
        .await
        .refused(409, "conflict");
    hub.world.pass(2 * DAY);
    assert_eq!(roles_of(&hub, OP1, "work").await, ["fitter@north", "buyer"]);
}

on_both!(
    a_role_that_became_sensitive_while_it_waited_adds_its_approver,
    adding_a_role_never_cuts_it_short,
    uncovering_a_template_needs_approval_and_not_from_its_holder,
    a_managers_word_has_its_bounds,
    a_sensitive_role_in_an_ordinary_app_needs_approval_too,
    someone_who_is_refused_asks_on_their_page_and_the_apps_admin_decides,
    a_managers_request_for_their_staff_is_approved_at_once_below_confidential,
    confidential_and_secret_wait_for_their_own_approvers,
    no_other_way_in_goes_around_the_approver,
    nobody_approves_their_own,
    a_request_can_be_rejected_withdrawn_or_left_to_expire,
    a_tier_that_rose_while_it_waited_adds_its_approver,
    google_needs_approval_for_an_app_and_an_end_for_a_grant,
);
