//! Entra and Google as they behave: second factors, Workspaces, errors, and sign-out on off-boarding.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use fieldpass_protocol::encoding::from_base64url;
use fieldpass_tests::provider::{TENANT, rsa_key, rsa_pkcs8};
use fieldpass_tests::receiver::{Mood, Receiver};

use super::logout::is_due_in;
use crate::hub::providers::{OID, PERSON, Setup, member};
use crate::prelude::*;

fn workspace(changes: Value) -> Value {
    with(json!({ "email": PERSON, "email_verified": true, "hd": "corp.example" }), changes)
}

fn asked(setup: &Setup, name: &str) -> Option<String> {
    setup.mock.script.lock().unwrap().asked.get(name).cloned()
}

async fn a_provider_that_requires_mfa_takes_only_amr_as_evidence(db: Db) {
    let setup = Setup::with_settings(db, "corp", "require_mfa = 'TRUE'").await;
    for weak in [json!({}), json!({ "amr": ["pwd"] }), json!({ "amr": "mfa" }), json!({ "acrs": ["c1"] })] {
        assert_eq!(setup.outcome(member(weak)).await, "mfa_required");
    }
    let tokens = setup
        .hub
        .redeem("portal", setup.walk(member(json!({ "amr": ["fido", "mfa"] })), json!({})).await)
        .await;
    assert_eq!(claims(&tokens)["amr"], json!(["fido", "mfa"]));
    assert_eq!(jwt_part(&text(&tokens["id_token"]), 1).get("auth_time"), None, "it was made up");
}

