//! Malformed and oversized requests: a clear error, and nothing stored.

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::envelope;
use fieldpass_protocol::limits::{KIB, MIB};
use fieldpass_tests::raw_device::{RawDevice, SYNC, signed};

use crate::prelude::*;

async fn a_bad_envelope_is_refused_and_stores_nothing(db: Db) {
    let hub = TestHub::start(db).await;
    let device = RawDevice::ready(&hub, OP1).await;
    let good = envelope::encode(b"{}", &[]);
    let request = |json: Value| envelope::encode(json.to_string().as_bytes(), &[]);
    let before = hub.census().await;
    for (body, status, code, cause) in [
        (b"{}".to_vec(), 400, "invalid_batch", "FP"),
        ([b"FP\x02", &good[3..]].concat(), 400, "unsupported_version", "version 2"),
        (good[..good.len() - 4].to_vec(), 400, "invalid_batch", "gzip"),
        ([&good[..], b"more"].concat(), 400, "invalid_batch", "gzip"),
        (envelope::encode(b"{}", &[vec![0; 64 * MIB]]), 413, "too_large", "4 MiB once decompressed"),
        (envelope::encode(b"{}", &vec![vec![]; 2001]), 413, "too_large", "2000"),
        (envelope::encode(b"{}", &device.records(1)), 400, "invalid_batch", "no batch"),
        (envelope::encode(&[b'['; 100_000], &[]), 400, "invalid_request", "not a sync request"),
        (
            request(json!({ "batch": { "first": device.first, "leases": [] } })),
            400,
            "invalid_batch",
            "no records",
        ),
        (request(json!({ "wait": 61 })), 400, "invalid_request", "wait"),
        (request(json!({ "follow": vec![device.id; 101] })), 400, "invalid_request", "follow"),
    ] {
        let sentence =
            signed(&hub, &device.key, SYNC, body, json!({})).await.send().await.refused(status, code);
        assert!(sentence.contains(cause), "{cause}: {sentence}");
    }
    let altered =
        signed(&hub, &device.key, SYNC, good.clone(), json!({ "body": Digest::of(b"other") })).await;
    altered.send().await.refused(401, "invalid_dpop_proof");
    signed(&hub, &Key::default(), SYNC, good.clone(), json!({}))
        .await
        .send()
        .await
        .refused(401, "unknown_device");
    post(hub.at(SYNC)).body(good).send().await.refused(401, "invalid_dpop_proof");
    assert_eq!(hub.census().await, before);
}

async fn a_bad_record_spoils_its_whole_batch(db: Db) {
    let hub = TestHub::start(db).await;
    let device = RawDevice::ready(&hub, OP1).await;
    let string_of = |bytes: usize| format!("\"{}\"", "x".repeat(bytes - 2));
    let nested = |depth: usize| "[".repeat(depth) + &"]".repeat(depth);
    let file = |change| json!({ "attachments": [with(json!({ "sha256": Digest::of(b""), "size": 1, "name": "a", "media_type": "a/b" }), change)] });
    let before = hub.census().await;
    for (record, cause) in [
        (b"no header".to_vec(), "header line"),
        (device.record(json!({ "kind": "two words" }), "1"), "kind"),
        (device.record(json!({}), "{"), "one JSON value"),
        (device.record(json!({}), "1 2"), "one JSON value"),
        (device.record(json!({}), " 1"), "white space"),
        ([device.record(json!({}), "\""), vec![0xFF, b'"']].concat(), "UTF-8"),
        (device.record(json!({}), &string_of(256 * KIB + 1)), "256 KiB"),
        (device.record(json!({}), &nested(65)), "64 levels"),
        (device.record(file(json!({ "size": 100 * MIB + 1 })), "1"), "100 MiB"),
        (device.record(file(json!({ "name": "../a" })), "1"), "name"),
        (device.record(file(json!({ "media_type": "a/b\r\nx: y" })), "1"), "media type"),
    ] {
        let sentence = device
            .send(&hub, device.first, &[device.records(1).remove(0), record])
            .await
            .refused(400, "invalid_batch");
        assert!(sentence.contains("capture 2") && sentence.contains(cause), "{cause}: {sentence}");
    }
    let request = json!({ "batch": { "first": device.first, "leases": [] } }).to_string();
    let wrong_head = signed(
        &hub,
        &device.key,
        SYNC,
        envelope::encode(request.as_bytes(), &device.records(1)),
        json!({ "head": Digest::of(b"") }),
    );
    assert!(wrong_head.await.send().await.refused(400, "invalid_batch").contains("head"));
    assert_eq!(hub.census().await, before);

    let at_the_limits =
        [device.record(json!({}), &string_of(256 * KIB)), device.record(json!({}), &nested(64))];
    assert_eq!(device.push(&hub, device.first, &at_the_limits).await, json!([{ "count": 2 }]));
}

