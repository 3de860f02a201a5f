//! Whatever a network or a middlebox does, no work is lost and nobody is signed out.

use fieldpass_agent_core::Outage;
use fieldpass_protocol::envelope;
use fieldpass_tests::phone::answer;

use crate::prelude::*;

#[tokio::test]
async fn a_lost_refresh_reply_keeps_the_operator_signed_in() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    hub.world.pass(9 * HOUR);
    phone.take(json!(1));
    phone.link.on("token", || Fault::DropReply);
    let report = phone.sync().await.unwrap();
    assert_eq!((report.state, report.delivered, report.warnings.len()), (State::Grace, 1, 1));
    hub.world.pass(DAY);
    phone.restart();
    phone.link.heal();
    assert_eq!(phone.sync().await.unwrap().state, State::Active);
    assert!(hub.audit("token.reused").await.is_empty());
}

#[tokio::test]
async fn a_refresh_that_the_network_delayed_ends_nothing() {
    let (hub, phone) = field(Db::Sqlite).await;
    hub.set_app("field", json!({ "access_seconds": 60 })).await.ok();
    phone.link.on("token", || Fault::Delay);
    phone.sync().await.unwrap();
    phone.link.heal();
    for _ in 0..3 {
        phone.synced().await;
        hub.world.pass(MINUTE);
    }
    assert_eq!(phone.link.deliver_late().await, Some(400));
    assert_eq!(hub.audit("token.reused").await.len(), 1);
    assert_eq!(phone.sync().await.unwrap().state, State::Active);
}

#[tokio::test]
async fn no_unsigned_answer_drops_work_signs_out_or_wipes() {
    let (hub, phone) = field(Db::Sqlite).await;
    let ids = phone.take_readings(3);
    hub.world.pass(9 * HOUR);
    let refusal = |code: &str| {
        json!({ "error": "invalid_grant", "code": code, "detail": "Go away.\u{1b}[2J" }).to_string()
    };
    let tokens = json!({ "access_token": "a", "refresh_token": "r", "token_type": "DPoP", "lease": "a.b.c" })
        .to_string();
    let answers = [
        (200, "<html>Sign in to the guest network</html>".to_owned()),
        (200, String::new()),
        (200, tokens),
        (200, json!({ "standing": "revoked", "receipt": { "runs": [{ "count": 3 }] } }).to_string()),
        (204, String::new()),
        (302, String::new()),
        (400, refusal("account_disabled")),
        (401, refusal("unknown_device")),
        (401, refusal("use_dpop_nonce")),
        (403, refusal("device_revoked")),
        (404, "Not found".into()),
        (407, String::new()),
        (410, refusal("wiped")),
        (413, String::new()),
        (429, String::new()),
        (500, refusal("internal_error")),
        (502, "Bad gateway".into()),
        (511, String::new()),
    ];
    for (status, body) in answers {
        for spares_nonce in [false, true] {
            let (process, body) = (phone.process(), body.clone());
            phone.link.set(move |request| {
                if spares_nonce && request.uri().path().ends_with("nonce") {
                    Fault::None
                } else {
                    answer(status, body.clone())
                }
            });
            for error in [process.sync().await.unwrap_err(), process.access_token().await.unwrap_err()] {
                assert!(
                    matches!(error, Error::Unreachable { .. } | Error::Refused(_))
                        && !error.to_string().contains('\u{1b}'),
                    "{status}: {error:?}"
                );
            }
            assert_eq!((phone.state().unwrap(), phone.pending()), (State::Grace, 3), "{status}");
        }
    }
    phone.link.heal();
    assert_eq!(phone.sync().await.unwrap().state, State::Active);
    assert_eq!(column(&hub.feed().await, "/id"), ids);
}

#[tokio::test]
async fn a_signed_answer_counts_only_for_the_request_that_it_answers() {
    let (hub, phone) = field(Db::Sqlite).await;
    let last_reply = |phone: &Phone, back: usize| {
        phone.link.replies.lock().unwrap().iter().rev().nth(back).unwrap().clone()
    };
    let old_tokens = last_reply(&phone, 0);
    phone.take(json!(1));
    phone.synced().await;
    let old_receipt = last_reply(&phone, 0);
    let other = Phone::ready(&hub).await;
    hub.revoke(other.id()).await;
    other.synced().await;
    let anothers_order = last_reply(&other, 1);

    phone.take(json!(2));
    hub.world.pass(9 * HOUR);
    for replayed in [old_tokens, old_receipt, anothers_order] {
        phone.link.set(move |request| {
            if request.uri().path().ends_with("nonce") {
                Fault::None
            } else {
                Fault::Answer(replayed.clone())
            }
        });
        unreachable(phone.sync().await);
        unreachable(phone.access_token().await);
        assert_eq!((phone.state().unwrap(), phone.pending()), (State::Grace, 1));
    }
}

