//! Attachments, from the phone to the app.

use std::sync::atomic::Ordering;

use fieldpass_agent_core::CaptureState;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::limits::{KIB, MIB};
use fieldpass_tests::proxy::Proxy;
use tokio::sync::oneshot;

use crate::prelude::*;

async fn files_of_any_size_arrive_whole_and_only_as_downloads(db: Db) {
    let (hub, phone) = field(db).await;
    let contents = [0, 1, 64 * KIB, 64 * KIB + 1, 3 * MIB].map(|size| Seeded(size as u64).bytes(size));
    let mut files: Vec<_> =
        contents.iter().map(|content| phone.file("site \"A\"; é.html", content)).collect();
    files[1].media_type = "text/html".into();
    phone.capture("hazard", b"{}", &files).unwrap();
    files.iter().for_each(|file| std::fs::remove_file(&file.path).unwrap());
    assert_eq!(phone.synced().await, (1, 0));

    let item = hub.feed().await.remove(0);
    for (file, content) in item["attachments"].as_array().unwrap().iter().zip(&contents) {
        assert_eq!(
            (&file["size"], &file["sha256"]),
            (&json!(content.len()), &json!(Digest::of(content).to_hex()))
        );
        let download = hub.download(file).await;
        assert!(download.body == *content);
        assert_eq!(
            [download.header("content-type"), download.header("x-content-type-options")],
            ["application/octet-stream", "nosniff"]
        );
        assert_eq!(
            download.header("content-disposition"),
            "attachment; filename=\"site__A____.html\"; filename*=UTF-8''site%20%22A%22%3B%20%C3%A9%2Ehtml"
        );
    }
    assert_eq!(files_in(&hub.data.join("attachments")).len(), 5, "chunks were left behind");
}

async fn only_the_app_or_a_reviewer_downloads_a_file(db: Db) {
    let (hub, phone) = field(db).await;
    phone.take_photo(b"delivered");
    phone.synced().await;
    let url = text(&hub.feed().await[0]["attachments"][0]["url"]);
    get(&url).send().await.refused(401, "authentication_required");
    get(&url).bearer(&hub.service_token("portal")).send().await.refused(403, "insufficient_permissions");
    get(url.replace("/field/", "/portal/"))
        .bearer(&hub.service_token("portal"))
        .send()
        .await
        .refused(404, "not_found");

    let held = phone.take_photo(b"held").id;
    hub.revoke(phone.id()).await;
    phone.synced().await;
    let sha256 = Digest::of(b"held").to_hex();
    let for_review = format!("/quarantine/{held}/attachments/{sha256}");
    assert_eq!(hub.get(HEAD_NORTH, &for_review).await.body, b"held");
    hub.get(HEAD_SOUTH, &for_review).await.refused(404, "not_found");
    hub.backend(Method::GET, &format!("/captures/{held}/attachments/{sha256}"))
        .send()
        .await
        .refused(404, "not_found");
    let by_another_capture = format!("{}/{sha256}", url.rsplit_once('/').unwrap().0);
    hub.download(&json!({ "url": by_another_capture })).await.refused(404, "not_found");
}

async fn a_withheld_file_keeps_its_capture_incomplete_and_delays_no_other(db: Db) {
    let (hub, phone) = field(db).await;
    let photo = phone
        .capture("hazard", b"{}", &[phone.file("a.jpg", b"first"), phone.file("b.jpg", b"second")])
        .unwrap()
        .id;
    let plain = phone.take(json!(1)).id;
    let withheld = Digest::of(b"second").to_string();
    phone.link.set(move |request| {
        if request.uri().path().ends_with(&withheld) {
            fieldpass_tests::phone::answer(503, "")
        } else {
            Fault::None
        }
    });
    unreachable(phone.sync().await);
    assert_eq!((phone.pending(), phone.captures(2).unwrap()[1].state), (1, CaptureState::Incomplete));
    assert_eq!(column(&hub.feed().await, "/id"), [plain.to_string()]);
    let waiting = hub.list(HEAD_NORTH, "/quarantine?status=incomplete").await;
    assert_eq!(column(waiting[0]["attachments"].as_array().unwrap(), "/status"), ["stored", "wanted"]);
    assert_eq!(hub.device(phone.id()).await["backlog"], 1);

    phone.link.heal();
    assert_eq!(phone.synced().await, (1, 0));
    assert_eq!(hub.device(phone.id()).await["backlog"], 0);
    assert_eq!(column(&hub.feed().await, "/id"), [plain.to_string(), photo.to_string()]);
}

