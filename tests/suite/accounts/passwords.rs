//! Local accounts.

use super::*;

const NOBODYS: &str = "nobody@contractor.example";
const ANOTHER: &str = "Nine flanges, 4 seals";

async fn ask_for_a_reset(hub: &Site, browser: &mut Browser, email: &str) -> Stop {
    let asked = browser.open(&to_portal(hub, json!({ "prompt": "login" }))).await;
    browser.fill(&asked, "I forgot", json!({ "email": email })).await
}

async fn reset_code(hub: &Site, count: usize) -> Value {
    json!({ "code": between(&email(hub, FITTER, "Reset your", count).await, "Your code is ", "\n").unwrap() })
}

async fn reset(hub: &Site, password: &str, count: usize) -> Stop {
    let mut browser = Browser::default();
    let page = ask_for_a_reset(hub, &mut browser, FITTER).await;
    browser.fill(&page, "Change the password", with(twice(password), reset_code(hub, count).await)).await
}

async fn nothing_of_this_shows_until_an_organisation_turns_it_on(db: Db) {
    let hub = TestHub::start(db).await;
    let mut browser = Browser::default();
    assert!(!browser.open(&hub.at("/me")).await.page().text().contains("password"));
    assert_eq!(browser.open(&to_portal(&hub, json!({}))).await.page().status, 404);
    assert_eq!(browser.open(&hub.at("/sign-up")).await.page().status, 404);
    assert!(
        hub.post(IT, "/users", json!({ "email": FITTER, "provider": "local" }))
            .await
            .refused(400, "invalid_request")
            .contains("Local accounts are off")
    );
    let tokens = hub.sign_in_from(&mut browser, "portal", OP1).await;
    assert_eq!(claims(&tokens)["acr"], Value::Null);
    let own = browser.open(&hub.at("/me/security")).await.page().text();
    assert!(own.contains("Your apps") && !own.contains("security") && !own.contains("organisation"), "{own}");
}

async fn a_local_account_passes_the_same_gate_and_is_capped(db: Db) {
    let hub = with_a_contractor(db, "").await;
    let tokens = hub.redeem("portal", past_the_password(&hub).await.1).await;
    let said = claims(&tokens);
    assert_eq!(
        (&said["provider"], &said["amr"], &said["dataClassCap"]),
        (&json!("local"), &json!(["pwd"]), &json!("internal"))
    );
    assert!(
        hub.sql("SELECT hashes FROM passwords").await.unwrap()[0]
            .starts_with("[\"$argon2id$v=19$m=19456,t=2,p=1$")
    );

    hub.set_app("vault", json!({ "providers": ["entra", "local"] })).await.ok();
    hub.approved_grant(FITTER, json!({ "app": "vault", "role": "member" })).await;
    let (mut browser, _) = past_the_password(&hub).await;
    let to_vault = hub.authorize_url("vault", FITTER, json!({ "provider": "local" }));
    assert_eq!(browser.open(&to_vault).await.refusal().0, "data_tier_exceeded");
    hub.grants(FITTER, json!({ "app": "console", "role": "auditor" })).await.refused(409, "conflict");
    secure(&hub, IT, json!({ "local_tier": "confidential" })).await.ok();
    assert_eq!(
        claims(&hub.redeem("vault", browser.open(&to_vault).await).await)["dataClassCap"],
        "confidential"
    );

    let tokens = hub.refresh("portal", None, &tokens).await.ok();
    secure(&hub, IT, json!({ "local_accounts": false })).await.ok();
    assert!(!hub.is_live("portal", &tokens).await);
    hub.refresh("portal", None, &tokens).await.refused(400, "provider_not_allowed");
}

