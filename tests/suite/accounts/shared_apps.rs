//! One app, used by several organisations.

use super::*;

pub const GUEST: &str = "operator@example.net";

/// The second organisation accepts `field` and `portal`, and has an operator at a plant of its own called `north`.
pub async fn share(hub: &TestHub) -> String {
    let org = org_of(hub, OTHER_IT).await;
    hub.post(OTHER_IT, "/plants", json!({ "id": "north", "name": "Their north" })).await.ok();
    for (app, role, plant) in [("field", "operator", Some("north")), ("portal", "member", None)] {
        hub.post(IT, "/offers", json!({ "app": app, "org": org })).await.ok();
        hub.post(OTHER_IT, &format!("/offers/{app}/{org}/accept"), Value::Null).await.ok();
        hub.post(OTHER_IT, "/grants", json!({ "email": GUEST, "app": app, "role": role, "plant": plant }))
            .await
            .ok();
    }
    org
}

pub async fn guests_phone(hub: &TestHub) -> Phone {
    let (phone, link) =
        (Phone::new(&hub.world), json!({ "app": "field", "plant": "north", "label": "Their phone" }));
    phone.enroll(&text(&hub.post(OTHER_IT, "/enrollments", link).await.ok()["link"])).await.unwrap();
    phone.login(GUEST).await.unwrap();
    phone
}

async fn an_offer_gives_nothing_until_it_is_accepted_and_tells_nobody_who_exists(db: Db) {
    let hub = TestHub::start(db).await;
    let org = org_of(&hub, OTHER_IT).await;
    let offer = async |org: &str| {
        hub.post(IT, "/offers", json!({ "app": "portal", "org": org }))
            .await
            .ok()
            .to_string()
            .replace(org, "")
    };
    assert_eq!(offer(&org).await, offer(NOBODY).await);
    hub.post(IT, &format!("/offers/portal/{org}/accept"), Value::Null).await.refused(409, "conflict");
    hub.post(OTHER_IT, "/grants", json!({ "email": GUEST, "app": "portal", "role": "member" }))
        .await
        .refused(400, "invalid_request");
    assert_eq!(column(&hub.list(OTHER_IT, "/offers").await, "/owner_name"), ["Example Energy"]);
    hub.post(OTHER_IT, &format!("/offers/portal/{org}/accept"), Value::Null).await.ok();
    hub.post(OTHER_IT, "/offers", json!({ "app": "portal", "org": NOBODY })).await.refused(404, "not_found");
    hub.post(OTHER_IT, "/apps/portal/secret", Value::Null).await.refused(404, "not_found");
}

async fn a_token_is_for_the_one_organisation_that_was_chosen(db: Db) {
    let hub = TestHub::start(db).await;
    let (own, other) = (org_of(&hub, IT).await, share(&hub).await);
    let mut browser = Browser::default();
    hub.post(OTHER_IT, "/users", json!({ "email": OP1 })).await.ok();
    let first = claims(&hub.sign_in_from(&mut browser, "portal", OP1).await);
    assert_eq!(first["org"], own, "a membership with no role is no choice");

    hub.post(OTHER_IT, "/grants", json!({ "email": OP1, "app": "portal", "role": "member" })).await.ok();
    let to = |changes| hub.authorize_url("portal", OP1, changes);
    assert_eq!(
        browser.open(&to(json!({ "prompt": "none" }))).await.refusal().0,
        "account_selection_required"
    );
    let choice = browser.open(&to(json!({}))).await;
    assert_eq!(
        browser.clone().fill(&choice, "Example Services", json!({ "org": NOBODY })).await.refusal().0,
        "not_registered"
    );
    let tokens = hub.redeem("portal", browser.press(&choice, "Example Services").await).await;
    assert_eq!(
        (text(&claims(&tokens)["org"]), text(&jwt_part(&text(&tokens["id_token"]), 1)["org"])),
        (other.clone(), other.clone())
    );
    assert_ne!(claims(&tokens)["sub"], first["sub"]);
    for (changes, org) in [(json!({ "org": own }), &own), (json!({ "prompt": "none" }), &other)] {
        assert_eq!(claims(&hub.redeem("portal", browser.open(&to(changes)).await).await)["org"], *org);
    }
    assert_eq!(browser.open(&to(json!({ "org": "choose" }))).await.heading(), "Choose an organisation");
    assert_eq!(browser.open(&to(json!({ "org": "north" }))).await.refusal().0, "invalid_request");
    assert_eq!(browser.provider_visits(), 1);
    assert_eq!(claims(&hub.refresh("portal", None, &tokens).await.ok())["org"], other);
}

