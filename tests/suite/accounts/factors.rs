//! Authenticator apps, backup codes, the rules that require a factor, and recovery.

use super::shared_apps::share;
use super::*;

async fn with_a_factor(db: Db, settings: &str) -> (TestHub, Authenticator) {
    let hub = with_a_contractor(db, settings).await;
    let app = Authenticator::add(&hub, &mut past_the_password(&hub).await.0).await;
    (hub, app)
}

async fn sign_in_with(hub: &Site, code: Value) -> Stop {
    let (mut browser, asked) = past_the_password(hub).await;
    assert_eq!(asked.heading(), ASKS_FOR_A_FACTOR);
    browser.fill(&asked, "Confirm", code).await
}

async fn surely(browser: &mut Browser, page: &Stop, label: &str) -> Stop {
    let question = browser.press(page, label).await;
    browser.press(&question, "Yes").await
}

async fn recover(hub: &Site, admin: &str) -> Reply {
    let id = text(&hub.list(admin, &format!("/users?email={FITTER}")).await[0]["id"]);
    hub.post(admin, &format!("/users/{id}/recover"), json!({ "reason": "seen at the gate" })).await
}

async fn a_code_works_once_and_within_a_step_of_drift(db: Db) {
    let (hub, app) = with_a_factor(db, "").await;
    email(&hub, FITTER, "second factor was added", 1).await;
    let wait = || {
        hub.world.pass(10 * MINUTE - hub.world.now().since(hub.world.now().rounded_down(MINUTE)));
        hub.world.now().seconds()
    };
    let now = wait();
    for drift in [-60, 60] {
        assert!(sign_in_with(&hub, app.at(now + drift)).await.alert().contains("wrong"));
    }
    sign_in_with(&hub, app.at(now - 30)).await.back_at_app();
    let tokens = hub.redeem("portal", sign_in_with(&hub, app.at(now + 30)).await).await;
    for said in [claims(&tokens), jwt_part(&text(&tokens["id_token"]), 1)] {
        assert_eq!((&said["amr"], &said["acr"]), (&json!(["pwd", "otp", "mfa"]), &json!("mfa")));
    }
    for used_or_earlier in [30, 0] {
        assert!(sign_in_with(&hub, app.at(now + used_or_earlier)).await.alert().contains("has been used"));
    }
    let code = app.at(wait());
    let raced = futures_util::future::join_all((0..3).map(|_| sign_in_with(&hub, code.clone()))).await;
    assert_eq!(raced.iter().filter(|stop| matches!(stop, Stop::App(_))).count(), 1);
}

async fn each_of_ten_backup_codes_works_once_even_after_a_restore(db: Db) {
    let (mut hub, app) = with_a_factor(db, "").await;
    assert_eq!(app.backup_codes.len(), 10);
    hub.back_up().await;
    let code = |index: usize| json!({ "code": app.backup_codes[index].replace(' ', "-") });
    sign_in_with(&hub, code(0)).await.back_at_app();
    assert!(sign_in_with(&hub, code(0)).await.alert().contains("has been used"));
    hub.restore().await;
    assert!(sign_in_with(&hub, code(0)).await.alert().contains("has been used"));

    let (mut browser, asked) = past_the_password(&hub).await;
    browser.fill(&asked, "Confirm", code(1)).await.back_at_app();
    let own = browser.open(&hub.at("/me/security")).await;
    assert!(own.page().text().contains("8 left"));
    assert_eq!(surely(&mut browser, &own, "Renew").await.heading(), "Your backup codes");
    assert!(sign_in_with(&hub, code(2)).await.alert().contains("wrong"));
}

async fn five_wrong_codes_stop_codes_whichever_browser_sends_them(db: Db) {
    let (hub, app) = with_a_factor(db, "").await;
    for _ in 0..5 {
        sign_in_with(&hub, json!({ "code": "12345" })).await.alert();
    }
    assert_eq!(sign_in_with(&hub, app.next(&hub)).await.page().status, 429);
    email(&hub, FITTER, "Codes for your account are locked", 1).await;
    assert_eq!(hub.audit("factor.failed").await.len(), 5);
    hub.world.pass(30 * MINUTE);
    sign_in_with(&hub, app.next(&hub)).await.back_at_app();
}

