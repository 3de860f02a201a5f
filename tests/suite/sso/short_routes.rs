//! The routes for apps with no OpenID library, and for apps that run in a browser.

use crate::prelude::*;

async fn login_gives_a_code_that_only_the_app_can_use(db: Db) {
    let hub = TestHub::start(db).await;
    for route in ["/login", "/api/v1/login", "/api/v1/auth/entra/redirect"] {
        let url = hub.at(&format!("{route}?app=portal&redirect={REDIRECT}&state=mine&login_hint={OP1}"));
        let back = Browser::default().walk(&url).await.back_at_app();
        assert_eq!(back.query_pairs().map(|(name, _)| name).collect::<Vec<_>>(), ["code", "state", "iss"]);
        let fields =
            with(Site::code_fields(&parameter(&back, "code").unwrap()), json!({ "code_verifier": null }));
        hub.token("portal", None, with(fields.clone(), json!({ "client_secret": "" })))
            .await
            .refused(401, "invalid_client");
        let tokens = hub.token("portal", None, fields.clone()).await.ok();
        assert!(claims(&tokens)["email"] == OP1 && tokens["refresh_token"].is_string());
        hub.token("portal", None, fields).await.refused(400, "code_used");
    }
}

async fn login_sends_nobody_to_an_unregistered_address(db: Db) {
    let (hub, mut browser) = (TestHub::start(db).await, Browser::default());
    hub.sign_in_from(&mut browser, "portal", IT).await;
    for (query, code) in [
        ("app=portal&redirect=https://elsewhere.example/callback", "invalid_redirect_uri"),
        ("app=portal&redirect=//elsewhere.example/callback", "invalid_redirect_uri"),
        ("app=portal", "invalid_redirect_uri"),
        ("app=unknown&redirect=http://127.0.0.1:9/callback", "invalid_client"),
    ] {
        let url = hub.at(&format!("/login?{query}"));
        let reply = browser.send(&url.parse().unwrap(), get(&url)).await;
        assert!(
            reply.status == 400 && reply.text().contains(code) && reply.header("location").is_empty(),
            "{query}"
        );
    }
    let public_client = browser.open(&hub.at(&format!("/login?app=console&redirect={REDIRECT}"))).await;
    assert!(public_client.refusal().1.contains("PKCE"));
}

async fn a_role_change_shows_in_entitlements_and_the_next_refresh(db: Db) {
    let hub = TestHub::start(db).await;
    let tokens = hub.sign_in("portal", OP1, None).await;
    let ask = async |query| {
        get(hub.at(&format!("/api/v1/me/entitlements{query}")))
            .bearer(&text(&tokens["access_token"]))
            .send()
            .await
    };
    assert_eq!(ask("?app=portal").await.ok()["permissions"], json!(["plants:read", "reports:read"]));
    ask("?app=vault").await.refused(403, "insufficient_permissions");
    hub.grants(OP1, json!({ "action": "replace", "app": "portal", "role": "admin" })).await.ok();
    assert_eq!(ask("").await.ok()["role"], "admin");

    let refresh = async |app, tokens: &Value| {
        let call = post(hub.at("/api/v1/tokens/refresh")).bearer(&hub.service_token(app));
        call.json(&json!({ "refresh_token": tokens["refresh_token"] })).send().await
    };
    let unproven = post(hub.at("/api/v1/tokens/refresh"))
        .json(&json!({ "refresh_token": tokens["refresh_token"], "client_id": "portal" }));
    unproven.send().await.refused(401, "invalid_client");
    let next = refresh("portal", &tokens).await.ok();
    assert!(claims(&next)["role"] == "admin" && next["refresh_token"] != tokens["refresh_token"]);
    hub.disable(OP1).await;
    let refused = refresh("portal", &next).await;
    refused.refused(400, "account_disabled");
    assert_eq!(refused.header("content-type"), "application/problem+json");
    ask("").await.refused(401, "invalid_token");
}

async fn people_are_listed_by_app_and_keys_are_under_the_api_too(db: Db) {
    let hub = TestHub::start(db).await;
    hub.approved_grant(
        OP1,
        json!({ "app": "vault", "role": "member", "expires_at": hub.world.now() + HOUR }),
    )
    .await;
    assert_eq!(hub.list(IT, "/users?app=vault&active=true&provider=entra").await.len(), 2);
    hub.world.pass(HOUR);
    assert_eq!(column(&hub.list(IT, "/users?app=vault").await, "/email"), [IT]);
    assert_eq!(
        get(hub.at("/api/v1/.well-known/jwks.json")).send().await.ok()["keys"],
        json!(hub.key_set().await)
    );
}

async fn only_an_active_apps_pages_may_call_across_origins(db: Db) {
    let hub = TestHub::start(db).await;
    let page = "https://spa.example.com";
    hub.set_app("spa", json!({ "redirects": [format!("{page}/back")], "loopback_redirects": false }))
        .await
        .ok();
    let preflight = async |path: &str, origin: &str| {
        call(Method::OPTIONS, hub.at(path))
            .header("origin", origin)
            .header("access-control-request-method", "POST")
            .send()
            .await
    };
    for path in
        ["/oauth/token", "/oauth/revoke", "/oauth/userinfo", "/api/v1/me/entitlements", "/api/v1/logout"]
    {
        let allowed = preflight(path, page).await;
        assert_eq!((allowed.status, allowed.header("access-control-allow-origin")), (204, page));
        assert!(
            allowed.header("access-control-allow-headers").contains("DPoP")
                && allowed.header("access-control-allow-credentials").is_empty()
        );
    }
    let refusal = post(hub.at("/oauth/token")).header("origin", page).send().await;
    assert_eq!([refusal.header("access-control-allow-origin"), refusal.header("vary")], [page, "Origin"]);
    assert!(refusal.header("access-control-expose-headers").starts_with("DPoP-Nonce, WWW-Authenticate"));
    for (path, origin, allowed) in [
        ("/.well-known/jwks.json", "https://anywhere.example", "*"),
        ("/oauth/token", "http://127.0.0.1:3000", "http://127.0.0.1:3000"),
        ("/oauth/token", "https://spa.example.com.elsewhere.example", ""),
        ("/oauth/token", "null", ""),
        ("/oauth/token", "loopback", ""),
        ("/oauth/authorize", page, ""),
        ("/oauth/introspect", page, ""),
        ("/me", page, ""),
    ] {
        assert_eq!(
            preflight(path, origin).await.header("access-control-allow-origin"),
            allowed,
            "{path} {origin}"
        );
    }
    get(hub.at("/oauth/token")).send().await.refused(405, "method_not_allowed");
    hub.set_app("spa", json!({ "active": false })).await.ok();
    assert_eq!(preflight("/oauth/token", page).await.header("access-control-allow-origin"), "");
}

on_both!(
    login_gives_a_code_that_only_the_app_can_use,
    login_sends_nobody_to_an_unregistered_address,
    a_role_change_shows_in_entitlements_and_the_next_refresh,
    people_are_listed_by_app_and_keys_are_under_the_api_too,
    only_an_active_apps_pages_may_call_across_origins,
);
