//! Which account an identity opens.

use fieldpass_tests::provider::TENANT;

use super::providers::{OID, PERSON, Setup, member};
use crate::prelude::*;

const OTHER_OID: &str = "bbbbbbbb-0000-4000-8000-000000000002";

async fn entra_proves_an_address_only_for_a_member_in_a_configured_domain(db: Db) {
    let setup = Setup::new(db, "corp").await;
    let outsider = "someone@elsewhere.example";
    setup.register(outsider).await;
    for change in [
        json!({ "preferred_username": "x@unlisted.example", "email": PERSON }),
        json!({ "preferred_username": "x@unlisted.example", "email": PERSON, "xms_edov": false }),
        json!({ "preferred_username": outsider, "email": outsider, "xms_edov": true }),
        json!({ "acct": 1 }),
        json!({ "idp": "https://sts.example/cccccccc-0000-4000-8000-000000000009/" }),
        json!({ "upn": "person_home.example#EXT#@corp.example" }),
    ] {
        assert_eq!(setup.outcome(member(change.clone())).await, "identity_unconfirmed", "{change}");
    }
    let vouched = json!({ "preferred_username": "x@unlisted.example", "email": "Person@CORP.example", "xms_edov": "1", "acct": 0 });
    assert_eq!(setup.outcome(member(vouched)).await, setup.hub.user_id(PERSON).await);
}

async fn once_bound_the_subject_decides(db: Db) {
    let setup = Setup::new(db, "corp").await;
    let (first, colleague) = (setup.outcome(member(json!({}))).await, "colleague@corp.example");
    setup.register(colleague).await;
    assert_eq!(setup.outcome(member(json!({ "preferred_username": colleague }))).await, first);
    assert_eq!(setup.outcome(member(json!({ "oid": OTHER_OID }))).await, "identity_mismatch");
    let bound = setup.hub.list(IT, &format!("/audit?event=identity.bound&user_id={first}")).await;
    assert_eq!(column(&bound, "/details/subject"), [format!("{TENANT}/{OID}")]);
}

async fn first_sign_ins_at_once_all_open_the_one_membership(db: Db) {
    let hub = TestHub::start(db).await;
    for round in 0..12 {
        let email = format!("new{round}@example.com");
        let id = text(&hub.post(IT, "/users", json!({ "email": email })).await.ok()["id"]);
        hub.grants(&email, json!({ "app": "portal", "role": "member" })).await.ok();
        let at_once = (0..8).map(|_| hub.sign_in("portal", &email, None));
        for tokens in futures_util::future::join_all(at_once).await {
            assert_eq!(jwt_part(&text(&tokens["access_token"]), 1)["sub"], id);
        }
    }
}

async fn a_reissued_address_is_a_new_person(db: Db) {
    let setup = Setup::new(db, "corp").await;
    let leaver = setup.outcome(member(json!({}))).await;
    setup.hub.disable(PERSON).await;
    let newcomer = setup.register(PERSON).await;
    assert_ne!(newcomer, leaver);
    assert_eq!(setup.outcome(member(json!({}))).await, "account_disabled");
    assert_eq!(setup.outcome(member(json!({ "oid": OTHER_OID }))).await, newcomer);
}

async fn someone_who_comes_back_gets_in_once_it_has_confirmed_them(db: Db) {
    let setup = Setup::new(db, "corp").await;
    let before = setup.outcome(member(json!({}))).await;
    setup.hub.disable(PERSON).await;
    let after = setup.register(PERSON).await;
    let subject = json!({ "subject": format!("{TENANT}/{OID}") });
    setup.hub.post(IT, &format!("/users/{after}/identity"), subject).await.ok();
    assert_eq!(setup.outcome(member(json!({}))).await, after);
    assert_eq!(column(&setup.hub.list(IT, "/audit?event=identity.released").await, "/user_id"), [before]);
}