async fn a_password_alone_opens_no_page_and_changes_nothing(db: Db) {
    let hub = with_a_contractor(db, "").await;
    let (mut thief, _) = past_the_password(&hub).await;
    let page = thief.open(&hub.at("/me/security")).await;
    let left_open = thief.press(&page, "Add a passkey or an app").await;
    let identified = Browser::form(&left_open, "Not now").1.remove(0).1;
    let app = Authenticator::add(&hub, &mut past_the_password(&hub).await.0).await;

    assert_eq!(
        thief.fill(&left_open, "Add the app", Authenticator::scan(&left_open).next(&hub)).await.heading(),
        ASKS_FOR_A_FACTOR
    );
    assert_eq!(thief.press(&page, "Change your password").await.page().status, 403);
    for path in ["/me", "/me/access", "/me/security", "/me/switch"] {
        assert_eq!(thief.open(&hub.at(path)).await.heading(), ASKS_FOR_A_FACTOR, "{path}");
    }
    assert_eq!(
        thief.open(&to_portal(&hub, json!({ "prompt": "none" }))).await.refusal().0,
        "interaction_required"
    );
    let org = org_of(&hub, IT).await;
    for step in ["auth/proceed", "auth/confirm", "legal/accept", "auth/new-password", "auth/organisation"] {
        let (url, fields) = (
            hub.at(&format!("/api/v1/{step}")),
            with(twice("The thief's own 1"), json!({ "ticket": identified, "org": org })),
        );
        let reply = thief.send(&url.parse().unwrap(), post(&url).form(&pairs(&fields))).await;
        assert!(reply.text().contains(ASKS_FOR_A_FACTOR), "{step}: {}", reply.text());
    }
    assert_eq!(hub.count("factors WHERE kind = 'totp'").await, 1);

    // A cookie that was copied before the second factor does not gain it.
    let (mut browser, asked) = past_the_password(&hub).await;
    let mut copy = browser.clone();
    browser.fill(&asked, "Confirm", app.next(&hub)).await.back_at_app();
    assert_eq!(copy.open(&to_portal(&hub, json!({}))).await.heading(), "Sign in to Portal");
}

async fn a_role_needs_a_factor_once_its_deadline_has_passed(db: Db) {
    let hub = with_a_contractor(db, "").await;
    hub.set_app("portal", json!({ "sign_in_max_seconds": 30 * 86_400, "refresh_idle_seconds": 30 * 86_400 }))
        .await
        .ok();
    hub.world.pass(10 * DAY);
    secure(&hub, IT, json!({ "factor_for_roles": [{ "app": "portal", "role": "nonesuch" }] }))
        .await
        .refused(400, "invalid_request");
    secure(&hub, IT, json!({ "factor_for_roles": [{ "app": "portal", "role": "member" }] })).await.ok();
    let (mut browser, reminder) = past_the_password(&hub).await;
    assert!(reminder.page().text().contains("20 Mar 2031"), "{}", reminder.page().text());
    let put_off = browser.press(&reminder, "Not now").await;
    let tokens = hub.redeem("portal", accept_terms(&mut browser, put_off).await).await;
    browser.open(&to_portal(&hub, json!({}))).await.back_at_app();

    hub.world.pass(6 * DAY);
    // Another change to the settings does not move the deadline.
    secure(&hub, IT, json!({ "linking": true })).await.ok();
    let tokens = hub.refresh("portal", None, &tokens).await.ok();
    hub.world.pass(DAY);
    hub.refresh("portal", None, &tokens).await.refused(400, "mfa_required");
    let (mut browser, page) = past_the_password(&hub).await;
    assert!(page.heading() == OFFERS_A_FACTOR && !page.page().text().contains("Not now"));
    assert!(
        browser.fill(&page, "Add the app", json!({ "code": "1" })).await.alert().contains("not the code")
    );
    Authenticator::enrol(&hub, &mut browser, &page).await.1.back_at_app();
    let own = browser.open(&hub.at("/me/security")).await;
    assert!(surely(&mut browser, &own, "Remove").await.alert().contains("requires a second factor"));
    // The demo's Entra shows a second factor of its own.
    assert_eq!(claims(&hub.sign_in("portal", OP1, None).await)["amr"], json!(["pwd", "mfa"]));
}

