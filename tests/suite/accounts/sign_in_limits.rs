//! The limit on browsers, the console's networks, and the settings themselves.

use super::*;

async fn one_browser_too_many_ends_the_least_recently_used_and_never_a_phone(db: Db) {
    let (hub, phone) = field(db).await;
    secure(&hub, IT, json!({ "max_sign_ins": 2 })).await.ok();
    let [mut first, mut second, mut third] = [(); 3].map(|()| Browser::default());
    let oldest = hub.sign_in_from(&mut first, "portal", OP1).await;
    let idle = hub.sign_in_from(&mut second, "portal", OP1).await;
    hub.sign_in_from(&mut second, "portal", OP1).await;
    let oldest = hub.refresh("portal", None, &oldest).await.ok();
    let newest = hub.sign_in_from(&mut third, "portal", OP1).await;
    assert_eq!(
        [
            hub.is_live("portal", &oldest).await,
            hub.is_live("portal", &idle).await,
            hub.is_live("portal", &newest).await
        ],
        [true, false, true]
    );
    assert_eq!(
        second.open(&hub.authorize_url("portal", OP1, json!({ "prompt": "none" }))).await.refusal().0,
        "login_required"
    );
    hub.sign_in_from(&mut second, "portal", OP1).await;
    assert_eq!((second.provider_visits(), hub.is_live("portal", &oldest).await), (2, false));
    phone.take_readings(1);
    assert_eq!(phone.synced().await, (1, 0));
    phone.is(State::Active);
}

async fn the_console_and_admins_tokens_work_only_from_its_networks(db: Db) {
    let hub = TestHub::start_with(db, BEHIND_A_PROXY).await;
    assert!(
        secure(&hub, IT, json!({ "console_networks": ["203.0.113.0/24"] }))
            .await
            .refused(400, "invalid_request")
            .contains("127.0.0.1")
    );
    secure(&hub, IT, json!({ "console_networks": ["127.0.0.1", "2001:db8::/32"] })).await.ok();
    let mut browser = Browser { address: Some("2001:db8::7"), ..Browser::default() };
    assert_eq!(browser.open_as(IT, &hub.at("/console")).await.page().status, 200);
    browser.address = Some("198.51.100.7");
    assert!(browser.open(&hub.at("/console")).await.refusal().1.contains("this network"));
    assert_eq!(browser.open(&hub.authorize_url("console", IT, json!({}))).await.refusal().0, "wrong_network");
    hub.sign_in_from(&mut browser, "portal", IT).await;

    let from_afar = async |path: &str, token: &str| {
        get(hub.at(path)).bearer(token).header("x-forwarded-for", "198.51.100.7").send().await.status
    };
    let token = console_token(&hub, IT).await;
    for path in ["users", "requests", "audit/feed", "me"] {
        assert_eq!(from_afar(&format!("/api/v1/admin/{path}"), &token).await, 403, "{path}");
    }
    assert_eq!(from_afar("/scim/v2/Users", &hub.scim_token()).await, 200);
    assert_eq!(from_afar("/api/v1/admin/users", &console_token(&hub, OTHER_IT).await).await, 200);
}

async fn a_person_is_told_once_of_a_reused_token(db: Db) {
    let hub = TestHub::start(db).await;
    let first = hub.sign_in("portal", OP1, None).await;
    hub.refresh("portal", None, &hub.refresh("portal", None, &first).await.ok()).await.ok();
    for _ in 0..2 {
        assert_eq!(hub.refresh("portal", None, &first).await.status, 400);
    }
    email(&hub, OP1, "sign-in to Portal was ended", 1).await;
    assert_eq!(hub.count("messages").await, 1);
}

async fn only_an_owner_changes_the_settings_and_a_bad_one_is_named(db: Db) {
    let hub = staffed(db).await;
    secure(&hub, IT_ADMIN, json!({ "factors": true })).await.refused(403, "insufficient_permissions");
    for (change, fault) in [
        (json!({ "factor_for_everyone": true }), "Turn second factors on"),
        (json!({ "require_phone": true }), "[sms]"),
        (json!({ "max_sign_ins": 0 }), "from 1 to 100"),
        (json!({ "enrolment_days": 4_000_000_000_u32 }), "0 to 90 days"),
        (json!({ "passwords": { "min_length": 7 } }), "from 8 to 64"),
        (json!({ "trusted_networks": ["10.0.0.0/33"] }), "10.0.0.0/33"),
        (json!({ "setp_up": true }), "setp_up"),
    ] {
        let said = secure(&hub, IT, change).await.refused(400, "invalid_request");
        assert!(said.contains(fault), "{said}");
    }
    secure(&hub, IT, json!({ "factors": true })).await.ok();
    assert_eq!(column(&hub.audit("security.changed").await, "/details/after/factors"), ["true"]);
    assert_eq!(hub.get(OTHER_IT, "/security").await.ok()["factors"], false);
}

on_both!(
    one_browser_too_many_ends_the_least_recently_used_and_never_a_phone,
    the_console_and_admins_tokens_work_only_from_its_networks,
    a_person_is_told_once_of_a_reused_token,
    only_an_owner_changes_the_settings_and_a_bad_one_is_named,
);