async fn a_contractor_works_a_field_phone_and_an_old_password_does_not_stop_it(db: Db) {
    let hub = with_a_contractor(db, "").await;
    secure(&hub, IT, json!({ "passwords": { "max_age_days": 30 } })).await.ok();
    hub.world.pass(29 * DAY);
    let (phone, mut browser) = (Phone::new(&hub.world), Browser::default());
    phone.enroll(&hub.link().await).await.unwrap();
    let picker = browser.open(phone.begin_login(REDIRECT, Some(FITTER)).unwrap().as_str()).await;
    let asked = browser.press(&picker, "email and password").await;
    assert!(asked.page().text().contains("Others use this phone"));
    let stop = browser.fill(&asked, "Sign in", json!({ "password": PASSWORD })).await;
    phone.finish_login(accept_terms(&mut browser, stop).await.back_at_app().as_str()).await.unwrap();
    assert!(browser.cookies.is_empty(), "the next operator's browser is signed in");
    for _ in 0..2 {
        phone.take_readings(1);
        hub.world.pass(2 * DAY);
        assert_eq!(phone.synced().await, (1, 0));
    }
    phone.is(State::Active);
    assert_eq!(column(&hub.feed().await, "/operator/email"), [FITTER, FITTER]);
}

async fn no_reply_tells_whether_an_address_has_an_account(db: Db) {
    let hub = with_a_contractor(db, "").await;
    let mut seen = Vec::new();
    for address in [FITTER, NOBODYS] {
        let (mut browser, mut pages) = (Browser::default(), Vec::new());
        for _ in 0..6 {
            pages.push(try_password(&hub, &mut browser, address, "Not the password 1").await);
        }
        for _ in 0..4 {
            pages.push(ask_for_a_reset(&hub, &mut browser, address).await);
        }
        for _ in 0..6 {
            let guessed = browser
                .fill(&pages[6], "Change the password", with(twice(ANOTHER), json!({ "code": "1" })))
                .await;
            pages.push(guessed);
        }
        let plain = |stop: &Stop| {
            let text = stop.page().text().replace(address, "");
            (
                stop.page().status,
                text.len(),
                text.split('"').filter(|part| part.len() < 500).collect::<String>(),
            )
        };
        seen.push(pages.iter().map(plain).collect::<Vec<_>>());
    }
    assert_eq!(seen[0], seen[1]);
    let statuses: Vec<u16> = seen[0].iter().map(|page| page.0).collect();
    assert_eq!(statuses, [400, 400, 400, 400, 400, 429, 200, 200, 200, 429, 400, 400, 400, 400, 400, 429]);
    email(&hub, FITTER, "Reset your", 3).await;
    assert!(emails(&hub, NOBODYS, "").await.is_empty());
}

async fn five_wrong_passwords_lock_it_for_half_an_hour(db: Db) {
    let mut hub = with_a_contractor(db, "").await;
    let tokens = hub.redeem("portal", past_the_password(&hub).await.1).await;
    let mut browser = Browser::default();
    let asked = browser.open(&to_portal(&hub, json!({}))).await;
    let guess = async |password: &str| {
        browser.clone().fill(&asked, "Sign in", json!({ "password": password })).await.page().status
    };
    let mut statuses = futures_util::future::join_all((0..12).map(|_| guess("Wrong"))).await;
    statuses.sort();
    assert_eq!(statuses, [[400; 5].as_slice(), &[429; 7]].concat(), "guesses at once got more tries");
    email(&hub, FITTER, "locked for 30 minutes", 1).await;
    hub.refresh("portal", None, &tokens).await.ok();
    hub.restart().await;
    hub.world.pass(29 * MINUTE);
    assert!(past_the_password(&hub).await.1.alert().contains("locked"));
    hub.world.pass(2 * MINUTE);
    try_password(&hub, &mut browser, &format!(" {} ", FITTER.to_uppercase()), PASSWORD).await.back_at_app();
}

