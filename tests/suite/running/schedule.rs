//! Scheduled backups, to a folder and to an S3 store.

use fieldpass_tests::processes::{Ran, binary, command};
use fieldpass_tests::s3::S3;

use super::{on, path};
use crate::prelude::*;

const TO_A_FOLDER: &str = "[backup]\nstore = '../shelf'\n";

async fn made(hub: &TestHub, count: usize) {
    let finished =
        "SELECT CAST(COUNT(*) AS TEXT) FROM audit, jobs WHERE event = 'hub.backed_up' AND name = 'backup'
                    AND succeeded_at > (SELECT MAX(at) - 60000 FROM audit WHERE event = 'hub.backed_up')";
    eventually("a scheduled backup", async || {
        (hub.sql(finished).await.unwrap() == [count.to_string()]).then_some(())
    })
    .await;
}

async fn shipped(hub: &TestHub) {
    eventually("the journal's copy", async || {
        (hub.count("journal WHERE NOT shipped").await == 0).then_some(())
    })
    .await;
}

fn on_shelf(hub: &TestHub, part: &str) -> usize {
    let names = files_in(&hub.folder().join("shelf")).into_iter();
    names.filter(|file| path(file).contains(part) && !path(file).contains('#')).count()
}

/// The machine is lost with its database, its attachments and its journal.
async fn the_store_alone_brings_the_hub_back(
    mut hub: TestHub,
    store: &str,
    environment: Vec<(String, String)>,
) {
    made(&hub, 1).await;
    let (phone, photo) = (Phone::ready(&hub).await, Seeded(1).bytes(300_000));
    phone.take_photo(&photo);
    phone.synced().await;
    hub.world.pass(DAY);
    made(&hub, 2).await;
    hub.revoke(phone.id()).await;
    shipped(&hub).await;

    hub.stop().await;
    let key = hub.folder().join("kept.key");
    std::fs::copy(hub.data.join("master.key"), &key).unwrap();
    std::fs::remove_dir_all(&hub.data).unwrap();
    hub.db = hub.db.fresh().await;
    let mut restore = command(binary("fieldpass"));
    restore.args(["restore", store, "--master-key", path(&key), "--data", path(&hub.data)]).envs(environment);
    let restored =
        Ran::from(restore.envs(hub.db.url().map(|url| ("FIELDPASS_DATABASE_URL", url))), b"").await;
    assert_eq!(
        restored.says("1 attachment.").says("Replayed 1 later revocation.").says("the backup store").err,
        ""
    );

    hub.resume().await;
    assert!(hub.download(&hub.feed().await[0]["attachments"][0]).await.body == photo);
    assert_eq!(hub.device(phone.id()).await["status"], "revoked");
}

async fn a_folder_of_backups_brings_the_hub_back(db: Db) {
    let hub = TestHub::start_with(db, TO_A_FOLDER).await;
    let store = hub.folder().join("shelf");
    the_store_alone_brings_the_hub_back(hub, path(&store), Vec::new()).await;
}

#[tokio::test]
async fn an_s3_store_of_backups_brings_the_hub_back() {
    let Some(s3) = S3::start().await else { return };
    let hub = TestHub::start_with(
        Db::Sqlite,
        &format!("[backup]\nstore = 's3://bucket/kept'\n[backup.s3]\n{}", s3.settings),
    )
    .await;
    let variable = |line: &str| {
        let (name, value) = line.split_once(" = ").unwrap();
        (format!("FIELDPASS_BACKUP__S3__{}", name.to_uppercase()), value.trim_matches('\'').to_owned())
    };
    the_store_alone_brings_the_hub_back(hub, "s3://bucket/kept", s3.settings.lines().map(variable).collect())
        .await;
}

