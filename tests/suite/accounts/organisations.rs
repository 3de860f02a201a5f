//! Making an organisation, and belonging to several.

use fieldpass_tests::processes::{HubProcess, Ran, binary, command};

use super::*;

const FOUNDER: &str = "founder@contractor.example";

async fn someone_with_no_account_signs_up_and_becomes_a_protected_owner(db: Db) {
    let hub = TestHub::start_with(db, "sign_up = true").await;
    let mut browser = Browser::default();
    let picker = browser.open(&hub.at("/sign-up")).await;
    assert!(!picker.page().text().contains("Google"));
    let asked = browser.press(&picker, "email and password").await;
    browser.fill(&asked, "I am new", json!({ "email": FOUNDER })).await;
    assert_eq!((hub.count("orgs").await, hub.count("passwords").await), (2, 0));

    let mut browser = Browser::default();
    let page = browser.open(&link_in(&email(&hub, FOUNDER, "Confirm your address", 1).await)).await;
    let naming = browser.fill(&page, "Set the password", twice(PASSWORD)).await;
    assert!(
        browser
            .fill(&naming, "Make the", json!({ "organisation": " " }))
            .await
            .alert()
            .contains("not be empty")
    );
    let page = browser.fill(&naming, "Make the", json!({ "organisation": "<b>Pumps</b> & Co" })).await;
    assert!(
        browser
            .clone()
            .fill(&naming, "Make the", json!({ "organisation": "Again" }))
            .await
            .alert()
            .contains("made already")
    );
    let (_, console) = Authenticator::enrol(&hub, &mut browser, &page).await;
    assert!(console.page().text().contains("Owner") && hub.count("orgs").await == 3);
    let own = browser.open(&hub.at("/console/organisation")).await;
    assert!(own.heading() == "<b>Pumps</b> & Co" && !own.page().text().contains("<b>"));

    let confirm = browser.open(&hub.authorize_url("console", FOUNDER, json!({ "provider": "local" }))).await;
    let tokens = hub.redeem("console", browser.press(&confirm, "Allow").await).await;
    let admin = |method, path: &str| {
        call(method, hub.at(&format!("/api/v1/admin{path}"))).bearer(&text(&tokens["access_token"]))
    };
    let leave = admin(Method::POST, &format!("/users/{}/disable", text(&claims(&tokens)["sub"])))
        .json(&json!({ "reason": "none" }));
    assert!(leave.send().await.refused(409, "conflict").contains("last Owner"));
    assert!(
        admin(Method::PUT, "/security")
            .json(&json!({}))
            .send()
            .await
            .refused(409, "conflict")
            .contains("shut out")
    );
    assert_eq!(
        column(admin(Method::GET, "/users").send().await.ok()["items"].as_array().unwrap(), "/email"),
        [FOUNDER]
    );
}

async fn one_person_can_make_only_so_many_and_never_with_an_outside_account(db: Db) {
    let hub = TestHub::start_with(db, "sign_up = true").await;
    for status in [200, 200, 200, 429] {
        let mut browser = Browser::default();
        let picker = browser.open(&hub.at("/sign-up")).await;
        let accounts = browser.press(&picker, "Microsoft").await;
        let naming = browser.fill(&accounts, "login_hint", json!({ "login_hint": OP1 })).await;
        assert_eq!(
            browser.fill(&naming, "Make the", json!({ "organisation": "Own" })).await.page().status,
            status
        );
    }
    let mut browser = Browser::default();
    let ticket = Browser::form(&browser.open(&hub.at("/sign-up")).await, "Microsoft").1.remove(0).1;
    assert_eq!(
        browser
            .open_as(STAFF, &hub.at(&format!("/api/v1/auth/google/redirect?ticket={ticket}")))
            .await
            .refusal()
            .0,
        "cannot_own"
    );
}

