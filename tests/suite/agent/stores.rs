//! Attachments with a real clamd, and with an S3 server.

use std::process::Stdio;

use fieldpass_protocol::limits::MIB;
use fieldpass_tests::processes::{command, free_port};

use fieldpass_tests::s3::S3;

use crate::prelude::*;

const MARKER: &[u8] = b"harmless text that the test's scanner is told to flag";

async fn listening(port: u16) {
    eventually("a server to listen", async || tokio::net::TcpStream::connect(("127.0.0.1", port)).await.ok())
        .await;
}

async fn a_capture_whose_file_fails_the_scan_is_held(db: Db) {
    let Some(clamd) = on_path("clamd") else { return assert!(!needs("clamd", false)) };
    let (folder, port) = (scratch(), free_port());
    let signature: String = MARKER.iter().map(|byte| format!("{byte:02x}")).collect();
    std::fs::write(folder.path().join("test.ndb"), format!("Fieldpass.Test:0:*:{signature}\n")).unwrap();
    let settings = format!(
        "Foreground yes\nTCPAddr 127.0.0.1\nTCPSocket {port}\nStreamMaxLength 1M\nDatabaseDirectory {}\n",
        folder.path().display()
    );
    std::fs::write(folder.path().join("clamd.conf"), settings).unwrap();

    let hub = TestHub::start_with(db, &format!("attachments.clamd = '127.0.0.1:{port}'")).await;
    let phone = Phone::ready(&hub).await;
    phone.take_photo(&Seeded(1).bytes(300_000));
    phone.take_photo(&[&Seeded(2).bytes(200_000), MARKER].concat());
    phone.take_photo(&Seeded(3).bytes(3 * MIB));
    phone.take(json!("plain"));
    // While the scanner is down nothing passes unscanned, and plain captures do not wait.
    unreachable(phone.sync().await);
    assert_eq!((phone.pending(), column(&hub.feed().await, "/seq")), (3, vec!["4".to_owned()]));

    let hasty = phone.take_photo(&[b"released before its scan", MARKER].concat()).id;
    unreachable(phone.sync().await);
    let release = async |id: String| {
        hub.post(IT, &format!("/quarantine/{id}/release"), json!({})).await.ok();
        hub.feed().await.pop().unwrap()["attachments"][0].clone()
    };
    assert_eq!(release(hasty.to_string()).await["status"], "wanted");

    let _running =
        command(clamd).arg("-c").arg(folder.path().join("clamd.conf")).stdout(Stdio::null()).spawn().unwrap();
    listening(port).await;
    assert_eq!(phone.synced().await, (2, 2));
    let released = hub.feed().await.into_iter().find(|item| item["id"] == hasty.to_string()).unwrap();
    hub.download(&released["attachments"][0]).await.refused(409, "conflict");
    let held = hub.quarantine().await;
    assert_eq!(
        (column(&held, "/seq"), column(&held, "/reason")),
        (vec!["2".to_owned(), "3".to_owned()], vec!["attachment_infected".to_owned(); 2])
    );
    phone.take_photo(&[&Seeded(2).bytes(200_000), MARKER].concat());
    assert_eq!(phone.synced().await, (0, 1), "a file that failed once was trusted the second time");
    assert!(hub.download(&release(text(&held[0]["id"])).await).await.body.ends_with(MARKER));
}

async fn nodes_share_an_s3_store(db: Db) {
    let Some(S3 { endpoint, settings: s3, .. }) = &S3::start().await else { return };
    let hub =
        TestHub::start_with(db, &format!("[attachments]\nstore = 's3://bucket/hub'\n[attachments.s3]\n{s3}"))
            .await;
    let (other, phone) = (hub.another_node().await, Phone::ready(&hub).await);

    // Large enough to be stored in parts.
    let video = Seeded(9).bytes(11 * MIB);
    phone.take_photo(&video);
    assert_eq!(phone.synced().await, (1, 0));
    let url = text(&other.feed().await[0]["attachments"][0]["url"]).replace(&hub.url, &other.url);
    assert!(other.download(&json!({ "url": url })).await.body == video);
    let listing = get(format!("{endpoint}/bucket?list-type=2")).send().await.text();
    assert!(
        listing.matches("<Key>").count() == 1
            && listing.contains("<Key>hub/files/")
            && !hub.data.join("attachments").exists(),
        "{listing}"
    );
}

on_both!(a_capture_whose_file_fails_the_scan_is_held, nodes_share_an_s3_store);