async fn another_organisation_cannot_keep_an_admin_out_of_the_console(db: Db) {
    let (hub, email) = (TestHub::start(db).await, "new@example.com");
    let register = async |it: &str| {
        let id = text(&hub.post(it, "/users", json!({ "email": email })).await.ok()["id"]);
        hub.post(it, &format!("/users/{id}/grants"), json!({ "app": "console", "role": "auditor" }))
            .await
            .ok();
        id
    };
    let signed_in =
        async || text(&jwt_part(&text(&hub.sign_in("console", email, None).await["access_token"]), 1)["sub"]);
    let theirs = register(OTHER_IT).await;
    assert_eq!(signed_in().await, theirs);
    let ours = register(IT).await;
    hub.post(OTHER_IT, &format!("/users/{theirs}/disable"), json!({ "reason": "not ours" })).await.ok();
    assert_eq!(signed_in().await, ours);
}

async fn a_guest_gets_in_once_it_has_confirmed_them(db: Db) {
    let setup = Setup::new(db, "corp").await;
    let (id, subject) = (setup.hub.user_id(PERSON).await, format!("{TENANT}/{OID}"));
    let (_, sentence) = setup.walk(member(json!({ "acct": 1 })), json!({})).await.refusal();
    assert!(sentence.ends_with(&subject));

    let confirm = async |id: &str, subject: &str| {
        setup.hub.post(IT, &format!("/users/{id}/identity"), json!({ "subject": subject })).await
    };
    assert!(confirm(&id, OID).await.refused(400, "invalid_request").contains("slash"));
    confirm(&id, &subject.to_uppercase()).await.ok();
    assert_eq!(setup.outcome(member(json!({ "acct": 1 }))).await, id);
    confirm(&id, &format!("{TENANT}/{OTHER_OID}")).await.refused(409, "conflict");
    confirm(&setup.register("second@corp.example").await, &subject).await.refused(409, "conflict");
}

async fn google_proves_only_its_own_and_workspace_addresses(db: Db) {
    let setup = Setup::new(db, "gsuite").await;
    assert_eq!(
        setup.outcome(json!({ "email": PERSON, "email_verified": true })).await,
        "identity_unconfirmed"
    );
    assert_eq!(
        setup.outcome(json!({ "email": PERSON, "email_verified": false, "hd": "corp.example" })).await,
        "identity_unconfirmed"
    );
    let bare_issuer = format!("{}/gsuite", setup.mock.url.trim_start_matches("http://"));
    let workspace =
        json!({ "email": PERSON, "email_verified": true, "hd": "corp.example", "iss": bare_issuer });
    assert_eq!(setup.outcome(workspace).await, setup.hub.user_id(PERSON).await);

    let id = setup.register("no-such-person@gmail.com").await;
    assert_eq!(
        setup
            .outcome(json!({ "sub": "2", "email": "no-such-person@gmail.com", "email_verified": true }))
            .await,
        id
    );
}

async fn another_provider_proves_verified_addresses_in_its_domains(db: Db) {
    let setup = Setup::new(db, "other").await;
    setup.register("kim@corp.example").await;
    setup.register("a@elsewhere.example").await;
    assert_eq!(setup.outcome(json!({ "email": PERSON })).await, "identity_unconfirmed");
    assert_eq!(
        setup.outcome(json!({ "email": "a@elsewhere.example", "email_verified": true })).await,
        "identity_unconfirmed"
    );
    // The Kelvin sign, which Unicode lower-cases to k.
    assert_eq!(
        setup.outcome(json!({ "email": "\u{212A}im@corp.example", "email_verified": true })).await,
        "not_registered"
    );
    assert_eq!(
        setup.outcome(json!({ "email": PERSON, "email_verified": "true" })).await,
        setup.hub.user_id(PERSON).await
    );
}

on_both!(
    entra_proves_an_address_only_for_a_member_in_a_configured_domain,
    once_bound_the_subject_decides,
    first_sign_ins_at_once_all_open_the_one_membership,
    a_reissued_address_is_a_new_person,
    someone_who_comes_back_gets_in_once_it_has_confirmed_them,
    another_organisation_cannot_keep_an_admin_out_of_the_console,
    a_guest_gets_in_once_it_has_confirmed_them,
    google_proves_only_its_own_and_workspace_addresses,
    another_provider_proves_verified_addresses_in_its_domains,
);