#[tokio::test]
async fn an_answer_that_was_altered_or_signed_by_another_key_changes_nothing() {
    let (hub, phone) = field(Db::Sqlite).await;
    hub.publish("a", json!({ "body": "true" })).await;
    let forge = |reply: &mut ::http::Response<Vec<u8>>| {
        let signed = String::from_utf8(envelope::decode(reply.body()).unwrap().head).unwrap();
        let order = with(jwt_part(&signed, 1), json!({ "standing": "revoked", "operators": null }));
        *reply.body_mut() =
            envelope::encode(Key::default().jws(&jwt_part(&signed, 0), &order).as_bytes(), &[]);
    };
    let swap_page = |reply: &mut ::http::Response<Vec<u8>>| {
        let page = br#"[{"collection":"orders","key":"a","body":"false"}]"#.to_vec();
        *reply.body_mut() = envelope::encode(&envelope::decode(reply.body()).unwrap().head, &[page]);
    };
    let cut = |reply: &mut ::http::Response<Vec<u8>>| reply.body_mut().truncate(100);
    for alter in [forge, swap_page, cut] {
        phone.link.on("sync", move || Fault::AlterReply(Box::new(alter)));
        unreachable(phone.sync().await);
        assert!(phone.order_keys().is_empty());
    }

    hub.world.pass(9 * HOUR);
    let swap_token = |reply: &mut ::http::Response<Vec<u8>>| {
        *reply.body_mut() =
            with(serde_json::from_slice(reply.body()).unwrap(), json!({ "refresh_token": "useless" }))
                .to_string()
                .into();
    };
    phone.link.on("token", move || Fault::AlterReply(Box::new(swap_token)));
    unreachable(phone.access_token().await);
    phone.link.heal();
    assert_eq!(phone.sync().await.unwrap().state, State::Active);
}

#[tokio::test]
async fn lost_repeated_late_and_damaged_requests_deliver_each_capture_once() {
    let (hub, phone) = field(Db::Sqlite).await;
    let faults: [fn() -> Fault; 6] = [
        || Fault::DropRequest,
        || Fault::DropReply,
        || Fault::Duplicate,
        || Fault::Delay,
        || Fault::TimeOut,
        || Fault::AlterRequest(|body| body[20] ^= 1),
    ];
    let mut ids = Vec::new();
    for fault in faults {
        ids.extend(phone.take_readings(4));
        phone.link.on("sync", fault);
        unreachable(phone.sync().await);
        phone.link.heal();
        phone.synced().await;
        while phone.link.deliver_late().await.is_some() {}
    }
    assert_eq!(column(&hub.feed().await, "/id"), ids);
    assert!(hub.quarantine().await.is_empty());
}

#[tokio::test]
async fn batches_shrink_to_what_the_link_lets_through() {
    let too_large: [fn() -> Fault; 4] = [
        || Fault::DropRequest,
        || answer(413, "Request Entity Too Large"),
        || answer(502, ""),
        || Fault::TimeOut,
    ];
    for fault in too_large {
        let (hub, phone) = field(Db::Sqlite).await;
        let mut random = Seeded(7);
        (0..200).for_each(|_| _ = phone.take(json!(random.bytes(300))));
        phone.link.set(move |request| if request.body().len() > 8000 { fault() } else { Fault::None });
        assert_eq!((phone.synced().await, hub.feed().await.len()), ((200, 0), 200));
        let log = phone.link.log.lock().unwrap();
        // It keeps trying for more, but most of what it sends gets through.
        let (lost, passed): (Vec<usize>, Vec<usize>) =
            log.iter().map(|(_, bytes)| *bytes).partition(|bytes| *bytes > 8000);
        assert!(lost.len() * 3 < passed.len() && passed.len() < 45, "{log:?}");
    }
}

#[tokio::test]
async fn pages_shrink_to_what_the_link_lets_through() {
    let (hub, phone) = field(Db::Sqlite).await;
    let mut random = Seeded(8);
    let items: Vec<Value> =
        (0..200).map(|n| json!({ "key": n.to_string(), "body": random.bytes(300) })).collect();
    hub.backend(Method::POST, "/collections/orders").json(&json!({ "items": items })).send().await.ok();
    phone.link.on("sync", || Fault::AlterReply(Box::new(|reply| reply.body_mut().truncate(8000))));
    assert_eq!(phone.sync().await.unwrap().pulled, 200);
}