async fn a_trusted_network_spares_the_factor_at_sign_in_and_not_for_changes(db: Db) {
    let (hub, _) = with_a_factor(db, BEHIND_A_PROXY).await;
    secure(&hub, IT, json!({ "trusted_networks": ["203.0.113.0/24"], "enrolment_days": 0 })).await.ok();
    let mut browser = Browser { address: Some("203.0.113.7"), ..Browser::default() };
    let tokens = hub.redeem("portal", try_password(&hub, &mut browser, FITTER, PASSWORD).await).await;
    assert_eq!(claims(&tokens)["amr"], json!(["pwd"]));
    hub.refresh("portal", None, &tokens).await.ok();
    assert_eq!(browser.open(&hub.at("/me/security")).await.heading(), ASKS_FOR_A_FACTOR);
    browser.address = Some("198.51.100.7");
    assert_eq!(browser.open(&to_portal(&hub, json!({}))).await.heading(), ASKS_FOR_A_FACTOR);
    assert_eq!(browser.open(&hub.authorize_url("portal", STAFF, json!({}))).await.heading(), OFFERS_A_FACTOR);
}

async fn recovery_needs_the_password_and_its_code_and_outlasts_a_restore(db: Db) {
    let (mut hub, lost) = with_a_factor(db, "").await;
    let tokens = hub.redeem("portal", sign_in_with(&hub, lost.next(&hub)).await).await;
    hub.back_up().await;
    hub.post(IT, &format!("/users/{}/recover", hub.user_id(IT).await), json!({ "reason": "mine" }))
        .await
        .refused(403, "insufficient_permissions");
    let early = recover(&hub, IT).await.ok();
    assert!(!hub.is_live("portal", &tokens).await);
    email(&hub, FITTER, "recovery of your account", 1).await;
    hub.restore().await;
    let (mut browser, asked) = past_the_password(&hub).await;
    assert!(
        browser
            .fill(&asked, "Continue", json!({ "code": early["code"] }))
            .await
            .alert()
            .contains("not the code")
    );

    let late = recover(&hub, IT).await.ok();
    hub.world.pass(DAY);
    let (mut browser, asked) = past_the_password(&hub).await;
    assert!(
        browser.fill(&asked, "Continue", json!({ "code": late["code"] })).await.alert().contains("a day old")
    );
    let code = recover(&hub, IT).await.ok()["code"].clone();
    let (mut browser, asked) = past_the_password(&hub).await;
    let page = browser.fill(&asked, "Continue", json!({ "code": code })).await;
    let (new, stop) = Authenticator::enrol(&hub, &mut browser, &page).await;
    stop.back_at_app();
    sign_in_with(&hub, lost.next(&hub)).await.alert();
    sign_in_with(&hub, json!({ "code": lost.backup_codes[0] })).await.alert();
    sign_in_with(&hub, new.next(&hub)).await.back_at_app();
    assert_eq!(column(&hub.audit("recovery.begun").await, "/details/reason"), ["seen at the gate"; 2]);
    assert_eq!((hub.audit("recovery.finished").await.len(), hub.count("recoveries").await), (1, 0));
}

async fn one_organisations_recovery_is_no_way_into_another(db: Db) {
    let (hub, own) = with_a_factor(db, "").await;
    let mut browser = Browser::default();
    let asked = join_the_other(&hub, &mut browser).await;
    browser.fill(&asked, "Confirm", own.next(&hub)).await;
    let tokens = hub.redeem("portal", sign_in_with(&hub, own.next(&hub)).await).await;
    let logged = hub.list(IT, "/audit").await.len();

    let code = recover(&hub, OTHER_IT).await.ok()["code"].clone();
    let mut thief = Browser::default();
    let picker = thief.open(&hub.at("/me")).await;
    let asked = thief.press(&picker, "email and password").await;
    let choice = thief.fill(&asked, "Sign in", json!({ "email": FITTER, "password": PASSWORD })).await;
    let asked = thief.press(&choice, "Example Services").await;
    let page = thief.fill(&asked, "Continue", json!({ "code": code })).await;
    let (planted, stop) = Authenticator::enrol(&hub, &mut thief, &page).await;
    assert_eq!((stop.heading().as_str(), hub.list(IT, "/audit").await.len()), (FITTER, logged));

    let asked = thief.open(&to_portal(&hub, json!({}))).await;
    assert!(thief.fill(&asked, "Confirm", planted.next(&hub)).await.alert().contains("wrong"));
    let security = thief.open(&hub.at("/me/security")).await;
    let page = thief.press(&security, "Change your password").await;
    assert!(
        thief
            .fill(&page, "Change the", twice("The thief's own 1"))
            .await
            .alert()
            .contains("different second factor")
    );
    assert_eq!(
        thief.press(&stop, "Sign out everywhere").await.heading(),
        "You are not yet signed out of Example Energy"
    );
    assert!(hub.is_live("portal", &tokens).await);
    sign_in_with(&hub, own.next(&hub)).await.back_at_app();
}