async fn the_command_line_makes_one_beside_a_running_hub_and_lets_its_owner_back_in(db: Db) {
    let folder = scratch();
    let hub = HubProcess::start(&folder.path().join("hub"), &db).await;
    let run = async |arguments: &[&str]| {
        let mut fieldpass = command(binary("fieldpass"));
        fieldpass
            .arg("org")
            .args(arguments)
            .arg("--data")
            .arg(&hub.data)
            .args(db.url().iter().flat_map(|url| ["--database-url", url.as_str()]));
        Ran::from(&mut fieldpass, b"").await
    };
    assert!(
        run(&["create", "Pumps", "--owner", FOUNDER, "--provider", "okta"])
            .await
            .err
            .contains("no provider okta")
    );
    let org =
        run(&["create", "Pumps", "--owner", FOUNDER, "--provider", "local"]).await.out.trim().to_owned();
    assert!(run(&["list"]).await.out.contains(&format!("{org}  Pumps")));
    let mut browser = Browser::default();
    let page = browser.open(&link_in(&email(&hub, FOUNDER, "Join Pumps", 1).await)).await;
    assert!(
        browser
            .fill(&page, "Set the password", twice(PASSWORD))
            .await
            .page()
            .text()
            .contains("Fieldpass console")
    );

    let said = run(&["recover", &org, FOUNDER]).await.out;
    let picker = browser.open(&hub.at("/console")).await;
    let asked = browser.press(&picker, "email and password").await;
    let asked = browser.fill(&asked, "Sign in", json!({ "email": FOUNDER, "password": PASSWORD })).await;
    assert_eq!(
        browser.fill(&asked, "Continue", json!({ "code": said.rsplit(": ").next() })).await.heading(),
        OFFERS_A_FACTOR
    );

    secure(&hub, IT, json!({ "console_networks": ["127.0.0.1"] })).await.ok();
    assert_eq!(run(&["open-console", &org_of(&hub, IT).await]).await.code, 0);
    assert_eq!(hub.get(IT, "/security").await.ok()["console_networks"], json!([]));
    assert!(run(&["open-console", NOBODY]).await.err.contains("no organisation"));
}

async fn an_admin_of_two_switches_without_signing_in_again(db: Db) {
    let hub = TestHub::start(db).await;
    hub.post(OTHER_IT, "/grants", json!({ "email": HEAD_NORTH, "app": "console", "role": "auditor" }))
        .await
        .ok();
    let mut browser = Browser::default();
    let choice = browser.open_as(HEAD_NORTH, &hub.at("/console")).await;
    let (page, visits) = (browser.press(&choice, "Example Energy").await, browser.provider_visits());
    assert!(accept_terms(&mut browser, page).await.page().text().contains("<strong>Example Energy</strong>"));
    for _ in 0..3 {
        hub.world.pass(10 * MINUTE);
        assert_eq!(browser.open(&hub.at("/console/devices")).await.page().status, 200);
    }
    let choice = browser.open(&hub.at("/console/sign-in?org=choose")).await;
    assert!(
        browser
            .press(&choice, "Example Services")
            .await
            .page()
            .text()
            .contains("<strong>Example Services</strong>")
    );
    assert_eq!(browser.open(&hub.at("/console/devices")).await.page().status, 403);
    assert!(browser.open(&hub.at("/me")).await.page().text().contains("<strong>Example Services</strong>"));
    assert_eq!(browser.provider_visits(), visits);
}

async fn ending_one_membership_leaves_the_person_and_their_others_alone(db: Db) {
    let hub = with_a_contractor(db, "").await;
    let mut browser = Browser::default();
    join_the_other(&hub, &mut browser).await;
    let stop = browser.open(&to_portal(&hub, json!({}))).await;
    let tokens = hub.redeem("portal", accept_terms(&mut browser, stop).await).await;
    let theirs = hub.list(OTHER_IT, &format!("/users?email={FITTER}")).await.remove(0);
    let id = text(&theirs["id"]);
    hub.post(OTHER_IT, &format!("/users/{id}/identity"), json!({ "subject": "x" }))
        .await
        .refused(400, "invalid_request");
    hub.post(OTHER_IT, &format!("/users/{id}/sign-out"), json!({ "reason": "tidy" })).await.ok();
    hub.post(OTHER_IT, &format!("/users/{id}/disable"), json!({ "reason": "contract over" })).await.ok();
    assert!(hub.is_live("portal", &tokens).await);
    browser.open(&to_portal(&hub, json!({ "prompt": "none" }))).await.back_at_app();
    let known = json!([theirs, hub.list(OTHER_IT, "/audit").await]).to_string();
    for secret in
        [org_of(&hub, IT).await, hub.user_id(FITTER).await, "portal".into(), "Example Energy".into()]
    {
        assert!(!known.contains(&secret), "{secret}");
    }
}

on_both!(
    someone_with_no_account_signs_up_and_becomes_a_protected_owner,
    one_person_can_make_only_so_many_and_never_with_an_outside_account,
    the_command_line_makes_one_beside_a_running_hub_and_lets_its_owner_back_in,
    an_admin_of_two_switches_without_signing_in_again,
    ending_one_membership_leaves_the_person_and_their_others_alone,
);
