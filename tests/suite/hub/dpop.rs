//! DPoP (RFC 9449) at the token endpoint and at the hub's own routes.

use fieldpass_protocol::encoding::Digest;

use crate::prelude::*;

fn refresh_with(hub: &Site, tokens: &Value, proof: &str) -> fieldpass_tests::http::Call {
    hub.token_call(
        "console",
        json!({ "grant_type": "refresh_token", "refresh_token": tokens["refresh_token"] }),
    )
    .header("dpop", proof)
}

async fn a_proof_needs_a_recent_nonce_of_the_hubs(db: Db) {
    let hub = TestHub::start(db).await;
    let key = Key::default();
    let tokens = hub.sign_in("console", IT, Some(&key)).await;
    let claims = hub.proof_claims("POST", "/oauth/token").await;
    hub.world.pass(7 * MINUTE);
    let mut offered = String::new();
    for nonce in [Value::Null, json!("made-up"), claims["nonce"].clone()] {
        let reply = refresh_with(&hub, &tokens, &key.proof(&with(claims.clone(), json!({ "nonce": nonce }))))
            .send()
            .await;
        reply.refused(400, "use_dpop_nonce");
        offered = reply.header("dpop-nonce").into();
    }
    // The proof's own time is 1970, and does not matter.
    hub.world.pass(5 * MINUTE - Duration::from_secs(1));
    refresh_with(&hub, &tokens, &key.proof(&with(claims, json!({ "nonce": offered })))).send().await.ok();
}

async fn a_proof_works_once_on_any_node_and_across_a_restart(db: Db) {
    let mut hub = TestHub::start(db).await;
    let (other, key) = (hub.another_node().await, Key::default());
    let tokens = hub.sign_in("console", IT, Some(&key)).await;
    let proof = key.proof(&hub.proof_claims("POST", "/oauth/token").await);
    refresh_with(&hub, &tokens, &proof).send().await.ok();
    hub.restart().await;
    hub.world.pass(4 * MINUTE);
    hub.sweep().await;
    for node in [&hub, &other] {
        assert!(
            refresh_with(node, &tokens, &proof)
                .send()
                .await
                .refused(400, "invalid_dpop_proof")
                .contains("used already")
        );
    }
    // A node answers on its own address as well as on the public one.
    refresh_with(&other, &tokens, &key.proof(&other.proof_claims("POST", "/oauth/token").await))
        .send()
        .await
        .ok();
    hub.world.pass(HOUR);
    hub.sweep().await;
    assert_eq!(hub.count("spent_proofs").await, 0);
}

async fn a_malformed_proof_is_refused_with_its_cause(db: Db) {
    let hub = TestHub::start(db).await;
    let key = Key::default();
    let tokens = hub.sign_in("console", IT, Some(&key)).await;
    let claims = hub.proof_claims("POST", "/oauth/token").await;
    let header = |change| key.jws(&with(key.proof_header(), change), &claims);
    let claim = |change| key.proof(&with(claims.clone(), change));
    let before = hub.census().await;
    for (proof, cause) in [
        ("nonsense".into(), "compact JWS"),
        (header(json!({ "typ": "JWT" })), "type"),
        (header(json!({ "alg": "none" })), "algorithm"),
        (header(json!({ "alg": "HS256" })), "algorithm"),
        (header(json!({ "jwk": null })), "no jwk"),
        (header(json!({ "jwk": with(key.proof_header()["jwk"].clone(), json!({ "d": "AA" })) })), "private"),
        (header(json!({ "jwk": Key::default().0.public() })), "signature"),
        (header(json!({ "crit": ["b64"] })), "critical"),
        (claim(json!({ "htm": "GET" })), "htm"),
        (claim(json!({ "htu": hub.at("/oauth/authorize") })), "htu"),
        (claim(json!({ "htu": "https://elsewhere.example/oauth/token" })), "htu"),
        (claim(json!({ "jti": null })), "jti"),
        (claim(json!({ "iat": null })), "iat"),
        (claim(json!({ "padding": "x".repeat(4096) })), "longer than"),
    ] {
        let sentence = refresh_with(&hub, &tokens, &proof).send().await.refused(400, "invalid_dpop_proof");
        assert!(sentence.contains(cause), "{cause}: {sentence}");
    }
    let good = key.proof(&claims);
    assert!(
        refresh_with(&hub, &tokens, &good)
            .header("dpop", &good)
            .send()
            .await
            .refused(400, "invalid_dpop_proof")
            .contains("more than one")
    );
    assert_eq!(hub.census().await, before);
}

async fn a_bound_token_opens_a_route_only_with_its_keys_proof(db: Db) {
    let hub = TestHub::start(db).await;
    let (key, path) = (Key::default(), "/api/v1/admin/devices");
    let token = text(&hub.sign_in("console", IT, Some(&key)).await["access_token"]);
    let claims = with(hub.proof_claims("GET", path).await, json!({ "ath": Digest::of(token.as_bytes()) }));
    let ask = async |proof: String| {
        get(hub.at(&format!("{path}?limit=1")))
            .header("authorization", format!("DPoP {token}"))
            .header("dpop", proof)
            .send()
            .await
    };

    get(hub.at(path)).bearer(&token).send().await.refused(401, "invalid_token");
    ask(Key::default().proof(&claims)).await.refused(401, "invalid_token");
    ask(key.proof(&with(claims.clone(), json!({ "ath": Digest::of(b"another") }))))
        .await
        .refused(401, "invalid_dpop_proof");
    let no_nonce = ask(key.proof(&with(claims.clone(), json!({ "nonce": null })))).await;
    assert!(
        no_nonce.status == 401
            && no_nonce.header("www-authenticate").contains("use_dpop_nonce")
            && !no_nonce.header("dpop-nonce").is_empty()
    );
    ask(key.proof(&claims)).await.ok();
    ask(key.proof(&claims)).await.refused(401, "invalid_dpop_proof");
}

on_both!(
    a_proof_needs_a_recent_nonce_of_the_hubs,
    a_proof_works_once_on_any_node_and_across_a_restart,
    a_malformed_proof_is_refused_with_its_cause,
    a_bound_token_opens_a_route_only_with_its_keys_proof,
);
