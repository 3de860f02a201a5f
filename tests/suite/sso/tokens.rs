//! What apps ask the hub about tokens and people, and tokens that are for no person.

use fieldpass_protocol::encoding::base64url;
use fieldpass_tests::http::Reply;

use super::verified;
use crate::prelude::*;

async fn own_token(hub: &Site, app: &str, changes: Value) -> Reply {
    hub.token(app, None, with(json!({ "grant_type": "client_credentials" }), changes)).await
}

async fn userinfo_tells_what_the_scopes_allow(db: Db) {
    let hub = TestHub::start(db).await;
    let ask = async |method, scope: &str| {
        let tokens =
            hub.redeem("portal", hub.authorize("portal", OP1, json!({ "scope": scope })).await).await;
        call(method, hub.at("/oauth/userinfo")).bearer(&text(&tokens["access_token"])).send().await
    };
    let sub = hub.user_id(OP1).await;
    assert_eq!(ask(Method::GET, "openid").await.ok(), json!({ "sub": sub }));
    assert_eq!(
        ask(Method::POST, "openid email profile").await.ok(),
        json!({ "sub": sub, "email": OP1, "email_verified": true, "name": "Operator 1, North", "preferred_username": OP1 })
    );
    let refused = ask(Method::GET, "email").await;
    assert!(refused.status == 403 && refused.header("www-authenticate").contains("insufficient_scope"));
}