async fn a_reset_needs_the_code_ends_every_sign_in_and_leaves_the_second_factor(db: Db) {
    let hub = with_a_contractor(db, "").await;
    let (mut own, stop) = past_the_password(&hub).await;
    let tokens = hub.redeem("portal", stop).await;
    let app = Authenticator::add(&hub, &mut own).await;
    let (mut thief, half_way) = past_the_password(&hub).await;

    let mut browser = Browser::default();
    let page = ask_for_a_reset(&hub, &mut browser, FITTER).await;
    let code = reset_code(&hub, 1).await;
    let elsewhere = Browser::default().fill(&page, "Change the", with(twice(ANOTHER), code.clone())).await;
    assert_eq!(elsewhere.refusal().0, "wrong_browser");
    for (password, fault) in [
        ("Short 1!", "has 8 characters"),
        ("no capitals or digits!", "a capital and a digit"),
        (&"Aa1!".repeat(33), "128 characters at most"),
        (&format!("A1 {FITTER}"), "your address"),
        (PASSWORD, "used that password"),
        (PASSWORD, "used that password"),
    ] {
        let refused = browser.fill(&page, "Change the", with(twice(password), code.clone())).await;
        assert!(refused.alert().contains(fault), "{}", refused.alert());
    }
    let done = browser.fill(&page, "Change the", with(twice(ANOTHER), code.clone())).await;
    assert!(done.page().text().contains("Your password is changed"));
    assert!(
        browser
            .fill(&page, "Change the", with(twice("A third one, 333"), code))
            .await
            .alert()
            .contains("run out")
    );

    email(&hub, FITTER, "password was changed", 1).await;
    assert!(!hub.is_live("portal", &tokens).await);
    assert_eq!(thief.fill(&half_way, "Confirm", app.next(&hub)).await.refusal().0, "sign_in_ended");
    assert_eq!(own.open(&to_portal(&hub, json!({}))).await.heading(), "Sign in to Portal");
    assert!(past_the_password(&hub).await.1.alert().contains("is wrong"));
    assert_eq!(try_password(&hub, &mut browser, FITTER, ANOTHER).await.heading(), ASKS_FOR_A_FACTOR);
}

async fn a_reset_code_runs_out(db: Db) {
    let hub = with_a_contractor(db, "").await;
    let mut browser = Browser::default();
    let page = ask_for_a_reset(&hub, &mut browser, FITTER).await;
    let code = reset_code(&hub, 1).await;
    hub.world.pass(15 * MINUTE);
    assert!(browser.fill(&page, "Change the", with(twice(ANOTHER), code)).await.alert().contains("run out"));
}

async fn an_expired_password_is_changed_at_sign_in_and_only_the_latest_are_barred(db: Db) {
    let hub = with_a_contractor(db, "").await;
    secure(&hub, IT, json!({ "passwords": { "history": 2 } })).await.ok();
    // One letter, composed in two ways.
    let (composed, apart) = ("Caf\u{e9} by the gate 7", "Cafe\u{301} by the gate 7");
    for (old, barred, new) in
        [(PASSWORD, PASSWORD, composed), (apart, PASSWORD, ANOTHER), (ANOTHER, apart, PASSWORD)]
    {
        hub.world.pass(90 * DAY);
        let mut browser = Browser::default();
        let page = try_password(&hub, &mut browser, FITTER, old).await;
        assert_eq!(browser.open(&hub.at("/me")).await.heading(), "Choose a new password");
        assert!(
            browser.fill(&page, "Change the", twice(barred)).await.alert().contains("used that password")
        );
        let changed = browser.fill(&page, "Change the", twice(new)).await;
        accept_terms(&mut browser, changed).await.back_at_app();
        assert_eq!(browser.open(&hub.at("/me")).await.heading(), FITTER);
    }
}

