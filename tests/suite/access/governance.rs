//! Separation of duties, idle accounts and emergency access.

use super::*;

async fn keep_apart(hub: &Site, roles: [&str; 2]) {
    let rule =
        json!({ "name": "Four eyes", "roles": roles.map(|role| json!({ "app": "work", "role": role })) });
    hub.put(IT, "/governance", json!({ "separations": [rule] })).await.ok();
}

async fn duties_are_kept_apart_however_a_role_is_given(db: Db) {
    let hub = charted(db).await;
    keep_apart(&hub, ["fitter", "payer"]).await;
    let payer = json!({ "app": "work", "role": "payer" });
    let by_file = post(hub.at("/api/v1/admin/imports/users"))
        .bearer(&console_token(&hub, IT).await)
        .body(format!("email,app,role\n{OP1},work,payer\n"));
    for refused in [
        hub.grants(OP1, payer.clone()).await,
        ask(&hub, OP2, with(payer.clone(), json!({ "for": OP1 }))).await,
        template(&hub, "director", "work", json!([{ "role": "fitter" }, { "role": "payer" }])).await,
        by_file.send().await,
    ] {
        assert!(refused.status >= 400 && refused.text().contains("Four eyes"), "{}", refused.text());
    }

    // HR's chart is a fact, so it is published, and the new role is withheld.
    hub.grants(OP2, payer).await.ok();
    assert_eq!(
        publish(&hub, moved(OP2, Some("crew-north"))).await["people"][0]["withheld"],
        json!(["fitter at north in work"])
    );
    assert_eq!(roles_of(&hub, OP2, "work").await, ["payer"]);
    assert_eq!(notices(&hub, IT).await, ["1 role withheld to keep duties apart"]);
    let lift = format!(
        "/users/{}/exclusions/{}/lift",
        hub.user_id(OP2).await,
        text(&why(&hub, OP2).await["exclusions"][0]["id"])
    );
    hub.post(IT, &lift, Value::Null).await.refused(409, "conflict");
    hub.grants(OP2, json!({ "action": "revoke", "app": "work", "role": "payer" })).await.ok();
    hub.post(IT, &lift, Value::Null).await.ok();
    assert_eq!(roles_of(&hub, OP2, "work").await, ["fitter@north"]);
}

async fn a_new_rule_lists_who_breaks_it_and_stops_what_was_waiting(db: Db) {
    let hub = charted(db).await;
    for (email, role) in [(OP1, "buyer"), (OP1, "payer"), (OP2, "buyer")] {
        hub.grants(email, json!({ "app": "work", "role": role })).await.ok();
    }
    let waiting = ask(&hub, OP2, json!({ "app": "work", "role": "payer" })).await.ok();
    keep_apart(&hub, ["buyer", "payer"]).await;
    assert_eq!(column(&hub.list(AUDITOR, "/governance/conflicts").await, "/person/email"), [OP1]);
    assert!(hub.approve(IT, &waiting).await.refused(409, "conflict").contains("Four eyes"));
    hub.disable(OP1).await;
    hub.post(IT, &format!("/users/{}/enable", hub.user_id(OP1).await), json!({ "reason": "back" }))
        .await
        .ok();
    assert!(notices(&hub, IT).await[0].ends_with("is back without one of their roles"));
}

async fn idle_people_are_disabled_but_not_those_at_work_or_the_owner(db: Db) {
    let hub = TestHub::start(db).await;
    hub.put(IT, "/governance", json!({ "idle_days": 1 })).await.refused(400, "invalid_request");
    hub.put(IT, "/governance", json!({ "idle_days": 45 })).await.ok();
    let phone = Phone::ready(&hub).await;
    hub.world.pass(25 * DAY);
    phone.synced().await;
    hub.sign_in("portal", OP2, None).await;
    hub.world.pass(19 * DAY);
    hub.sweep().await;
    assert!(hub.audit("user.disabled").await.is_empty());
    hub.world.pass(2 * DAY);
    hub.sweep().await;
    assert_eq!(column(&hub.list(IT, "/users?active=true").await, "/email"), [CHIEF, ICT, IT, OP1, OP2]);
    assert_eq!(notices(&hub, IT).await, ["4 people disabled after 45 idle days"]);

    hub.post(
        IT,
        &format!("/users/{}/enable", hub.user_id(OP_SOUTH).await),
        json!({ "reason": "back from leave" }),
    )
    .await
    .ok();
    hub.sweep().await;
    hub.sign_in("portal", OP_SOUTH, None).await;
}

async fn emergency(hub: &Site, email: &str, justification: &str) -> Reply {
    as_person(hub, "work", email, Method::POST, "/emergency")
        .await
        .json(&json!({ "app": "work", "justification": justification }))
        .send()
        .await
}

async fn emergency_access_is_justified_short_and_reviewed(db: Db) {
    let hub = charted(db).await;
    hub.set_app("work", json!({ "emergency": { "role": "buyer", "open_to": ["fitter"], "seconds": 3600 } }))
        .await
        .ok();
    let reason = "The main pump has failed";
    emergency(&hub, OP1, "pump").await.refused(400, "invalid_request");
    emergency(&hub, OP2, reason).await.refused(403, "insufficient_permissions");
    let taken = emergency(&hub, OP1, reason).await.ok();
    assert_eq!(emergency(&hub, OP1, reason).await.ok()[0]["expires_at"], taken[0]["expires_at"]);
    let said = claims(&hub.sign_in("work", OP1, None).await);
    assert!(
        said["emergency"] == true
            && said["roles"] == json!(["fitter", "buyer"])
            && taken[0]["plant"] == "north"
    );
    assert!(
        notices(&hub, IT).await[0].starts_with("To review: Emergency access")
            && hub.audit("access.emergency").await.len() == 1
    );

    hub.world.pass(HOUR);
    assert_eq!(roles_of(&hub, OP1, "work").await, ["fitter@north"]);
    hub.world.pass(40 * DAY);
    hub.sweep().await;
    let review = hub.list(ICT, "/requests?waiting=true").await.remove(0);
    hub.post(IT, &format!("/requests/{}/withdraw", text(&review["id"])), Value::Null)
        .await
        .refused(403, "insufficient_permissions");
    hub.approve(ICT, &review).await.ok();

    let again = emergency(&hub, OP1, reason).await.ok();
    hub.post(
        IT,
        &format!("/requests/{}/reject", text(&again[0]["request"])),
        json!({ "reason": "no such failure" }),
    )
    .await
    .ok();
    assert_eq!(roles_of(&hub, OP1, "work").await, ["fitter@north"]);
    emergency(&hub, OP1, reason).await.refused(403, "insufficient_permissions");
}

async fn emergency_access_ends_with_the_role_that_it_rests_on(db: Db) {
    let hub = charted(db).await;
    hub.set_app("work", json!({ "emergency": { "role": "buyer", "open_to": ["fitter"], "seconds": 3600 } }))
        .await
        .ok();
    emergency(&hub, OP1, "The main pump has failed").await.ok();
    publish(&hub, moved(OP1, Some("crew-south"))).await;
    assert_eq!(claims(&hub.sign_in("work", OP1, None).await)["roles"], json!(["viewer"]));
}

on_both!(
    duties_are_kept_apart_however_a_role_is_given,
    a_new_rule_lists_who_breaks_it_and_stops_what_was_waiting,
    idle_people_are_disabled_but_not_those_at_work_or_the_owner,
    emergency_access_is_justified_short_and_reviewed,
    emergency_access_ends_with_the_role_that_it_rests_on,
);