async fn a_bad_json_request_names_its_fault(db: Db) {
    let hub = TestHub::start(db).await;
    let token = text(&hub.sign_in("console", IT, None).await["access_token"]);
    let send = async |body: Vec<u8>| {
        post(hub.at("/api/v1/admin/enrollments")).bearer(&token).body(body).send().await
    };
    let link = |change| {
        with(json!({ "app": "field", "plant": "north", "label": "Phone" }), change).to_string().into_bytes()
    };
    let before = hub.census().await;
    for (body, cause) in [
        (b"{".to_vec(), "EOF"),
        (b"".to_vec(), "missing field `app`"),
        ([link(json!({})), b"x".to_vec()].concat(), "trailing"),
        (b"{\"label\": \"caf\xE9\"}".to_vec(), "UTF-8"),
        (link(json!({ "label": 7 })), "label"),
        (link(json!({ "label": " " })), "empty"),
        (link(json!({ "label": "a\u{0}b" })), "control"),
        (link(json!({ "label": "x".repeat(201) })), "200 characters"),
        (link(json!({ "plant": "north'; --" })), "plant id"),
        (link(json!({ "lable": "x" })), "unknown field `lable`"),
    ] {
        let reply = send(body).await;
        assert!(reply.refused(400, "invalid_request").contains(cause), "{cause}: {}", reply.text());
        assert_eq!(reply.header("content-type"), "application/problem+json");
    }
    assert!(send(vec![b' '; 64 * KIB + 1]).await.refused(413, "too_large").contains("64 KiB"));
    assert_eq!(hub.census().await, before);
    send([b"\xEF\xBB\xBF".to_vec(), link(json!({}))].concat()).await.ok();
}

async fn a_bad_path_query_or_cursor_names_its_fault(db: Db) {
    let hub = TestHub::start(db).await;
    for query in ["limit=0", "limit=1001", "limit=ten", "limit=1&limit=2", "status=lost"] {
        hub.get(IT, &format!("/devices?{query}")).await.refused(400, "invalid_request");
    }
    hub.get(IT, "/users?email=a%00@example.com").await.refused(400, "invalid_request");
    for list in ["devices", "users", "audit", "quarantine"] {
        hub.get(IT, &format!("/{list}?after=nonsense")).await.refused(400, "invalid_cursor");
    }
    hub.post(IT, "/devices/not-an-id/revoke", json!({ "reason": "x" })).await.refused(404, "not_found");
    get(hub.at("/api/v1/nowhere")).send().await.refused(404, "not_found");
    get(hub.at("/oauth/token")).send().await.refused(405, "method_not_allowed");
}

/// The reply comes on the headers alone, so no body has to be sent.
async fn a_body_announced_as_too_large_is_refused_unread(db: Db) {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let hub = TestHub::start(db).await;
    for path in [SYNC, "/oauth/token", "/api/v1/device/enroll"] {
        let mut stream = tokio::net::TcpStream::connect(hub.listen).await.unwrap();
        let head = format!(
            "POST {path} HTTP/1.1\r\nhost: x\r\ndpop: x\r\nconnection: close\r\ncontent-length: 9999999999\r\n\r\n"
        );
        stream.write_all(head.as_bytes()).await.unwrap();
        let mut reply = String::new();
        stream.read_to_string(&mut reply).await.unwrap();
        assert!(reply.starts_with("HTTP/1.1 413") && reply.contains("limit of"), "{reply}");
        // A client that sends its whole body before it reads must not be reset meanwhile.
        stream.write_all(&vec![0; 8 * MIB]).await.unwrap();
    }
}

on_both!(
    a_bad_envelope_is_refused_and_stores_nothing,
    a_bad_record_spoils_its_whole_batch,
    a_bad_json_request_names_its_fault,
    a_bad_path_query_or_cursor_names_its_fault,
    a_body_announced_as_too_large_is_refused_unread,
);