async fn old_backups_go_after_730_days(db: Db) {
    let hub = TestHub::start_with(db, &format!("{TO_A_FOLDER}[retention]\ncapture_days = 30")).await;
    let _other_node = hub.another_node().await;
    made(&hub, 1).await;
    std::fs::write(hub.folder().join("shelf/0-not-the-hubs.backup"), "").unwrap();
    let phone = Phone::ready(&hub).await;
    phone.take_photo(b"a small photo");
    phone.synced().await;
    let after = async |days: u32, count| {
        hub.world.pass(days * DAY);
        made(&hub, count).await;
    };

    after(2, 2).await;
    after(40, 3).await;
    hub.sweep().await;
    after(687, 4).await;
    // Two nodes made one each time, and the photo was stored once.
    assert_eq!((on_shelf(&hub, "Z.backup"), on_shelf(&hub, "files/")), (4, 1));
    after(2, 5).await;
    eventually("the first to go", async || (on_shelf(&hub, "Z.backup") == 4).then_some(())).await;
    assert_eq!((on_shelf(&hub, "shelf/20310303T"), on_shelf(&hub, "files/")), (0, 1));
    after(60, 6).await;
    eventually("the photo to go", async || (on_shelf(&hub, "files/") == 0).then_some(())).await;
    assert_eq!((on_shelf(&hub, "Z.backup"), on_shelf(&hub, "not-the-hubs")), (3, 1));
    assert_ne!(on_shelf(&hub, "journal/20310303T"), 0, "a backup that was kept elsewhere needs it");
}

async fn a_backup_that_fails_is_tried_again_and_revocation_does_not_wait_for_it(db: Db) {
    let hub = TestHub::start_with(db, TO_A_FOLDER).await;
    made(&hub, 1).await;
    shipped(&hub).await;
    let (first, journal) =
        (hub.metric("fieldpass_last_backup_timestamp_seconds").await, hub.folder().join("shelf/journal"));
    std::fs::rename(&journal, hub.folder().join("journal-aside")).unwrap();
    std::fs::write(&journal, "in the way").unwrap();

    hub.disable(OP2).await;
    assert_eq!(hub.metric("fieldpass_unshipped_revocations").await, 1.0);
    hub.world.pass(DAY);
    eventually("a try to fail", async || {
        (hub.metric("fieldpass_backup_failures_total").await == 1.0).then_some(())
    })
    .await;
    assert_eq!(hub.metric("fieldpass_last_backup_timestamp_seconds").await, first);

    std::fs::remove_file(&journal).unwrap();
    shipped(&hub).await;
    hub.world.pass(11 * MINUTE);
    made(&hub, 2).await;
    on(&hub, &["restore", path(&hub.folder().join("shelf")), "--dry-run"]).await.says("2031-03-04T06:");
}

async fn a_clock_that_was_once_ahead_does_not_stop_the_schedule(db: Db) {
    let hub = TestHub::start_with(db, TO_A_FOLDER).await;
    made(&hub, 1).await;
    hub.world.pass(HOUR);
    hub.sql(&format!("UPDATE jobs SET due_at = {}", (hub.world.now() + 365 * DAY).millis())).await.unwrap();
    made(&hub, 2).await;
}

async fn a_restore_replays_revocations_whatever_the_clock_showed(db: Db) {
    let mut hub = TestHub::start_with(db, &format!("{TO_A_FOLDER}every_hours = 168")).await;
    made(&hub, 1).await;
    for (email, brought_back_with) in [(OP1, 0), (OP2, 5)] {
        hub.world.set_hub_error(brought_back_with);
        hub.disable(email).await;
        let enable = format!("/users/{}/enable", hub.user_id(email).await);
        hub.post(IT, &enable, json!({ "reason": "back" })).await.ok();
    }
    hub.world.set_hub_error(0);
    hub.world.pass(HOUR);
    hub.get(IT, "/plants").await.ok();
    hub.sql("UPDATE jobs SET due_at = 0 WHERE name = 'backup'").await.unwrap();
    made(&hub, 2).await;
    for (email, disabled_with) in [(OP2, 0), (OP1, -5)] {
        hub.world.set_hub_error(disabled_with);
        hub.disable(email).await;
        shipped(&hub).await;
    }
    hub.world.set_hub_error(0);

    // Only the store is left to say who was disabled.
    hub.stop().await;
    std::fs::remove_file(hub.data.join("revocations.journal")).unwrap();
    hub.sql("DELETE FROM journal").await.unwrap();
    let store = hub.folder().join("shelf");
    on(&hub, &["restore", path(&store)]).await.says("Replayed 2 later revocations");
    hub.resume().await;
    assert_eq!(hub.count("users WHERE NOT active").await, 2);
}

on_both!(
    a_restore_replays_revocations_whatever_the_clock_showed,
    a_clock_that_was_once_ahead_does_not_stop_the_schedule,
    a_folder_of_backups_brings_the_hub_back,
    old_backups_go_after_730_days,
    a_backup_that_fails_is_tried_again_and_revocation_does_not_wait_for_it,
);