async fn an_invitation_sets_only_a_first_password_and_dies_with_its_membership(db: Db) {
    let hub = with_a_contractor(db, "").await;
    let used = Browser::default().open(&link_in(&email(&hub, FITTER, "Join", 1).await)).await;
    assert!(!used.page().text().contains("Set the password"));
    hub.post(IT, &format!("/users/{}/invite", hub.user_id(FITTER).await), Value::Null)
        .await
        .refused(409, "conflict");

    let id = text(&hub.post(IT, "/users", json!({ "email": NOBODYS, "provider": "local" })).await.ok()["id"]);
    let first = link_in(&email(&hub, NOBODYS, "Join", 1).await);
    hub.world.pass(7 * DAY);
    assert!(Browser::default().open(&first).await.refusal().1.contains("run out"));
    assert!(
        !hub.post(IT, &format!("/users/{id}/invite"), Value::Null).await.ok().to_string().contains("ticket")
    );
    let mut browser = Browser::default();
    let page = browser.open(&link_in(&email(&hub, NOBODYS, "Join", 2).await)).await;
    assert!(
        browser
            .fill(&page, "Set the", json!({ "password": PASSWORD, "again": ANOTHER }))
            .await
            .alert()
            .contains("differ")
    );
    hub.disable(NOBODYS).await;
    assert!(browser.fill(&page, "Set the", twice(PASSWORD)).await.refusal().1.contains("withdrawn"));
    assert_eq!(hub.count("passwords").await, 1);
    assert!(!json!(hub.list(IT, "/audit").await).to_string().contains("ticket="));
}

async fn one_password_meets_the_strictest_rules_of_the_organisations_that_were_joined(db: Db) {
    let hub = with_a_contractor(db, "").await;
    secure(&hub, OTHER_IT, json!({ "passwords": { "min_length": 30 } })).await.ok();
    join_the_other(&hub, &mut Browser::default()).await;
    assert!(reset(&hub, ANOTHER, 1).await.alert().contains("needs 30"));
}

async fn a_restore_does_not_bring_an_old_password_back(db: Db) {
    let mut hub = with_a_contractor(db, "").await;
    hub.back_up().await;
    reset(&hub, ANOTHER, 1).await;
    hub.restore().await;
    assert!(past_the_password(&hub).await.1.alert().contains("is wrong"));
    reset(&hub, ANOTHER, 1).await;
    try_password(&hub, &mut Browser::default(), FITTER, ANOTHER).await.back_at_app();
}

async fn a_contractor_who_was_off_boarded_can_be_registered_anew(db: Db) {
    let hub = with_a_contractor(db, "").await;
    hub.disable(FITTER).await;
    assert_eq!(past_the_password(&hub).await.1.refusal().0, "account_disabled");
    let new = hub.post(IT, "/users", json!({ "email": FITTER, "provider": "local" })).await.ok();
    hub.grants(FITTER, json!({ "app": "portal", "role": "member" })).await.ok();
    assert_eq!(claims(&hub.redeem("portal", past_the_password(&hub).await.1).await)["sub"], new["id"]);
}

async fn a_stranger_cannot_use_up_the_owners_resets(db: Db) {
    let hub = with_a_contractor(db, BEHIND_A_PROXY).await;
    let mut stranger = Browser { address: Some("198.51.100.7"), ..Browser::default() };
    for _ in 0..15 {
        ask_for_a_reset(&hub, &mut stranger, FITTER).await;
    }
    email(&hub, FITTER, "Reset your", 3).await;
    assert!(reset(&hub, ANOTHER, 4).await.page().text().contains("Your password is changed"));
}

on_both!(
    a_contractor_who_was_off_boarded_can_be_registered_anew,
    a_stranger_cannot_use_up_the_owners_resets,
    nothing_of_this_shows_until_an_organisation_turns_it_on,
    a_local_account_passes_the_same_gate_and_is_capped,
    a_contractor_works_a_field_phone_and_an_old_password_does_not_stop_it,
    no_reply_tells_whether_an_address_has_an_account,
    five_wrong_passwords_lock_it_for_half_an_hour,
    a_reset_needs_the_code_ends_every_sign_in_and_leaves_the_second_factor,
    a_reset_code_runs_out,
    an_expired_password_is_changed_at_sign_in_and_only_the_latest_are_barred,
    an_invitation_sets_only_a_first_password_and_dies_with_its_membership,
    one_password_meets_the_strictest_rules_of_the_organisations_that_were_joined,
    a_restore_does_not_bring_an_old_password_back,
);
