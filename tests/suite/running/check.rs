//! `fieldpass check`.

use fieldpass_tests::processes::{fieldpass, free_port};
use fieldpass_tests::provider::MockProvider;

use super::on;
use crate::prelude::*;

async fn check_names_each_thing_that_is_wrong(db: Db) {
    let (folder, mock) = (scratch(), MockProvider::start().await);
    let data = folder.path().join("hub");
    let check = async |settings: &str| {
        let own = format!("listen = '127.0.0.1:{}'\n{settings}", free_port());
        std::fs::write(data.join("fieldpass.toml"), own).unwrap();
        fieldpass(&["check"], &data, &db).await
    };
    let fails = async |settings: &str, line: &str| {
        let ran = check(settings).await;
        assert!(ran.code == 1 && ran.out.contains(line) && ran.err.contains("one check failed"), "{ran:?}");
    };
    fieldpass(&["init", "--owner", "owner@corp.example", "--provider", "other"], &data, &db)
        .await
        .says("Set up");
    let provider = format!(
        "[providers.other]{}",
        mock.settings().split("[providers.other]").nth(1).unwrap().split("[providers.").next().unwrap()
    );

    let good = check(&format!("[backup]\nstore = 'kept'\n{provider}")).await;
    good.says("ok    provider other")
        .says("ok    database")
        .says("ok    attachments")
        .says("ok    backups")
        .says("warn  public address");
    assert!(files_in(&data.join("kept")).is_empty() && !good.out.contains("the-secret"));
    check(&provider).await.says("warn  backups: none are scheduled");

    fails("", "FAIL  providers: no admin can sign in").await;
    fails(&format!("[attachments]\nclamd = '127.0.0.1:{}'\n{provider}", free_port()), "FAIL  virus scanner")
        .await;
    fails(&format!("[backup]\nstore = 'master.key/under'\n{provider}"), "FAIL  backups").await;
    check("[backup]\nkeep_days = 0").await.fails(2, "backup.keep_days");
    check("metrics_token = 'short'").await.fails(2, "at least 24 characters");
    mock.change(|script| script.is_down = true);
    fails(&provider, "FAIL  provider other").await;
    mock.change(|script| script.is_down = false);
    std::fs::write(data.join("master.key"), "A".repeat(43)).unwrap();
    fails(&provider, "the master key does not belong").await;
}

async fn check_passes_beside_a_running_demo(db: Db) {
    let hub = TestHub::start(db).await;
    let before = hub.census().await;
    on(&hub, &["check"]).await.says("ok    database");
    assert_eq!(hub.census().await, before);
}

on_both!(check_names_each_thing_that_is_wrong, check_passes_beside_a_running_demo);
