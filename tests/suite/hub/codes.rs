//! Authorization codes and client authentication.

use base64::Engine;
use fieldpass_tests::raw_device::RawDevice;

use crate::prelude::*;

async fn a_code_works_once_and_reuse_ends_what_it_gave(db: Db) {
    let hub = TestHub::start(db).await;
    let fields = Site::code_fields(&hub.code("portal", OP1, json!({})).await);
    let tokens = hub.token("portal", None, fields.clone()).await.ok();
    let without_verifier = with(fields.clone(), json!({ "code_verifier": "x".repeat(43) }));
    hub.token("portal", None, without_verifier).await.refused(400, "wrong_verifier");
    assert_eq!(hub.validate("portal", &tokens["access_token"]).await["active"], true);

    let again = hub.token("portal", None, fields).await;
    again.refused(400, "code_used");
    assert_eq!(
        (&again.json()["error"], again.header("cache-control")),
        (&json!("invalid_grant"), "no-store")
    );
    assert_eq!(hub.validate("portal", &tokens["access_token"]).await["active"], false);
    assert_eq!(hub.audit("code.reused").await.len(), 1);
}

async fn a_code_repeated_by_an_enrolled_device_gives_one_sign_in_and_ends_nothing(db: Db) {
    let hub = TestHub::start(db).await;
    let key = RawDevice::ready(&hub, OP1).await.key;
    let fields = Site::code_fields(&hub.code("field", OP1, json!({ "dpop_jkt": key.jkt() })).await);
    let tokens = hub.token("field", Some(&key), fields.clone()).await.ok();
    assert_eq!(
        hub.token("field", Some(&key), fields.clone()).await.ok()["refresh_token"],
        tokens["refresh_token"]
    );
    let next = hub.refresh("field", Some(&key), &tokens).await.ok();
    hub.token("field", Some(&key), fields).await.refused(400, "code_used");
    hub.refresh("field", Some(&key), &next).await.ok();

    let late = Site::code_fields(&hub.code("field", OP1, json!({ "dpop_jkt": key.jkt() })).await);
    hub.token("field", Some(&key), late.clone()).await.ok();
    hub.world.pass(2 * MINUTE);
    hub.token("field", Some(&key), late).await.refused(400, "code_used");
}

async fn a_code_sent_in_parallel_is_spent_once(db: Db) {
    let hub = TestHub::start(db).await;
    let fields = Site::code_fields(&hub.code("portal", OP1, json!({})).await);
    let replies =
        futures_util::future::join_all((0..8).map(|_| hub.token("portal", None, fields.clone()))).await;
    assert_eq!(replies.iter().filter(|reply| reply.status == 200).count(), 1);
}

async fn a_code_lasts_two_minutes(db: Db) {
    let hub = TestHub::start(db).await;
    let (first, second) =
        (hub.code("portal", OP1, json!({})).await, hub.code("portal", OP1, json!({})).await);
    hub.world.pass(Duration::from_secs(119));
    hub.token("portal", None, Site::code_fields(&first)).await.ok();
    hub.world.pass(Duration::from_secs(1));
    hub.token("portal", None, Site::code_fields(&second)).await.refused(400, "code_expired");
}

async fn a_code_is_held_to_its_client_redirect_verifier_and_key(db: Db) {
    let hub = TestHub::start(db).await;
    let key = Key::default();
    let fields = Site::code_fields(&hub.code("portal", IT, json!({ "dpop_jkt": key.jkt() })).await);
    let before = hub.census().await;
    hub.token("vault", Some(&key), fields.clone()).await.refused(400, "unknown_code");
    hub.token("portal", None, fields.clone()).await.refused(400, "wrong_key");
    hub.token("portal", Some(&Key::default()), fields.clone()).await.refused(400, "wrong_key");
    for (change, code) in [
        (json!({ "redirect_uri": "http://127.0.0.1:10/callback" }), "wrong_redirect_uri"),
        (json!({ "code_verifier": "y".repeat(50) }), "wrong_verifier"),
        (json!({ "code_verifier": null }), "wrong_verifier"),
        (json!({ "code": "made-up" }), "unknown_code"),
        (json!({ "code": null }), "invalid_request"),
        (json!({ "grant_type": "password" }), "unsupported_grant_type"),
    ] {
        hub.token("portal", Some(&key), with(fields.clone(), change)).await.refused(400, code);
    }
    assert_eq!(hub.census().await, before);
    assert_eq!(hub.token("portal", Some(&key), fields).await.ok()["token_type"], "DPoP");
}

async fn a_confidential_client_proves_its_secret_in_one_place(db: Db) {
    let hub = TestHub::start(db).await;
    let fields = Site::code_fields(&hub.code("portal", OP1, json!({})).await);
    let basic = |secret: &str| {
        format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(format!("portal:{secret}")))
    };
    let secret = text(&hub.client_secret("portal"));
    let bare = || post(hub.at("/oauth/token")).form(&fieldpass_tests::client::pairs(&fields));

    hub.token("portal", None, with(fields.clone(), json!({ "client_secret": "wrong" })))
        .await
        .refused(401, "invalid_client");
    hub.token("console", None, with(fields.clone(), json!({ "client_id": "portal" })))
        .await
        .refused(401, "invalid_client");
    hub.token("console", None, with(fields.clone(), json!({ "client_secret": "x" })))
        .await
        .refused(401, "invalid_client");
    let wrong = bare().header("authorization", basic("wrong")).send().await;
    assert!(wrong.status == 401 && wrong.header("www-authenticate").starts_with("Basic"));
    hub.token_call("portal", fields.clone())
        .header("authorization", basic(&secret))
        .send()
        .await
        .refused(400, "invalid_request");
    // RFC 6749 has the secret form-encoded inside the header.
    let escaped: String = secret.bytes().map(|byte| format!("%{byte:02X}")).collect();
    let tokens = bare().header("authorization", basic(&escaped)).send().await.ok();

    let replaced = hub.post(IT, "/apps/portal/secret", json!({})).await.ok();
    hub.refresh("portal", None, &tokens).await.refused(401, "invalid_client");
    let refresh = json!({ "grant_type": "refresh_token", "refresh_token": tokens["refresh_token"], "client_secret": replaced["client_secret"] });
    hub.token("portal", None, refresh).await.ok();
}

on_both!(
    a_code_works_once_and_reuse_ends_what_it_gave,
    a_code_repeated_by_an_enrolled_device_gives_one_sign_in_and_ends_nothing,
    a_code_sent_in_parallel_is_spent_once,
    a_code_lasts_two_minutes,
    a_code_is_held_to_its_client_redirect_verifier_and_key,
    a_confidential_client_proves_its_secret_in_one_place,
);