async fn an_organisation_with_factors_off_does_not_wait_for_a_lost_one(db: Db) {
    let hub = TestHub::start(db).await;
    secure(&hub, IT, json!({ "factors": true })).await.ok();
    let other = share(&hub).await;
    hub.post(OTHER_IT, "/grants", json!({ "email": OP1, "app": "portal", "role": "member" })).await.ok();
    let to_ours = hub.authorize_url("portal", OP1, json!({ "org": "choose" }));
    let mut browser = Browser::default();
    browser.walk(&to_ours).await.back_at_app();
    Authenticator::add(&hub, &mut browser).await;
    let to_theirs = hub.authorize_url("portal", OP1, json!({ "org": other }));
    let theirs = hub.redeem("portal", browser.walk(&to_theirs).await).await;

    let id = hub.user_id(OP1).await;
    let code = hub.post(IT, &format!("/users/{id}/recover"), json!({ "reason": "lost" })).await.ok();
    hub.world.pass(MINUTE);
    let mut browser = Browser::default();
    let choice = browser.open(&to_ours).await;
    let asked = browser.press(&choice, "Example Energy").await;
    let page = browser.fill(&asked, "Continue", json!({ "code": code["code"] })).await;
    Authenticator::enrol(&hub, &mut browser, &page).await.1.back_at_app();
    let own = browser.open(&hub.at("/me")).await;
    assert_eq!(browser.press(&own, "Sign out everywhere").await.heading(), "You are signed out everywhere");
    assert!(!hub.is_live("portal", &theirs).await);
}

async fn a_role_at_another_plant_does_not_shut_an_operator_out_of_this_ones_phones(db: Db) {
    let hub = with_a_contractor(db, "").await;
    hub.set_app("field", json!({ "roles": { "operator": [], "foreman": [] } })).await.ok();
    hub.grants(FITTER, json!({ "app": "field", "role": "foreman", "plant": "south" })).await.ok();
    secure(
        &hub,
        IT,
        json!({ "factor_for_roles": [{ "app": "field", "role": "foreman" }], "enrolment_days": 0 }),
    )
    .await
    .ok();
    for (plant, heading) in [("north", "accept"), ("south", OFFERS_A_FACTOR)] {
        let (phone, mut browser) = (Phone::new(&hub.world), Browser::default());
        phone.enroll(&hub.link_at(plant).await).await.unwrap();
        let picker = browser.open(phone.begin_login(REDIRECT, Some(FITTER)).unwrap().as_str()).await;
        let asked = browser.press(&picker, "email and password").await;
        let page = browser.fill(&asked, "Sign in", json!({ "password": PASSWORD })).await;
        assert!(
            page.page().status == 200 && page.page().text().contains(heading),
            "{plant}: {}",
            page.page().text()
        );
    }
    // Their own page lets them approve and take emergency roles, so any such role counts there.
    assert_eq!(past_the_password(&hub).await.0.open(&hub.at("/me/access")).await.heading(), OFFERS_A_FACTOR);
}

on_both!(
    a_role_at_another_plant_does_not_shut_an_operator_out_of_this_ones_phones,
    a_code_works_once_and_within_a_step_of_drift,
    each_of_ten_backup_codes_works_once_even_after_a_restore,
    five_wrong_codes_stop_codes_whichever_browser_sends_them,
    a_password_alone_opens_no_page_and_changes_nothing,
    a_role_needs_a_factor_once_its_deadline_has_passed,
    a_trusted_network_spares_the_factor_at_sign_in_and_not_for_changes,
    recovery_needs_the_password_and_its_code_and_outlasts_a_restore,
    one_organisations_recovery_is_no_way_into_another,
    an_organisation_with_factors_off_does_not_wait_for_a_lost_one,
);