async fn an_app_that_requires_mfa_sends_a_weaker_sign_in_back_for_it(db: Db) {
    let (setup, mut browser) = (Setup::new(db, "gsuite").await, Browser::default());
    let url = setup.hub.authorize_url("portal", PERSON, json!({ "provider": "gsuite" }));
    setup.mock.change(|script| script.claims = Some(workspace(json!({}))));
    let weak = setup.hub.redeem("portal", browser.walk(&url).await).await;
    assert_eq!(asked(&setup, "claims"), None);

    setup.hub.set_app("portal", json!({ "require_mfa": true })).await.ok();
    setup.hub.refresh("portal", None, &weak).await.refused(400, "mfa_required");
    let refused = browser.walk(&url).await;
    assert!(
        refused.refusal().0 == "mfa_required"
            && asked(&setup, "claims").unwrap().contains(r#""amr":{"essential":true}"#)
    );
    setup.mock.change(|script| script.claims = Some(workspace(json!({ "amr": ["hwk", "mfa"] }))));
    setup.hub.redeem("portal", browser.click(&refused, "Sign in again").await).await;
}

async fn requiring_mfa_strands_no_work_on_a_phone(db: Db) {
    let hub = TestHub::start(db).await;
    hub.set_app("field", json!({ "providers": ["google"], "personal_devices": true })).await.ok();
    hub.approve_all().await;
    hub.grants(STAFF, json!({ "app": "field", "role": "operator", "plant": "north", "expires_at": hub.world.after(30 * DAY) })).await.ok();
    let phone = Phone::new(&hub.world);
    phone.enroll(&hub.link().await).await.unwrap();
    phone.login(STAFF).await.unwrap();
    phone.take(json!(1));
    hub.set_app("field", json!({ "require_mfa": true })).await.ok();
    assert_eq!(phone.synced().await, (1, 0));
    assert!(not_allowed(phone.capture("reading", b"2", &[]), State::Expired).contains("second factor"));
}

async fn only_listed_workspaces_sign_in(db: Db) {
    let setup = Setup::with_settings(db, "gsuite", "domains = ['corp.example']").await;
    for outsider in [
        json!({ "hd": "elsewhere.example" }),
        json!({ "hd": null }),
        json!({ "hd": null, "email": "someone@gmail.com" }),
    ] {
        assert!(setup.rejection(workspace(outsider)).await.contains("Workspace"));
    }
    let bare_issuer = format!("{}/gsuite", setup.mock.url.strip_prefix("http://").unwrap());
    assert_eq!(
        setup.outcome(workspace(json!({ "iss": bare_issuer }))).await,
        setup.hub.user_id(PERSON).await
    );
    assert_eq!(asked(&setup, "hd").unwrap(), "corp.example");
}

async fn max_age_is_met_only_by_the_providers_own_auth_time(db: Db) {
    let setup = Setup::new(db, "gsuite").await;
    let (now, recent) = (setup.hub.world.now().seconds(), json!({ "max_age": "600" }));
    for auth_time in [Value::Null, json!(now - 3600)] {
        let refused = setup.walk(workspace(json!({ "auth_time": auth_time })), recent.clone()).await;
        assert!(
            refused.refusal().0 == "sign_in_too_old"
                && refused.page().text().contains("error=login_required")
        );
    }
    setup.hub.redeem("portal", setup.walk(workspace(json!({ "auth_time": now - 500 })), recent).await).await;
    assert!(asked(&setup, "claims").unwrap().contains("auth_time") && asked(&setup, "max_age").is_none());
}

async fn entra_is_asked_in_the_way_that_it_understands(db: Db) {
    let setup = Setup::with_settings(db, "corp", "custom_signing_key = true").await;
    setup.walk(member(json!({})), json!({ "prompt": "select_account" })).await.back_at_app();
    assert_eq!(
        (asked(&setup, "prompt").unwrap(), asked(&setup, "login_hint")),
        ("select_account".into(), None)
    );
    assert_eq!(setup.mock.script.lock().unwrap().discovery_query.as_deref(), Some("appid=the-hub"));
}

async fn their_errors_become_advice(db: Db) {
    let setup = Setup::new(db, "corp").await;
    for (error, description, advice) in [
        (
            "invalid_client",
            "AADSTS7000222: The provided client secret keys are expired.",
            "renew it. (AADSTS7000222)",
        ),
        ("invalid_grant", "AADSTS54005: Call 555", "Try again. (AADSTS54005)"),
    ] {
        setup.mock.change(|script| {
            script.token_error = Some(json!({ "error": error, "error_description": description }))
        });
        let (code, sentence) = setup.walk(member(json!({})), json!({})).await.refusal();
        assert!(
            code == "provider_declined" && sentence.ends_with(advice) && !sentence.contains("555"),
            "{sentence}"
        );
    }
    for (provider, query, advice) in [
        ("entra", "error=interaction_required&error_description=AADSTS50076:+x", "second factor"),
        ("entra", "error=access_denied&error_description=AADSTS53003:+x", "company policy"),
        ("entra", "error=interaction_required&error_description=AADSTS53000:+x", "private browser"),
        ("entra", "error=interaction_required&error_description=AADSTS50097:+x", "private browser"),
        ("entra", "error=interaction_required&error_description=AADSTS530003:+x", "company manages"),
        ("entra", "error=interaction_required&error_description=AADSTS53001:+x", "domain"),
        ("entra", "error=access_denied&error_description=AADSTS53002:+x", "this browser or app"),
        ("entra", "error=access_denied&error_description=AADSTS53009:+x", "this browser or app"),
        ("entra", "error=access_denied&error_description=AADSTS53004:+x", "sees a risk"),
        ("entra", "error=access_denied&error_description=AADSTS50005:+x", "kind of device"),
        ("entra", "error=access_denied&error_description=AADSTS50105:+x", "not assigned"),
        ("google", "error=admin_policy_enforced", "admin does not allow"),
        ("google", "error=%3Cb%3E&error_description=AADSTS18005550100", "ask IT."),
    ] {
        let mut browser = Browser::default();
        browser.open(&setup.hub.authorize_url("portal", "", json!({ "provider": provider }))).await;
        let state = parameter(browser.history.last().unwrap(), "state").unwrap();
        let sentence = browser
            .open(&setup.hub.at(&format!("/api/v1/auth/{provider}/callback?state={state}&{query}")))
            .await
            .refusal()
            .1;
        assert!(sentence.contains(advice) && !sentence.contains("555"), "{sentence}");
    }
}

async fn off_boarding_ends_the_entra_sessions_once_graph_takes_it(db: Db) {
    let graph = Receiver::start().await;
    let setup =
        Setup::with_settings(db, "corp", &format!("sign_out = true\napi_url = '{}'", graph.url)).await;
    let shared = json!({ "token_endpoint": format!("{}/organizations/v2.0/token", setup.mock.url) });
    setup.mock.change(|script| script.metadata = Some(shared));
    let id = setup.hub.user_id(PERSON).await;
    setup
        .hub
        .post(IT, &format!("/users/{id}/identity"), json!({ "subject": format!("{TENANT}/{OID}") }))
        .await
        .ok();
    graph.set(Mood::Refusing(429, 900));
    setup.hub.disable(PERSON).await;
    is_due_in(&setup.hub, 14 * MINUTE, 15 * MINUTE).await;
    graph.set(Mood::Willing);
    setup.hub.world.pass(15 * MINUTE);
    let done = eventually("the entry", async || setup.hub.audit("notice.delivered").await.pop()).await;
    assert_eq!([&done["user_id"], &done["details"]["notice"]["kind"]], [&id, "provider_sign_out"]);

    let call = graph.so_far().remove(1);
    assert_eq!(call.path, format!("/v1.0/users/{OID}/revokeSignInSessions"));
    assert_eq!([&call.headers["authorization"], &call.headers["content-length"]], ["Bearer granted", "0"]);
    let (path, form) = setup.mock.script.lock().unwrap().client_grant.clone().unwrap();
    assert_eq!(
        [path, form["scope"].clone()],
        [format!("/{TENANT}/v2.0/token"), format!("{}/.default", graph.url)]
    );
}

async fn one_organisation_cannot_sign_anothers_member_out_at_the_provider(db: Db) {
    let graph = Receiver::start().await;
    let setup =
        Setup::with_settings(db, "corp", &format!("sign_out = true\napi_url = '{}'", graph.url)).await;
    graph.set(Mood::Hanging);
    setup.outcome(member(json!({}))).await;
    let claimed = json!({ "email": PERSON, "provider": "corp", "subject": format!("{TENANT}/{OID}") });
    let id = text(&setup.hub.post(OTHER_IT, "/users", claimed).await.ok()["id"]);
    setup.hub.post(OTHER_IT, &format!("/users/{id}/disable"), json!({ "reason": "spite" })).await.ok();
    assert_eq!(setup.hub.count("notices").await, 0);

    let claimed =
        json!({ "email": "again@corp.example", "provider": "corp", "subject": format!("{TENANT}/{OID}") });
    setup.hub.post(OTHER_IT, "/users", claimed).await.ok();
    setup.hub.disable(PERSON).await;
    assert_eq!(
        setup.hub.audit("user.disabled").await[0]["details"]["provider_sign_out"],
        "queued",
        "a claim suppressed it"
    );
}

async fn off_boarding_signs_out_at_google_as_a_service_account(db: Db) {
    let (google, folder) = (Receiver::start().await, scratch());
    let pem =
        format!("-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----\n", STANDARD.encode(rsa_pkcs8()));
    let token_uri = format!("{}/token", google.url);
    let key = json!({ "type": "service_account", "client_email": "hub@project.example", "private_key_id": "k1", "private_key": pem, "token_uri": token_uri });
    let file = folder.path().join("key.json");
    std::fs::write(&file, format!("\u{FEFF}{key:#}").replace('\n', "\r\n")).unwrap();
    let settings = format!(
        "sign_out = true\napi_url = '{}'\nservice_account_file = {file:?}\nadmin_email = 'admin@corp.example'",
        google.url
    );
    let setup = Setup::with_settings(db, "gsuite", &settings).await;
    setup.outcome(workspace(json!({ "sub": "10/../7" }))).await;
    google.set(Mood::Refusing(404, 0));
    setup.hub.disable(PERSON).await;

    let calls = google.at_least(2).await;
    assert_eq!(calls[1].path, "/admin/directory/v1/users/10%2F..%2F7/signOut");
    let assertion = &calls[0].form["assertion"];
    let (signed, signature) = assertion.rsplit_once('.').unwrap();
    let public = ring::signature::UnparsedPublicKey::new(
        &ring::signature::RSA_PKCS1_2048_8192_SHA256,
        rsa_key().public().as_ref().to_vec(),
    );
    public.verify(signed.as_bytes(), &from_base64url(signature).unwrap()).unwrap();
    let said = jwt_part(assertion, 1);
    assert_eq!(
        [&said["iss"], &said["sub"], &said["aud"]],
        ["hub@project.example", "admin@corp.example", &token_uri]
    );
    let failed = eventually("the entry", async || setup.hub.audit("notice.failed").await.pop()).await;
    assert!(text(&failed["details"]["cause"]).contains("no such account"));
}

async fn a_provider_that_hangs_delays_no_refresh_sync_or_off_boarding(db: Db) {
    let provider = Receiver::start().await;
    provider.set(Mood::Hanging);
    let settings = format!(
        "[providers.corp]\nkind = 'entra'\nissuer = '{0}'\napi_url = '{0}'\nsign_out = true\nclient_id = 'a'\nclient_secret = 'b'\ntenants = {{ '{TENANT}' = [] }}",
        provider.url
    );
    let hub = TestHub::start_with(db, &settings).await;
    let (phone, tokens) = (Phone::ready(&hub).await, hub.sign_in("portal", OP1, None).await);
    hub.post(
        IT,
        "/users",
        json!({ "email": PERSON, "provider": "corp", "subject": format!("{TENANT}/{OID}") }),
    )
    .await
    .ok();
    hub.disable(PERSON).await;
    provider.at_least(1).await;
    phone.take(json!(1));
    assert_eq!(phone.synced().await, (1, 0));
    hub.refresh("portal", None, &tokens).await.ok();
    assert_eq!(hub.count("notices").await, 1);
}

async fn a_person_moved_to_another_provider_keeps_their_access_and_the_old_identity_loses_it(db: Db) {
    let (hub, mut browser) = (TestHub::start(db).await, Browser::default());
    let before = hub.sign_in_from(&mut browser, "portal", STAFF).await;
    let to = async |who, person, body| {
        hub.post(
            who,
            &format!("/users/{}/provider", hub.user_id(person).await),
            with(json!({ "reason": "joined the directory" }), body),
        )
        .await
    };
    hub.grants(OP2, json!({ "app": "console", "role": "it_admin" })).await.ok();
    for (who, person, body, status, code) in [
        (IT, STAFF, json!({ "provider": "google" }), 409, "conflict"),
        (IT, STAFF, json!({ "provider": "unknown" }), 400, "invalid_request"),
        (IT, STAFF, json!({ "provider": "entra", "email": "OP1.north@example.com" }), 409, "conflict"),
        (IT, STAFF, json!({ "provider": "entra", "subject": "not-two-guids" }), 400, "invalid_request"),
        (IT, IT, json!({ "provider": "google" }), 409, "conflict"),
        (OP2, IT, json!({ "provider": "google" }), 403, "insufficient_permissions"),
        (HEAD_NORTH, STAFF, json!({ "provider": "entra" }), 403, "insufficient_permissions"),
        (OTHER_IT, STAFF, json!({ "provider": "entra" }), 404, "not_found"),
    ] {
        to(who, person, body).await.refused(status, code);
    }
    assert!(hub.is_live("portal", &before).await);

    to(IT, STAFF, json!({ "provider": "entra", "email": "staff@example.com" })).await.ok();
    assert!(!hub.is_live("portal", &before).await);
    assert_eq!(
        browser.walk(&hub.authorize_url("portal", STAFF, json!({}))).await.refusal().0,
        "not_registered"
    );
    let after = claims(&hub.sign_in("portal", "staff@example.com", None).await);
    assert_eq!(
        [&after["sub"], &after["provider"], &after["dataClassCap"]],
        [&claims(&before)["sub"], &json!("entra"), &json!("confidential")]
    );
    let entry = hub.audit("user.provider_changed").await.remove(0);
    assert_eq!(
        [
            &entry["actor_email"],
            &entry["details"]["before"]["provider"],
            &entry["details"]["after"]["provider"]
        ],
        [IT, "google", "entra"]
    );
}

async fn entra_is_made_to_ask_again_only_if_its_sign_in_is_too_old(db: Db) {
    let setup = Setup::new(db, "corp").await;
    let (now, recent) = (setup.hub.world.now().seconds(), json!({ "max_age": "600" }));
    setup.walk(member(json!({ "auth_time": now - 500 })), recent.clone()).await.back_at_app();
    assert_eq!((asked(&setup, "max_age").unwrap(), asked(&setup, "prompt")), ("600".into(), None));
    assert!(setup.walk(member(json!({})), recent.clone()).await.refusal().1.contains("auth_time claim"));
    setup.walk(member(json!({ "auth_time": now - 3600 })), recent).await.refusal();
    assert_eq!(asked(&setup, "prompt").unwrap(), "login");
}

on_both!(
    entra_is_made_to_ask_again_only_if_its_sign_in_is_too_old,
    a_provider_that_requires_mfa_takes_only_amr_as_evidence,
    an_app_that_requires_mfa_sends_a_weaker_sign_in_back_for_it,
    requiring_mfa_strands_no_work_on_a_phone,
    only_listed_workspaces_sign_in,
    max_age_is_met_only_by_the_providers_own_auth_time,
    entra_is_asked_in_the_way_that_it_understands,
    their_errors_become_advice,
    off_boarding_ends_the_entra_sessions_once_graph_takes_it,
    one_organisation_cannot_sign_anothers_member_out_at_the_provider,
    off_boarding_signs_out_at_google_as_a_service_account,
    a_provider_that_hangs_delays_no_refresh_sync_or_off_boarding,
    a_person_moved_to_another_provider_keeps_their_access_and_the_old_identity_loses_it,
);
