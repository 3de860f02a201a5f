//! A store that the disk has damaged: what can be read is saved, and what cannot is named.

use std::collections::BTreeSet;

use fieldpass_agent_core::CaptureState;

use crate::prelude::*;

const PAGE: usize = 4096;

fn damage(phone: &mut Phone, harm: impl FnOnce(&mut Vec<u8>)) {
    phone.restart();
    let mut bytes = std::fs::read(phone.database()).unwrap();
    harm(&mut bytes);
    std::fs::write(phone.database(), bytes).unwrap();
}

fn sql(phone: &mut Phone, statement: &str) {
    phone.restart();
    rusqlite::Connection::open(phone.database()).unwrap().execute_batch(statement).unwrap();
}

fn losses(phone: &Phone) -> String {
    phone.status().unwrap().losses.iter().map(|loss| format!("{}\n", loss.message)).collect()
}

async fn at_hub(hub: &TestHub) -> BTreeSet<String> {
    column(&[hub.feed().await, hub.quarantine().await].concat(), "/id").into_iter().collect()
}

#[tokio::test]
async fn a_destroyed_header_and_schema_cost_nothing() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    hub.publish("a", json!({ "body": 1 })).await;
    phone.synced().await;
    let mut ids = phone.take_readings(300);
    ids.push(phone.take(json!("x".repeat(100_000))).id.to_string());
    ids.push(phone.take_photo(b"a photo").id.to_string());
    let other_process = phone.process();
    damage(&mut phone, |bytes| bytes[..PAGE].fill(0xA5));

    phone.is(State::Active);
    assert!(losses(&phone).contains("No unsent capture is missing"));
    ids.push(other_process.capture("reading", b"1", &[]).unwrap().id.to_string());
    assert_eq!(phone.synced().await, (303, 0));
    assert_eq!((at_hub(&hub).await, phone.order_keys()), (ids.into_iter().collect(), vec!["a".to_owned()]));
}

#[tokio::test]
async fn a_bad_page_costs_only_the_captures_on_it_and_they_are_named() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    let ids = phone.take_readings(300);
    phone.restart();
    let query = "SELECT sealed FROM captures WHERE seq = 150";
    let sealed: Vec<u8> =
        rusqlite::Connection::open(phone.database()).unwrap().query_row(query, [], |row| row.get(0)).unwrap();
    damage(&mut phone, |bytes| {
        let page = bytes.windows(sealed.len()).position(|window| window == sealed).unwrap() / PAGE;
        bytes[page * PAGE..][..PAGE].fill(0);
    });
    let (delivered, held) = phone.synced().await;
    let (first_lost, last_lost) = (delivered + 1, 300 - held);
    assert!((first_lost..=last_lost).contains(&150) && last_lost - first_lost < 20);
    assert!(
        losses(&phone).contains(&format!("could not be read: {first_lost} to {last_lost}.")),
        "{}",
        losses(&phone)
    );
    assert_eq!(column(&hub.quarantine().await, "/id"), ids[last_lost as usize..]);
    assert_eq!(phone.take(json!(1)).seq, 301);
    assert_eq!(phone.synced().await, (1, 0));
}

#[tokio::test]
async fn damage_to_any_one_page_never_stops_the_agent_or_goes_unreported() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    phone.take_readings(40);
    phone.back_up();
    let pages = std::fs::metadata(phone.database()).unwrap().len() as usize / PAGE;
    let mut random = Seeded(5);
    for page in 0..pages {
        phone.restore();
        damage(&mut phone, |bytes| bytes[page * PAGE..][..PAGE].copy_from_slice(&random.bytes(PAGE)));
        let (delivered, held) = phone.synced().await;
        assert!(
            delivered + held == 40 || losses(&phone).contains("could not be read"),
            "page {page}: {delivered} + {held}, {}",
            losses(&phone)
        );
        assert!(delivered + held >= 20, "page {page}");
        phone.login(OP1).await.unwrap();
        phone.take(json!(page));
        assert_eq!(phone.synced().await, (1, 0), "page {page}");
    }
    assert_eq!(at_hub(&hub).await.len(), 40 + pages);
}

#[tokio::test]
async fn captures_still_in_the_log_are_saved_too() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    phone.restart();
    let ids = phone.take_readings(50);
    // A copy taken while the app runs is what a crash leaves: the newest rows are only in the log.
    let crashed = scratch();
    copy_folder(&phone.dir, &crashed.path().join("copy"));
    phone.restart();
    copy_folder(&crashed.path().join("copy"), &phone.dir);
    damage(&mut phone, Vec::clear);
    assert_eq!(phone.synced().await, (50, 0));
    assert_eq!(column(&hub.feed().await, "/id"), ids);
}