async fn a_token_of_the_wrong_kind_algorithm_issuer_or_audience_is_refused(db: Db) {
    let hub = TestHub::start(db).await;
    let (tokens, key) = (hub.sign_in("portal", IT, None).await, Key::default());
    let token = text(&tokens["access_token"]);
    let (header, body) = (jwt_part(&token, 0), claims(&tokens));
    let own = super::leaked_key(&hub).await;
    let unsigned = |alg: &str| {
        format!(
            "{}.{}",
            base64url(with(header.clone(), json!({ "alg": alg })).to_string()),
            base64url(body.to_string())
        )
    };
    let public_as_secret = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, &own.0.public().to_point());
    let userinfo = async |token: &str| get(hub.at("/oauth/userinfo")).bearer(token).send().await;
    userinfo(&own.jws(&header, &body)).await.ok();
    for wrong in [
        text(&tokens["id_token"]),
        text(&tokens["refresh_token"]),
        format!("{}.", unsigned("none")),
        format!(
            "{}.{}",
            unsigned("HS256"),
            base64url(ring::hmac::sign(&public_as_secret, unsigned("HS256").as_bytes()))
        ),
        own.jws(&with(header.clone(), json!({ "alg": "RS256" })), &body),
        own.jws(&with(header.clone(), json!({ "typ": "logout+jwt" })), &body),
        own.jws(&header, &with(body.clone(), json!({ "iss": "https://elsewhere.example" }))),
        key.jws(&header, &body),
        key.jws(&with(header.clone(), json!({ "kid": key.jkt(), "jwk": key.0.public() })), &body),
    ] {
        let refused = userinfo(&wrong).await;
        refused.refused(401, "invalid_token");
        assert!(refused.header("www-authenticate").contains(r#"Bearer error="invalid_token""#));
        assert_eq!(hub.validate("portal", &json!(wrong)).await, json!({ "active": false }));
    }
    get(hub.at("/api/v1/admin/users")).bearer(&token).send().await.refused(401, "invalid_token");
    assert_eq!(hub.validate("field", &tokens["access_token"]).await, json!({ "active": false }));
    let bound = hub.sign_in("portal", IT, Some(&key)).await;
    assert!(
        userinfo(&text(&bound["access_token"]))
            .await
            .refused(401, "invalid_token")
            .contains("bound to a key")
    );
}

async fn introspection_answers_only_an_app_that_proves_itself_about_its_own_tokens(db: Db) {
    let hub = TestHub::start(db).await;
    let tokens = hub.sign_in("portal", IT, None).await;
    let (access, refresh) = (&tokens["access_token"], &tokens["refresh_token"]);
    let ask = async |app, token| hub.about_token("introspect", app, token).await;
    assert_eq!(
        ask("portal", access).await.ok(),
        with(claims(&tokens), json!({ "active": true, "token_type": "Bearer" }))
    );
    let about_refresh = ask("portal", refresh).await.ok();
    assert_eq!((&about_refresh["token_type"], about_refresh.get("aud")), (&json!("refresh_token"), None));
    let (inactive, junk) = (json!({ "active": false }), json!("junk"));
    for (app, token) in [("vault", access), ("vault", refresh), ("portal", &junk)] {
        assert_eq!(ask(app, token).await.ok(), inactive);
    }
    ask("field", access).await.refused(401, "invalid_client");
    let by_bearer = async |bearer: &str| {
        post(hub.at("/oauth/introspect")).bearer(bearer).form(&[("token", text(access))]).send().await
    };
    by_bearer(&text(access)).await.refused(401, "invalid_client");
    assert_eq!(by_bearer(&hub.service_token("portal")).await.ok()["active"], true);

    hub.refresh("portal", None, &tokens).await.ok();
    hub.world.pass(15 * MINUTE);
    assert_eq!(
        [ask("portal", access).await.ok(), ask("portal", refresh).await.ok()],
        [inactive.clone(), inactive]
    );
}

async fn revoking_either_token_ends_that_sign_in_and_no_other(db: Db) {
    let hub = TestHub::start(db).await;
    let other = hub.sign_in("portal", IT, None).await;
    for name in ["access_token", "refresh_token"] {
        let tokens = hub.sign_in("portal", IT, None).await;
        hub.about_token("revoke", "vault", &tokens[name]).await.refused(400, "wrong_client");
        assert!(hub.is_live("portal", &tokens).await);
        for token in [&tokens[name], &tokens[name], &json!("junk")] {
            assert_eq!(hub.about_token("revoke", "portal", token).await.status, 200);
        }
        assert!(!hub.is_live("portal", &tokens).await);
        hub.refresh("portal", None, &tokens).await.refused(400, "sign_in_ended");
    }
    let fields = [("client_id", "portal".into()), ("token", text(&other["access_token"]))];
    post(hub.at("/oauth/revoke")).form(&fields).send().await.refused(401, "invalid_client");
    hub.about_token("revoke", "portal", &json!(hub.service_token("portal")))
        .await
        .refused(400, "unsupported_token_type");
    assert!(hub.is_live("portal", &other).await);
}

async fn a_confidential_app_gets_a_token_for_itself_that_is_no_persons(db: Db) {
    let hub = TestHub::start(db).await;
    hub.set_app("portal", json!({ "client_permissions": ["reports:read", "metrics:read"] })).await.ok();
    let tokens = own_token(&hub, "portal", json!({ "scope": "metrics:read users:write openid" })).await.ok();
    let own = verified(&hub, &text(&tokens["access_token"])).await;
    assert_eq!([&own["sub"], &own["client_id"], &tokens["scope"]], ["portal", "portal", "metrics:read"]);
    assert_eq!(
        (&own["permissions"], tokens.get("refresh_token"), tokens.get("id_token")),
        (&json!(["metrics:read"]), None, None)
    );
    get(hub.at("/oauth/userinfo"))
        .bearer(&text(&tokens["access_token"]))
        .send()
        .await
        .refused(401, "invalid_token");
    own_token(&hub, "console", json!({})).await.refused(400, "unauthorized_client");
    own_token(&hub, "portal", json!({ "client_secret": "wrong" })).await.refused(401, "invalid_client");

    let second = own_token(&hub, "portal", json!({})).await.ok();
    assert_eq!(hub.about_token("revoke", "portal", &tokens["access_token"]).await.status, 200);
    assert!(!hub.is_live("portal", &tokens).await && hub.is_live("portal", &second).await);
    hub.post(IT, "/apps/portal/secret", json!({})).await.ok();
    let feed = hub.revocations("portal", "").await.ok();
    assert_eq!(
        column(feed["items"].as_array().unwrap(), "/sid"),
        [text(&own["sid"]), text(&claims(&second)["sid"])]
    );
    hub.set_app("vault", json!({ "active": false })).await.ok();
    own_token(&hub, "vault", json!({})).await.refused(400, "unauthorized_client");
}

async fn an_app_that_needs_rs256_gets_it_and_the_rest_do_not(db: Db) {
    let hub = TestHub::start(db).await;
    let node = hub.another_node().await;
    hub.set_app("vault", json!({ "signing_alg": "HS256" })).await.refused(400, "invalid_request");
    hub.set_app("vault", json!({ "signing_alg": "RS256" })).await.ok();
    assert_eq!(column(&node.key_set().await, "/alg"), ["ES256", "RS256"]);
    for (app, alg) in [("vault", "RS256"), ("portal", "ES256")] {
        let tokens = hub.sign_in(app, IT, None).await;
        for token in [text(&tokens["access_token"]), text(&tokens["id_token"])] {
            assert_eq!([&jwt_part(&token, 0)["alg"], &verified(&hub, &token).await["aud"]], [alg, app]);
        }
        assert!(node.is_live(app, &tokens).await);
    }
}

async fn an_api_token_never_outlives_or_outranks_its_owner(db: Db) {
    let mut hub = TestHub::start(db).await;
    for (app, role) in [("console", "it_admin"), ("portal", "admin")] {
        hub.grants(OP1, json!({ "app": app, "role": role })).await.ok();
    }
    let in_days = |days| hub.world.now() + days * DAY;
    let usual = json!({ "name": "Reports", "app": "portal", "abilities": ["reports:read", "metrics:read"], "expires_at": in_days(30) });
    for (changes, status, code) in [
        (json!({ "expires_at": in_days(366) }), 400, "invalid_request"),
        (json!({ "abilities": [] }), 400, "invalid_request"),
        (json!({ "abilities": ["records:read"] }), 403, "insufficient_permissions"),
    ] {
        hub.post(OP1, "/api-tokens", with(usual.clone(), changes)).await.refused(status, code);
    }
    hub.post(OTHER_IT, "/api-tokens", usual.clone()).await.refused(400, "invalid_request");
    hub.post(HEAD_NORTH, "/api-tokens", usual.clone()).await.refused(403, "insufficient_permissions");
    let [owned, revoked, expiring] = [
        hub.post(OP1, "/api-tokens", usual.clone()).await.ok(),
        hub.post(IT, "/api-tokens", usual.clone()).await.ok(),
        hub.post(IT, "/api-tokens", usual).await.ok(),
    ];
    assert!(
        text(&owned["token"]).starts_with("chub_api_") && !folder_holds(&hub.data, &text(&owned["token"]))
    );
    assert_eq!(
        hub.validate("portal", &owned["token"]).await["permissions"],
        json!(["metrics:read", "reports:read"])
    );
    assert_eq!(hub.validate("field", &owned["token"]).await["active"], false);
    hub.grants(OP1, json!({ "action": "replace", "app": "portal", "role": "member" })).await.ok();
    assert_eq!(hub.validate("portal", &owned["token"]).await["permissions"], json!(["reports:read"]));

    hub.back_up().await;
    hub.disable(OP1).await;
    let path = format!("/api-tokens/{}/revoke", text(&revoked["id"]));
    hub.post(OTHER_IT, &path, json!({ "reason": "not theirs" })).await.refused(404, "not_found");
    hub.post(IT, &path, json!({ "reason": "leaked" })).await.ok();
    hub.restore().await;
    for (token, is_active) in [(&owned, false), (&revoked, false), (&expiring, true)] {
        assert_eq!(hub.validate("portal", &token["token"]).await["active"], is_active);
    }
    hub.world.pass(30 * DAY);
    assert_eq!(hub.validate("portal", &expiring["token"]).await["active"], false);
    let listed = hub.list(IT, "/api-tokens?app=portal").await;
    assert_eq!(
        (column(&listed, "/status")[1..].join(" "), listed[0].get("token")),
        ("revoked expired".into(), None)
    );
}

async fn a_token_says_where_a_person_has_less_than_all_their_roles(db: Db) {
    let hub = TestHub::start(db).await;
    for (role, plant) in [("admin", "north"), ("member", "south")] {
        hub.approved_grant(OP1, json!({ "app": "vault", "role": role, "plant": plant })).await;
    }
    let at_plant = async || claims(&hub.sign_in("vault", OP1, None).await)["atPlant"].clone();
    assert_eq!(at_plant().await["south"], json!({ "roles": ["member"], "permissions": ["records:read"] }));
    hub.approved_grant(OP1, json!({ "app": "vault", "role": "member" })).await;
    assert_eq!(at_plant().await.as_object().unwrap().keys().collect::<Vec<_>>(), ["south"]);
}

async fn a_refresh_can_narrow_one_token_and_not_the_next(db: Db) {
    let hub = TestHub::start(db).await;
    let tokens = hub.sign_in("portal", OP1, None).await;
    let asked =
        json!({ "grant_type": "refresh_token", "refresh_token": tokens["refresh_token"], "scope": "openid" });
    let narrow = hub.token("portal", None, asked).await.ok();
    assert_eq!(
        get(hub.at("/oauth/userinfo")).bearer(&text(&narrow["access_token"])).send().await.ok().get("email"),
        None
    );
    assert_eq!(hub.refresh("portal", None, &narrow).await.ok()["scope"], tokens["scope"]);
}

on_both!(
    a_token_says_where_a_person_has_less_than_all_their_roles,
    a_refresh_can_narrow_one_token_and_not_the_next,
    userinfo_tells_what_the_scopes_allow,
    a_token_of_the_wrong_kind_algorithm_issuer_or_audience_is_refused,
    introspection_answers_only_an_app_that_proves_itself_about_its_own_tokens,
    revoking_either_token_ends_that_sign_in_and_no_other,
    a_confidential_app_gets_a_token_for_itself_that_is_no_persons,
    an_app_that_needs_rs256_gets_it_and_the_rest_do_not,
    an_api_token_never_outlives_or_outranks_its_owner,
);
