//! The hub refuses a request before it spends memory on it. `make bench` measures that memory.

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::envelope;
use fieldpass_protocol::limits::{KIB, MIB};
use fieldpass_tests::raw_device::{RawDevice, SYNC, answer, signed};
use fieldpass_tests::stalled::StalledRequest;

use crate::prelude::*;
use crate::staff::{NOBODY, console_token};

fn chunk_path() -> String {
    format!("/api/v1/device/attachments/{NOBODY}/{}", Digest::of(b""))
}

/// `count` of `item`, as the inside of a JSON list.
fn repeated(item: &str, count: usize) -> String {
    vec![item; count].join(",")
}

#[tokio::test]
async fn no_route_waits_for_a_large_body_from_a_stranger() {
    let hub = TestHub::start(Db::Sqlite).await;
    let document =
        get(hub.at("/api/v1/openapi.json")).bearer(&console_token(&hub, IT).await).send().await.ok();
    let mut routes = vec![("PUT".to_owned(), chunk_path() + "?offset=0")];
    for (path, item) in document["paths"].as_object().unwrap() {
        let path = path.replace(['{', '}'], "");
        routes.extend(item.as_object().unwrap().keys().map(|method| (method.to_uppercase(), path.clone())));
    }
    let others = [
        SYNC,
        "/api/v1/device/enroll",
        "/api/v1/tokens/refresh",
        "/oauth/token",
        "/oauth/introspect",
        "/oauth/revoke",
        "/oauth/authorize",
        "/scim/v2/Groups",
        "/console/import",
    ];
    routes.extend(others.map(|path| ("POST".to_owned(), path.to_owned())));
    for (method, path) in routes.iter().filter(|(method, _)| method != "GET") {
        for authorization in ["Bearer bad", "Basic Y29uc29sZTo="] {
            let headers = [("dpop", "bad"), ("authorization", authorization)];
            let status = StalledRequest::open(&hub, method, path, &headers, 65 * KIB).await.status().await;
            assert!(status.is_some_and(|status| (400..500).contains(&status)), "{method} {path}: {status:?}");
        }
    }
}

/// Each proof names another body. A hub that looked at the body first would say so.
async fn a_key_is_looked_up_before_its_body_is_kept(db: Db) {
    let (hub, stranger) = (TestHub::start(db).await, Key::default());
    for (method, path, query) in
        [(Method::POST, SYNC.to_owned(), ""), (Method::PUT, chunk_path(), "?offset=0")]
    {
        let claims = with(hub.proof_claims(method.as_str(), &path).await, json!({ "body": Digest::of(b"") }));
        for (claims, code) in [
            (claims.clone(), "unknown_device"),
            (with(claims, json!({ "nonce": "stale" })), "use_dpop_nonce"),
        ] {
            let request = call(method.clone(), hub.at(&format!("{path}{query}")));
            request
                .header("dpop", stranger.proof(&claims))
                .body(vec![0; 2 * MIB])
                .send()
                .await
                .refused(401, code);
        }
    }
}

async fn a_device_is_heard_beside_its_own_stalled_uploads(db: Db) {
    let hub = TestHub::start(db).await;
    let device = RawDevice::ready(&hub, OP1).await;
    let mut stalled = Vec::new();
    for _ in 0..8 {
        let proof = device.key.proof(&hub.proof_claims("POST", SYNC).await);
        stalled.push(StalledRequest::open(&hub, "POST", SYNC, &[("dpop", &proof)], MIB).await);
    }
    assert_eq!(answer(&device.contact(&hub, json!({})).await)["standing"], "active");

    drop(stalled);
    let incompressible = json!(Seeded(1).bytes(60 * KIB)).to_string();
    let records = [device.record(json!({}), &incompressible)];
    assert_eq!(device.push(&hub, device.first, &records).await, json!([{ "count": 1 }]));
}

/// In each case, what follows the limit would be refused in another way if it were parsed.
#[tokio::test]
async fn a_long_list_is_refused_by_its_count_and_not_parsed() {
    let hub = TestHub::start(Db::Sqlite).await;
    let publish =
        async |body: String| hub.backend(Method::POST, "/collections/orders").body(body).send().await;
    let reply = publish(format!(r#"{{"items":[{},7]}}"#, repeated("{}", 5000))).await;
    assert!(reply.refused(413, "too_large").contains("5000 items"));
    let reply = publish(format!(r#"{{"items":"{}"}}"#, "\u{7F}".repeat(MIB + 1))).await;
    assert!(reply.refused(413, "too_large").contains("a string"));

    let as_directory =
        async |path: &str, body: String| post(hub.at(path)).bearer(&hub.scim_token()).body(body).send().await;
    let chart = format!(r#"{{"people":[],"positions":[{},7]}}"#, repeated(r#"{"id":""}"#, 150_000));
    let reply = as_directory("/api/v1/admin/chart", chart).await;
    assert!(reply.refused(400, "invalid_request").contains("at most 150000 positions"));

    for path in ["/scim/v2/Users", "/scim/v2/Groups", "/scim/v2/.search"] {
        let reply = as_directory(path, format!(r#"{{"members":[{},broken"#, repeated("{}", 50_000))).await;
        assert!(reply.status == 413 && reply.text().contains("50000 values"), "{}", reply.text());
    }

    let device = RawDevice::ready(&hub, OP1).await;
    for (request, cause) in [
        (format!(r#"{{"batch":{{"leases":[{},7]}}}}"#, repeated(r#""""#, 10_000)), "10000 values"),
        (" ".repeat(256 * KIB) + "broken", "size in bytes"),
    ] {
        let sync =
            signed(&hub, &device.key, SYNC, envelope::encode(request.as_bytes(), &[]), json!({})).await;
        assert!(sync.send().await.refused(400, "invalid_request").contains(cause));
    }

    let form = post(hub.at("/oauth/token")).body("grant_type=x&".repeat(2001)).send().await;
    assert!(form.status == 400 && form.text().contains("2000 parameters"), "{}", form.text());
}

#[tokio::test]
async fn a_chart_full_of_errors_reports_its_first_thousand() {
    let hub = TestHub::start(Db::Sqlite).await;
    let chart = json!({ "people": [], "positions": vec![json!({ "id": "" }); 3000] });
    let errors = hub.post(IT, "/chart?dry_run=true", chart).await.ok()["errors"].clone();
    assert!(errors[1000].is_null() && text(&errors[999]["message"]).starts_with("positions[999]"));
}

on_both!(a_key_is_looked_up_before_its_body_is_kept, a_device_is_heard_beside_its_own_stalled_uploads);