async fn a_file_that_arrives_after_access_ended_delivers_nothing(db: Db) {
    let hub = TestHub::start(db).await;
    for reason in ["device_revoked", "author_without_grant"] {
        let phone = Phone::ready(&hub).await;
        phone.take_photo(b"slow");
        phone.link.on("attachments", || Fault::Offline);
        unreachable(phone.sync().await);
        match reason {
            "device_revoked" => hub.revoke(phone.id()).await,
            _ => drop(hub.grants(OP1, json!({ "action": "revoke", "app": "field" })).await.ok()),
        }
        phone.link.heal();
        assert_eq!(phone.synced().await, (0, 1));
        let held = hub.quarantine().await.pop().unwrap();
        assert_eq!([&held["reason"], &held["attachments"][0]["status"]], [reason, "stored"]);
    }
    assert!(hub.feed().await.is_empty());
}

async fn many_captures_with_files_all_arrive_and_one_file_is_sent_once(db: Db) {
    let (hub, phone) = field(db).await;
    let shared = phone.file("map.png", b"the same map");
    for n in 0..110 {
        phone
            .capture(
                "hazard",
                b"{}",
                &[phone.file("a.jpg", format!("photo {n}").as_bytes()), shared.clone(), shared.clone()],
            )
            .unwrap();
    }
    assert_eq!(files_in(&phone.dir.join("files")).len(), 111);
    assert_eq!((phone.synced().await, phone.link.requests_to("attachments")), ((110, 0), 111));
    assert_eq!(column(&hub.feed().await, "/seq"), (1..=110).map(|seq| seq.to_string()).collect::<Vec<_>>());
}

on_both!(
    files_of_any_size_arrive_whole_and_only_as_downloads,
    only_the_app_or_a_reviewer_downloads_a_file,
    a_withheld_file_keeps_its_capture_incomplete_and_delays_no_other,
    a_file_that_arrives_after_access_ended_delivers_nothing,
    many_captures_with_files_all_arrive_and_one_file_is_sent_once,
);

#[tokio::test]
async fn a_photo_over_a_link_that_keeps_breaking_is_barely_sent_twice() {
    let mut proxy = Proxy::bind().await;
    let hub = TestHub::start_with(Db::Sqlite, &format!("public_url = '{}'", proxy.url)).await;
    proxy.relay_to(hub.listen);
    let phone = Phone::ready(&hub).await;
    for (seed, limit, silently) in
        [(1, 60_000, false), (2, 250_000, false), (3, 1_000_000, false), (4, 250_000, true)]
    {
        proxy.wire.breaks_silently.store(silently, Ordering::SeqCst);
        let photo = Seeded(seed).bytes(5_000_000);
        phone.take_photo(&photo);
        for (counter, value) in
            [(&proxy.wire.up, 0), (&proxy.wire.breaks, 0), (&proxy.wire.breaks_after, limit)]
        {
            counter.store(value, Ordering::SeqCst);
        }
        assert_eq!(phone.synced().await, (1, 0));
        let (sent, breaks) = (proxy.wire.up.load(Ordering::SeqCst), proxy.wire.breaks.load(Ordering::SeqCst));
        assert!(sent < 6_000_000 && breaks >= 4, "{sent} bytes over {breaks} breaks");
        proxy.wire.breaks_after.store(0, Ordering::SeqCst);
        assert!(hub.download(&hub.feed().await.pop().unwrap()["attachments"][0]).await.body == photo);
    }
}

#[tokio::test]
async fn a_capture_made_during_an_upload_goes_before_the_rest_of_it() {
    let (hub, phone) = field(Db::Sqlite).await;
    phone.take_photo(&Seeded(4).bytes(2 * MIB));
    let (held, release) = phone.link.hold_next("attachments");
    let meanwhile = async {
        held.await.unwrap();
        phone.take(json!("urgent"));
        release.send(()).unwrap();
    };
    assert_eq!(tokio::join!(phone.synced(), meanwhile).0, (2, 0));
    assert_eq!(column(&hub.feed().await, "/seq"), ["2", "1"]);
}

