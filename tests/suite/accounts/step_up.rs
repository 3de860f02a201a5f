//! A second factor from the last 15 minutes, for apps that ask and for risky console actions.

use super::*;

async fn an_app_gets_a_step_up_that_lasts_fifteen_minutes(db: Db) {
    let hub = with_a_contractor(db, "").await;
    hub.set_app("portal", json!({ "access_seconds": 3600, "sign_in_idle_seconds": 3600 })).await.ok();
    let asking = to_portal(&hub, json!({ "acr_values": "urn:unknown step_up mfa" }));
    let (mut browser, _) = past_the_password(&hub).await;
    let page = browser.open(&asking).await;
    let (app, stop) = Authenticator::enrol(&hub, &mut browser, &page).await;
    let tokens = hub.redeem("portal", stop).await;
    let said = claims(&tokens);
    assert_eq!(
        (&said["acr"], said["exp"].as_i64().unwrap() - said["auth_time"].as_i64().unwrap()),
        (&json!("step_up"), 900)
    );
    assert_eq!(hub.validate("portal", &tokens["access_token"]).await["acr"], "step_up");

    hub.world.pass(14 * MINUTE);
    assert!(hub.redeem("portal", browser.open(&asking).await).await["expires_in"].as_i64().unwrap() <= 60);
    hub.world.pass(MINUTE);
    let later = hub.refresh("portal", None, &tokens).await.ok();
    assert_eq!((&claims(&later)["acr"], &later["expires_in"]), (&json!("mfa"), &json!(3600)));
    browser.open(&to_portal(&hub, json!({ "acr_values": "mfa" }))).await.back_at_app();
    assert_eq!(browser.open(&format!("{asking}&prompt=none")).await.refusal().0, "interaction_required");
    let asked = browser.open(&asking).await;
    assert_eq!(
        claims(&hub.redeem("portal", browser.fill(&asked, "Confirm", app.next(&hub)).await).await)["acr"],
        "step_up"
    );
}

async fn with_no_factors_of_the_hubs_a_step_up_is_the_providers_or_is_refused(db: Db) {
    let hub = TestHub::start(db).await;
    hub.set_app("portal", json!({ "sign_in_idle_seconds": 3600 })).await.ok();
    let mut browser = Browser::default();
    hub.sign_in_from(&mut browser, "portal", OP1).await;
    hub.world.pass(20 * MINUTE);
    let stop = browser.walk(&hub.authorize_url("portal", OP1, json!({ "acr_values": "step_up" }))).await;
    assert_eq!(
        (&claims(&hub.redeem("portal", stop).await)["acr"], browser.provider_visits()),
        (&json!("step_up"), 2)
    );

    let refused = browser.open(&hub.authorize_url("portal", STAFF, json!({ "acr_values": "mfa" }))).await;
    assert!(refused.page().text().contains(&format!("{REDIRECT}?error=unmet_authentication_requirements")));
}

async fn risky_admin_actions_need_it_and_a_lost_phone_never_does(db: Db) {
    let (hub, phone) = field(db).await;
    let captures = phone.take_readings(1);
    secure(&hub, IT, json!({ "step_up": true })).await.ok();
    let (person, reason) = (hub.user_id(OP2).await, json!({ "reason": "asked for" }));
    let grant = text(&hub.list(IT, &format!("/users/{person}/grants")).await[0]["id"]);
    let tokens = hub.sign_in("console", IT, None).await;
    hub.world.pass(16 * MINUTE);
    let token = text(&hub.refresh("console", None, &tokens).await.ok()["access_token"]);
    let send = async |route: &str, body: &Value| {
        let (method, path) = route.split_once(' ').unwrap();
        call(method.parse().unwrap(), hub.at(&format!("/api/v1/admin{path}")))
            .bearer(&token)
            .json(body)
            .send()
            .await
    };
    for route in [
        format!("POST /devices/{}/revoke", phone.id()),
        format!("POST /grants/{grant}/revoke"),
        format!("POST /users/{person}/sign-out"),
    ] {
        send(&route, &reason).await.ok();
    }
    phone.synced().await;
    for (route, body) in [
        (format!("POST /users/{person}/disable"), reason.clone()),
        (format!("POST /users/{person}/enable"), reason.clone()),
        (format!("POST /users/{person}/recover"), reason.clone()),
        (format!("POST /users/{person}/identity"), json!({ "subject": "another" })),
        (format!("POST /users/{person}/provider"), json!({ "provider": "google", "reason": "moved" })),
        (format!("POST /users/{person}/grants"), json!({ "app": "console", "role": "it_admin" })),
        (format!("POST /quarantine/{}/discard", captures[0]), reason.clone()),
        ("PUT /security".into(), json!({})),
        ("PUT /governance".into(), json!({})),
        ("PUT /apps/portal".into(), json!({ "name": "Portal", "roles": { "member": [] } })),
        ("POST /apps/portal/secret".into(), json!({})),
        ("POST /apps/portal/service-tokens".into(), json!({})),
        ("POST /offers".into(), json!({ "app": "portal", "org": NOBODY })),
        ("GET /audit/export".into(), json!({})),
    ] {
        let reply = send(&route, &body).await;
        assert_eq!(
            (reply.status, reply.header("www-authenticate")),
            (401, r#"Bearer error="insufficient_user_authentication", acr_values="step_up""#),
            "{route}: {}",
            reply.text()
        );
    }
    hub.disable(OP2).await;
    let by_a_program = json!({ "userName": "new.starter@example.com" });
    post(hub.at("/scim/v2/Users")).bearer(&hub.scim_token()).json(&by_a_program).send().await.ok();
}

async fn an_owner_cannot_turn_on_a_step_up_that_they_cannot_pass(db: Db) {
    let hub = TestHub::start(db).await;
    let tokens = hub.sign_in("console", IT, None).await;
    hub.world.pass(16 * MINUTE);
    let token = text(&hub.refresh("console", None, &tokens).await.ok()["access_token"]);
    let put = async |rules| {
        call(Method::PUT, hub.at("/api/v1/admin/security")).bearer(&token).json(&rules).send().await
    };
    assert!(put(json!({ "step_up": true })).await.refused(400, "invalid_request").contains("shut out"));
    put(json!({ "step_up": true, "factors": true })).await.ok();
    assert!(
        secure(&hub, IT, json!({ "factors": false }))
            .await
            .refused(400, "invalid_request")
            .contains("shut out")
    );
}

on_both!(
    an_app_gets_a_step_up_that_lasts_fifteen_minutes,
    with_no_factors_of_the_hubs_a_step_up_is_the_providers_or_is_refused,
    risky_admin_actions_need_it_and_a_lost_phone_never_does,
    an_owner_cannot_turn_on_a_step_up_that_they_cannot_pass,
);