async fn each_organisations_phones_get_its_own_people_and_documents(db: Db) {
    let (hub, phone) = field(db).await;
    let org = share(&hub).await;
    let theirs = guests_phone(&hub).await;
    assert!(theirs.login(OP1).await.is_err() && phone.login(GUEST).await.is_err());
    hub.publish("ours", json!({ "body": 1, "plant": "north" })).await;
    hub.publish("same", json!({ "body": 1 })).await;
    for key in ["same", "theirs"] {
        hub.publish(&format!("{key}?org={org}"), json!({ "body": 2 })).await;
    }
    hub.backend(Method::DELETE, &format!("/collections/orders/same?org={org}")).send().await.ok();
    hub.backend(Method::DELETE, &format!("/collections/orders/same?org={NOBODY}"))
        .send()
        .await
        .refused(404, "not_found");
    for phone in [&phone, &theirs] {
        phone.take_readings(1);
        phone.synced().await;
    }
    assert_eq!(
        (phone.order_keys(), theirs.order_keys()),
        (vec!["ours".to_owned(), "same".into()], vec!["theirs".to_owned()])
    );
    assert_eq!(column(&hub.feed().await, "/org"), [org_of(&hub, IT).await, org]);
}

async fn ending_an_offer_signs_the_guests_out_and_loses_no_work(db: Db) {
    let mut hub = TestHub::start(db).await;
    let org = share(&hub).await;
    let phone = guests_phone(&hub).await;
    let (theirs, ours) = (hub.sign_in("portal", GUEST, None).await, hub.sign_in("portal", OP1, None).await);
    hub.back_up().await;
    for app in ["field", "portal"] {
        hub.post(IT, &format!("/offers/{app}/{org}/end"), Value::Null).await.ok();
    }
    assert_eq!(
        column(hub.revocations("portal", "").await.ok()["items"].as_array().unwrap(), "/sid"),
        [text(&claims(&theirs)["sid"])]
    );
    hub.restore().await;
    assert_eq!((hub.is_live("portal", &theirs).await, hub.is_live("portal", &ours).await), (false, true));
    assert_eq!(hub.authorize("portal", GUEST, json!({})).await.refusal().0, "not_registered");

    phone.take_readings(2);
    drop(phone.sync().await);
    assert!(hub.feed().await.is_empty());
    assert_eq!(hub.list(OTHER_IT, "/quarantine").await.len() as u64 + phone.pending(), 2);
}

async fn a_refusal_goes_to_the_log_of_the_organisation_that_can_act_on_it(db: Db) {
    let hub = TestHub::start(db).await;
    share(&hub).await;
    let subject = format!("{NOBODY}/{NOBODY}");
    hub.post(OTHER_IT, "/users", json!({ "email": "new@example.net", "subject": subject })).await.ok();
    assert_eq!(hub.authorize("portal", "new@example.net", json!({})).await.refusal().0, "identity_mismatch");
    assert_eq!(
        (hub.audit("login.denied").await.len(), hub.list(OTHER_IT, "/audit?event=login.denied").await.len()),
        (0, 1)
    );
}

async fn nobody_joins_another_organisation_without_being_asked(db: Db) {
    let hub = TestHub::start(db).await;
    let (own, other) = (org_of(&hub, IT).await, share(&hub).await);
    let mut browser = Browser::default();
    hub.sign_in_from(&mut browser, "portal", OP1).await;
    browser.open(&hub.at("/me/switch")).await;
    hub.post(OTHER_IT, "/grants", json!({ "email": OP1, "app": "portal", "role": "member" })).await.ok();
    let (to, logged) = (|changes| hub.authorize_url("portal", OP1, changes), hub.count("audit").await);

    let silently = browser.open(&to(json!({ "org": other, "prompt": "none" }))).await;
    assert_eq!(silently.refusal().0, "interaction_required");
    let asked = browser.open(&to(json!({ "org": other }))).await;
    assert_eq!(asked.heading(), "Join Example Services?");
    assert_eq!(browser.press(&asked, "Cancel").await.refusal().0, "cancelled");
    let known = format!("users WHERE email = '{OP1}' AND (joined OR subject IS NOT NULL)");
    assert_eq!((hub.count(&known).await, hub.count("audit").await), (1, logged));

    let asked = browser.open(&to(json!({ "org": other }))).await;
    assert_eq!(claims(&hub.redeem("portal", browser.press(&asked, "Join").await).await)["org"], other);
    for (changes, org) in [(json!({ "org": other, "prompt": "none" }), &other), (json!({}), &own)] {
        assert_eq!(claims(&hub.redeem("portal", browser.open(&to(changes)).await).await)["org"], *org);
    }
}

async fn a_service_tokens_rotation_is_in_its_owners_log(db: Db) {
    let hub = TestHub::start(db).await;
    let org = share(&hub).await;
    hub.backend(Method::POST, &format!("/service-token/rotate?org={org}")).send().await.ok();
    let theirs = hub.list(OTHER_IT, "/audit?event=service_token.rotated").await;
    assert_eq!((hub.audit("service_token.rotated").await.len(), theirs.len()), (1, 0));
}

on_both!(
    nobody_joins_another_organisation_without_being_asked,
    a_service_tokens_rotation_is_in_its_owners_log,
    a_refusal_goes_to_the_log_of_the_organisation_that_can_act_on_it,
    an_offer_gives_nothing_until_it_is_accepted_and_tells_nobody_who_exists,
    a_token_is_for_the_one_organisation_that_was_chosen,
    each_organisations_phones_get_its_own_people_and_documents,
    ending_an_offer_signs_the_guests_out_and_loses_no_work,
);