#[tokio::test]
async fn the_hubs_check_of_a_large_file_delays_neither_captures_nor_orders() {
    let (hub, phone) = field(Db::Sqlite).await;
    let (id, video) = (phone.id(), Seeded(7).bytes(5 * MIB));
    phone.take_photo(&video);
    let ((tell, held), (release, released)) = (oneshot::channel(), oneshot::channel());
    let mut once = Some(Fault::HoldReply(tell, released));
    let last_byte = format!("offset={}", video.len() - 1);
    phone.link.set(move |request| {
        once.take_if(|_| request.uri().query() == Some(&last_byte)).unwrap_or(Fault::None)
    });
    let meanwhile = async {
        held.await.unwrap();
        phone.take(json!("urgent"));
        eventually("the capture", async || (hub.feed().await.len() == 2).then_some(())).await;
        hub.revoke(id).await;
        eventually("the order", async || (phone.state().unwrap() == State::Revoked).then_some(())).await;
        release.send(()).unwrap();
    };
    assert!(tokio::join!(phone.sync(), meanwhile).0.unwrap().wiped);
    assert!(hub.download(&hub.feed().await[0]["attachments"][0]).await.body == video);
}

#[tokio::test]
async fn a_file_that_is_damaged_or_gone_on_the_phone_holds_its_capture() {
    let (hub, phone) = field(Db::Sqlite).await;
    let harms: [fn(&std::path::Path); 3] = [
        |file| std::fs::remove_file(file).unwrap(),
        |file| std::fs::write(file, [&[0], &std::fs::read(file).unwrap()[..]].concat()).unwrap(),
        |file| {
            std::fs::File::options().write(true).open(file).unwrap().set_len(64 * KIB as u64 + 28).unwrap()
        },
    ];
    for (seed, harm) in (0..).zip(harms) {
        let before = files_in(&phone.dir.join("files"));
        phone.take_photo(&Seeded(seed).bytes(200_000));
        harm(files_in(&phone.dir.join("files")).iter().find(|file| !before.contains(file)).unwrap());
        assert_eq!(phone.synced().await, (0, 1));
    }
    assert_eq!(column(&hub.quarantine().await, "/reason"), ["attachment_lost"; 3]);
    // Attached afresh, the same content goes through.
    phone.take_photo(&Seeded(2).bytes(200_000));
    assert_eq!(phone.synced().await, (1, 0));
}

#[tokio::test]
async fn no_lie_about_an_upload_loses_the_file() {
    let (hub, phone) = field(Db::Sqlite).await;
    let photo = Seeded(6).bytes(200_000);
    phone.take_photo(&photo);
    let lie = |offset: u64, done: bool| {
        fieldpass_tests::phone::answer(
            200,
            json!({ "offset": offset, "done": done, "standing": "active" }).to_string(),
        )
    };
    for (offset, done) in [(0, true), (0, false), (u64::MAX, false), (199_999, false)] {
        phone.link.on("attachments", move || lie(offset, done));
        unreachable(phone.sync().await);
    }
    phone.link.on("attachments", || Fault::AlterRequest(|body| body[0] ^= 1));
    unreachable(phone.sync().await);
    phone.link.heal();
    assert_eq!(phone.synced().await, (1, 0));
    assert!(hub.download(&hub.feed().await[0]["attachments"][0]).await.body == photo);
}

#[tokio::test]
async fn a_file_over_the_limits_is_refused_and_leaves_nothing() {
    let (_hub, phone) = field(Db::Sqlite).await;
    let (small, large, mut absent) =
        (phone.file("a.jpg", b"a"), phone.file("b.mp4", b""), phone.file("c.jpg", b""));
    std::fs::File::options().write(true).open(&large.path).unwrap().set_len(100 * MIB as u64 + 1).unwrap();
    absent.path.push("nothing");
    for (files, cause) in [
        (vec![small.clone(), large], "100 MiB"),
        (vec![small.clone(), absent], "nothing"),
        (vec![small; 17], "more than 16"),
    ] {
        assert!(
            matches!(phone.capture("hazard", b"{}", &files), Err(Error::Input(message)) if message.contains(cause)),
            "{cause}"
        );
    }
    assert_eq!((phone.pending(), files_in(&phone.dir.join("files")).len()), (0, 0));
}