#[tokio::test]
async fn retry_after_is_read_in_seconds_or_as_a_date_and_capped() {
    let (_hub, phone) = field(Db::Sqlite).await;
    for (value, seconds) in [
        ("120", Some(120)),
        ("Sun, 06 Nov 1994 08:50:07 GMT", Some(30)),
        ("99999999", Some(3600)),
        ("soon", None),
    ] {
        let busy = ::http::Response::builder()
            .status(503)
            .header("retry-after", value)
            .header("date", "Sun, 06 Nov 1994 08:49:37 GMT");
        let busy = busy.body(Vec::new()).unwrap();
        phone.link.on("", move || Fault::Answer(busy.clone()));
        let expected = Outage::Busy(seconds.map(Duration::from_secs));
        assert!(
            matches!(phone.sync().await, Err(Error::Unreachable { outage, .. }) if outage == expected),
            "{value}"
        );
    }
}

#[tokio::test]
async fn a_phone_carries_on_when_the_hubs_signing_key_is_replaced() {
    let (mut hub, phone) = field(Db::Sqlite).await;
    phone.take(json!("under a lease from the old key"));
    let kid = async |hub: &TestHub| {
        get(hub.at("/.well-known/jwks.json")).send().await.ok()["keys"][0]["kid"].clone()
    };
    let old = kid(&hub).await;
    hub.sql("DELETE FROM signing_keys").await.unwrap();
    hub.restart().await;
    assert_ne!(kid(&hub).await, old);
    hub.world.pass(9 * HOUR);
    assert_eq!(phone.synced().await, (1, 0));
    phone.is(State::Active);
}

#[tokio::test]
async fn a_capture_too_large_for_the_link_holds_up_no_refresh_document_or_order() {
    let (hub, phone) = field(Db::Sqlite).await;
    phone.take(json!(Seeded(9).bytes(50_000)));
    phone.link.set(|request| if request.body().len() > 20_000 { answer(413, "") } else { Fault::None });
    hub.publish("a", json!({ "body": 1 })).await;
    hub.world.pass(9 * HOUR);
    let (report, result) = phone.sync_reporting().await;
    unreachable(result);
    assert_eq!((report.state, report.pulled, report.pending), (State::Active, 1, 1));
    hub.revoke(phone.id()).await;
    unreachable(phone.sync().await);
    phone.is(State::Revoked);
    phone.link.heal();
    assert_eq!(phone.synced().await, (0, 1));
}

#[tokio::test]
async fn a_document_too_large_for_the_link_holds_up_no_capture() {
    let (hub, phone) = field(Db::Sqlite).await;
    hub.publish("large", json!({ "body": Seeded(10).bytes(50_000) })).await;
    phone.take_readings(200);
    phone.take_photo(b"a photo");
    phone.link.on("sync", || Fault::AlterReply(Box::new(|reply| reply.body_mut().truncate(20_000))));
    let report = phone.sync().await.unwrap();
    assert_eq!((report.delivered, report.pulled), (201, 0));
    assert!(report.warnings[0].contains("Documents could not be fetched"));
}

#[tokio::test]
async fn a_link_that_drops_requests_at_random_keeps_its_batches_large() {
    let (_hub, phone) = field(Db::Sqlite).await;
    phone.take_readings(5000);
    let mut random = Seeded(11);
    phone.link.on("sync", move || if random.chance(25) { Fault::DropRequest } else { Fault::None });
    assert_eq!(phone.synced().await, (5000, 0));
    assert!(phone.link.requests_to("sync") < 60);
}

#[tokio::test]
async fn a_black_hole_is_given_up_on_after_two_waits() {
    let (_hub, phone) = field(Db::Sqlite).await;
    phone.take_readings(1000);
    phone.link.on("sync", || Fault::TimeOut);
    unreachable(phone.sync().await);
    assert_eq!(phone.link.requests_to("sync"), 2);
}

#[tokio::test]
async fn a_reply_that_trickles_is_given_up_on() {
    use fieldpass_agent_core::{LinkError, Transport};
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let request =
        ::http::Request::get(format!("http://{}/", listener.local_addr().unwrap())).body(Vec::new()).unwrap();
    tokio::spawn(async move {
        let mut stream = listener.accept().await.unwrap().0;
        stream.read_u8().await.unwrap();
        stream.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 100\r\n\r\n").await.unwrap();
        // From here the runtime's clock is virtual, and jumps whenever everything waits.
        tokio::time::pause();
        while stream.write_all(b"x").await.is_ok() {
            tokio::time::sleep(Duration::from_secs(5)).await;
        }
    });
    assert!(matches!(
        fieldpass_tests::http::agent_transport().send(request, DAY).await,
        Err(LinkError::TimedOut)
    ));
}
