//! Capturing, the queue, and what the operator sees of it.

use fieldpass_agent_core::CaptureState;

use crate::prelude::*;

#[tokio::test]
async fn a_bad_capture_is_refused_before_it_is_queued() {
    let (hub, phone) = field(Db::Sqlite).await;
    let string_of = |bytes: usize| format!("\"{}\"", "x".repeat(bytes - 2)).into_bytes();
    for (kind, payload, cause) in [
        ("reading", string_of(256 * 1024 + 1), "256 KiB"),
        ("reading", ("[".repeat(65) + &"]".repeat(65)).into_bytes(), "64 levels"),
        ("reading", b"{\"a\": 1,}".to_vec(), "column 9"),
        ("reading", b"".to_vec(), "one JSON value"),
        ("reading", b"\"\xFF\"".to_vec(), "UTF-8"),
        ("two words", b"1".to_vec(), "kind"),
    ] {
        assert!(
            matches!(phone.capture(kind, &payload, &[]), Err(Error::Input(message)) if message.contains(cause)),
            "{cause}"
        );
    }
    assert!(phone.capture_many("reading", &[b"1", b"{"], &[]).is_err());
    assert_eq!(phone.capture("reading", &string_of(256 * 1024), &[]).unwrap().seq, 1);

    hub.set_app("field", json!({ "device": { "kinds": ["reading"] } })).await.ok();
    assert_eq!(phone.synced().await, (1, 0));
    assert!(
        matches!(phone.capture("hazard", b"1", &[]), Err(Error::Input(message)) if message.contains("only reading"))
    );
    not_allowed(phone.capture("reading", b"1", &[phone.file("a.jpg", b"a")]), State::Active);
}

#[tokio::test]
async fn nothing_in_the_folder_is_readable() {
    let (_hub, phone) = field(Db::Sqlite).await;
    let begun = phone.begin_login(REDIRECT, None).unwrap();
    phone
        .capture(
            "leak-report",
            br#"{"note":"valve-seven"}"#,
            &[phone.file("wellhead.jpg", b"pixels-of-the-wellhead")],
        )
        .unwrap();
    let tokens: Value =
        serde_json::from_slice(phone.link.replies.lock().unwrap().last().unwrap().body()).unwrap();
    let ends = ["access_token", "refresh_token", "lease"]
        .map(|name| text(&tokens[name]).split_off(text(&tokens[name]).len() - 30));
    let state = parameter(&begun, "state").unwrap();
    for secret in ["valve-seven", "leak-report", "wellhead", OP1, &state, &ends[0], &ends[1], &ends[2]] {
        assert!(!folder_holds(&phone.dir, secret), "{secret}");
    }
    assert!(folder_holds(&phone.dir, "Test phone"), "the search finds nothing at all");
    use std::os::unix::fs::PermissionsExt;
    assert!(
        files_in(&phone.dir).iter().all(|file| file.metadata().unwrap().permissions().mode() & 0o077 == 0)
    );
}

#[tokio::test]
async fn a_backlog_goes_in_few_small_requests() {
    let (hub, phone) = field(Db::Sqlite).await;
    let ids = phone.take_readings(5000);
    phone.link.log.lock().unwrap().clear();
    assert_eq!(phone.synced().await, (5000, 0));
    assert_eq!(column(&hub.feed().await, "/id"), ids);
    let log = phone.link.log.lock().unwrap();
    assert!(log.len() < 12 && log.iter().map(|(_, bytes)| bytes).sum::<usize>() < 5000 * 10, "{log:?}");
}

#[tokio::test]
async fn a_reconnect_with_a_live_token_takes_two_round_trips() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    hub.publish("a", json!({ "body": 1 })).await;
    phone.take_readings(5);
    phone.restart();
    phone.link.log.lock().unwrap().clear();
    let report = phone.sync().await.unwrap();
    assert_eq!((report.delivered, report.pulled, phone.link.requests_to("")), (5, 1, 2));
}

#[tokio::test]
async fn captures_from_several_threads_and_processes_form_one_chain() {
    let (hub, phone) = field(Db::Sqlite).await;
    std::thread::scope(|threads| {
        for agent in [phone.clone(), phone.clone(), phone.process(), phone.process()] {
            threads.spawn(move || (0..25).for_each(|_| _ = agent.capture("reading", b"1", &[]).unwrap()));
        }
    });
    assert_eq!(phone.synced().await, (100, 0));
    assert_eq!(column(&hub.feed().await, "/seq"), (1..=100).map(|seq| seq.to_string()).collect::<Vec<_>>());
}

#[tokio::test]
async fn the_operator_sees_each_capture_queued_delivered_held_and_reviewed() {
    let (hub, phone) = field(Db::Sqlite).await;
    let states = || phone.captures(10).unwrap().iter().rev().map(|entry| entry.state).collect::<Vec<_>>();
    phone.take(json!(1));
    let held = ["hazard", "note"].map(|kind| phone.capture(kind, b"1", &[]).unwrap().id);
    assert_eq!((states(), phone.status().unwrap().last_sync), (vec![CaptureState::Queued; 3], None));

    hub.set_app("field", json!({ "device": { "kinds": ["reading"] } })).await.ok();
    assert_eq!(phone.synced().await, (1, 2));
    assert_eq!(states(), [CaptureState::Delivered, CaptureState::Held, CaptureState::Held]);
    let (newest, status) = (phone.captures(1).unwrap().remove(0), phone.status().unwrap());
    assert_eq!(
        (newest.id, newest.kind.unwrap().as_str(), newest.operator.as_deref()),
        (held[1], "note", Some(OP1))
    );
    assert!(newest.explanation.unwrap().contains("do not allow this capture"));
    assert!(status.held == 2 && hub.world.now().since(status.last_sync.unwrap()) < MINUTE);

    hub.post(IT, &format!("/quarantine/{}/release", held[0]), json!({})).await.ok();
    hub.post(IT, &format!("/quarantine/{}/discard", held[1]), json!({ "reason": "a test" })).await.ok();
    assert_eq!(phone.synced().await, (0, 0));
    assert_eq!(states(), [CaptureState::Delivered, CaptureState::Delivered, CaptureState::Discarded]);
}

#[tokio::test]
async fn sent_captures_are_kept_for_a_week_and_unsent_ones_for_ever() {
    let (hub, phone) = field(Db::Sqlite).await;
    phone.take_photo(b"a photo");
    phone.synced().await;
    hub.world.pass(6 * DAY);
    phone.synced().await;
    assert_eq!((phone.rows("captures"), files_in(&phone.dir.join("files")).len()), (1, 1));
    phone.take(json!("made on the sixth day"));
    hub.world.pass(25 * DAY);
    assert_eq!(phone.synced().await, (1, 0));
    assert_eq!(
        (phone.rows("captures"), phone.rows("leases"), files_in(&phone.dir.join("files")).len()),
        (1, 1, 0)
    );
}

#[tokio::test]
async fn kept_captures_are_capped_in_size() {
    let (_hub, phone) = field(Db::Sqlite).await;
    let payload = json!("x".repeat(256 * 1024 - 2)).to_string();
    phone.capture_many("reading", &vec![payload.as_bytes(); 260], &[]).unwrap();
    assert_eq!(phone.synced().await, (260, 0));
    assert_eq!((phone.rows("captures"), phone.captures(1).unwrap()[0].seq), (255, 260));
}