#[tokio::test]
async fn an_emptied_or_removed_database_is_reported_and_the_device_stays_enrolled() {
    let (_hub, mut phone) = field(Db::Sqlite).await;
    let id = phone.id();
    for empty in [
        |phone: &mut Phone| damage(phone, Vec::clear),
        |phone: &mut Phone| std::fs::remove_file(phone.database()).unwrap(),
    ] {
        phone.restart();
        empty(&mut phone);
        assert_eq!((phone.state().unwrap(), phone.id()), (State::SignedOut, id));
        assert!(losses(&phone).contains("no longer says"));
        phone.login(OP1).await.unwrap();
        phone.take(json!(1));
        assert_eq!(phone.synced().await, (1, 0));
    }
}

#[tokio::test]
async fn one_altered_capture_is_set_aside_and_blocks_nothing() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    let ids = phone.take_readings(5);
    sql(&mut phone, "UPDATE captures SET sealed = zeroblob(length(sealed)) WHERE seq = 3");
    let report = phone.sync().await.unwrap();
    assert_eq!((report.delivered, report.held, report.pending), (2, 2, 0));
    assert!(report.warnings[0].contains(&ids[2]) && losses(&phone).contains("Capture 3"));
    assert_eq!(phone.captures(3).unwrap()[2].state, CaptureState::Unreadable);
    assert_eq!(column(&hub.quarantine().await, "/reason"), ["broken_chain"; 2]);
    phone.take(json!(1));
    assert_eq!(phone.synced().await, (1, 0));
}

#[tokio::test]
async fn a_damaged_capture_of_a_lost_enrolment_blocks_nothing_either() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    phone.take_readings(5);
    sql(&mut phone, "UPDATE captures SET sealed = zeroblob(length(sealed)) WHERE seq = 3");
    phone.keys.lose_all();
    phone.enroll(&hub.link().await).await.unwrap();
    assert_eq!(phone.synced().await, (0, 4));
    assert!(losses(&phone).contains("Capture 3"));
}

#[tokio::test]
async fn a_damaged_lease_sign_in_or_document_costs_no_capture() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    hub.publish("a", json!({ "body": 1 })).await;
    phone.synced().await;
    sql(&mut phone, "UPDATE documents SET sealed = x'00'");
    assert!(phone.order_keys().is_empty() && losses(&phone).contains("documents in orders"));
    phone.synced().await;
    assert_eq!(phone.order_keys(), ["a"]);

    phone.take(json!(1));
    sql(&mut phone, "UPDATE leases SET sealed = x'00'; UPDATE operators SET sealed = x'00'");
    phone.is(State::SignedOut);
    assert_eq!(phone.synced().await, (0, 1));
    assert_eq!(column(&hub.quarantine().await, "/reason"), ["lease_invalid"]);
}

#[tokio::test]
async fn a_store_from_a_later_release_is_left_alone() {
    let (_hub, mut phone) = field(Db::Sqlite).await;
    phone.take(json!(1));
    sql(&mut phone, "PRAGMA user_version = 99");
    assert!(matches!(phone.status(), Err(Error::Failed(message)) if message.contains("later release")));
    sql(&mut phone, "PRAGMA user_version = 1");
    assert_eq!(phone.synced().await, (1, 0));
}

#[tokio::test]
async fn an_index_that_leaves_captures_out_loses_none_even_in_a_wipe() {
    let hub = TestHub::start(Db::Sqlite).await;
    for is_revoked in [false, true] {
        let mut phone = Phone::ready(&hub).await;
        let ids = phone.take_readings(5);
        if is_revoked {
            hub.revoke(phone.id()).await;
        }
        phone.restart();
        let query = "SELECT rootpage FROM sqlite_schema WHERE name = 'captures_by_stage'";
        let root: u32 = rusqlite::Connection::open(phone.database())
            .unwrap()
            .query_row(query, [], |row| row.get(0))
            .unwrap();
        // One bit of the page's count of entries.
        damage(&mut phone, |bytes| bytes[(root as usize - 1) * PAGE + 4] ^= 4);
        assert_eq!(phone.sync().await.unwrap().wiped, is_revoked);
        assert!(at_hub(&hub).await.is_superset(&ids.into_iter().collect()));
    }
}

#[tokio::test]
async fn damage_beside_a_seal_is_mended_from_it() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    let ids = phone.take_readings(3);
    sql(
        &mut phone,
        "UPDATE captures SET hash = zeroblob(32) WHERE seq = 3; UPDATE captures SET device = zeroblob(16) WHERE seq = 2",
    );
    assert_eq!((phone.synced().await, phone.synced().await), ((3, 0), (0, 0)));
    assert_eq!(column(&hub.feed().await, "/id"), ids);
}
