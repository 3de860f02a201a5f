//! `fieldpass audit verify`, against a log that someone with the database's password has altered.

use fieldpass_tests::processes::{Ran, binary, command};

use super::*;

async fn verify(hub: &TestHub, more: &[&str]) -> Ran {
    let mut verify = command(binary("fieldpass"));
    verify.args(["audit", "verify", "--data"]).arg(&hub.data).args(more);
    verify.args(hub.db.url().into_iter().flat_map(|url| ["--database-url".into(), url]));
    Ran::from(&mut verify, b"").await
}

async fn tamper(hub: &TestHub, statements: &str) {
    let tables = ["audit", "audit_seals", "audit_checkpoints"];
    let unguard = tables.map(|table| match hub.db {
        Db::Sqlite => {
            format!("DROP TRIGGER IF EXISTS {table}_no_update; DROP TRIGGER IF EXISTS {table}_no_delete;")
        }
        Db::Postgres(_) => format!("ALTER TABLE {table} DISABLE TRIGGER USER;"),
    });
    hub.sql(&(unguard.concat() + statements)).await.unwrap();
}

/// Returns the file, and the entry that it signs.
async fn keep_checkpoint(hub: &TestHub) -> (String, i64) {
    let (file, checkpoint) = (hub.folder().join("checkpoint.json"), hub.get(IT, "/audit/checkpoint").await);
    std::fs::write(&file, checkpoint.text()).unwrap();
    (file.display().to_string(), checkpoint.ok()["entry"].as_i64().unwrap())
}

async fn a_log_verifies_beside_a_hub_that_is_writing_to_it(db: Db) {
    let hub = TestHub::start(db).await;
    let (kept, _) = keep_checkpoint(&hub).await;
    let writing = futures_util::future::join_all((0..8).map(|_| hub.sign_in("portal", OP1, None)));
    let (_, ran) = tokio::join!(writing, verify(&hub, &[]));
    assert!(ran.code == 0 && ran.out.contains("whole"), "{ran:?}");
    keep_checkpoint(&hub).await;
    assert_eq!(verify(&hub, &["--checkpoint", &kept]).await.code, 0);
    assert_eq!(hub.count("audit_seals").await, hub.count("audit").await);
}

async fn verify_names_the_first_entry_that_is_wrong(db: Db) {
    let mut hub = TestHub::start(db).await;
    keep_checkpoint(&hub).await;
    hub.stop().await;
    // Each is earlier than the one before, so each in turn is the first.
    for (statements, verdict) in [
        ("UPDATE audit_hours SET last_id = 21 WHERE first_id = 1", "entry 22 is hidden"),
        ("UPDATE audit SET details = '{}' WHERE id = 20", "entry 20 has been changed"),
        ("UPDATE audit SET at = at + 1 WHERE id = 18", "entry 18 has been changed"),
        ("UPDATE audit SET ip = '' WHERE id = 16", "entry 16 has been changed"),
        ("DELETE FROM audit WHERE id = 14", "entry 14 is missing"),
        ("DELETE FROM audit WHERE id = 12; DELETE FROM audit_seals WHERE id = 12", "entry 12 is missing"),
        ("DELETE FROM audit_seals WHERE id = 9", "entry 9 has no seal"),
        (
            "DELETE FROM audit WHERE id = 5; DELETE FROM audit_seals WHERE id = 5; UPDATE audit_seals SET previous = 4 WHERE id = 6",
            "entry 6 has been changed",
        ),
        ("DELETE FROM audit WHERE id = 1", "entry 1 is missing"),
    ] {
        tamper(&hub, statements).await;
        verify(&hub, &[]).await.fails(1, verdict);
    }
}

async fn a_checkpoint_kept_elsewhere_catches_a_cut_off_tail(db: Db) {
    let mut hub = TestHub::start(db).await;
    hub.disable(OP1).await;
    let (kept, last) = keep_checkpoint(&hub).await;
    hub.stop().await;
    let cut = ["audit", "audit_seals", "audit_checkpoints"]
        .map(|table| format!("DELETE FROM {table} WHERE id >= {last};"));
    tamper(&hub, &cut.concat()).await;
    assert_eq!(verify(&hub, &[]).await.code, 0);
    verify(&hub, &["--checkpoint", &kept]).await.fails(1, "cut off");

    hub.resume().await;
    hub.sign_in("portal", OP2, None).await;
    hub.stop().await;
    verify(&hub, &["--checkpoint", &kept]).await.fails(1, "cut back");
}

async fn the_hub_cannot_be_made_to_seal_altered_entries_in_silence(db: Db) {
    for is_running in [true, false] {
        let mut hub = TestHub::start(db.fresh().await).await;
        keep_checkpoint(&hub).await;
        if !is_running {
            hub.stop().await;
        }
        tamper(&hub, "UPDATE audit SET user_email = 'x' WHERE id = 20; DELETE FROM audit_checkpoints; DELETE FROM audit_seals WHERE id >= 20").await;
        if !is_running {
            hub.resume().await;
        }
        keep_checkpoint(&hub).await;
        verify(&hub, &[]).await.fails(1, "cut back to entry 19");
        let breaks = hub.audit("audit.chain_broken").await;
        assert_eq!(
            (breaks.len(), verify(&hub, &["--restored", &breaks[0]["id"].to_string()]).await.code),
            (1, 0)
        );
    }
}

async fn a_restore_that_removes_the_mark_verifies(db: Db) {
    let mut hub = TestHub::start(db).await;
    hub.back_up().await;
    hub.disable(OP1).await;
    hub.stop().await;
    std::fs::remove_file(hub.data.join("audit.mark")).unwrap();
    hub.restore().await;
    keep_checkpoint(&hub).await;
    assert_eq!(verify(&hub, &[]).await.code, 0);
}

async fn an_entry_keeps_the_address_that_it_was_written_with(db: Db) {
    let hub = TestHub::start(db).await;
    let id = hub.user_id(OP1).await;
    hub.post(
        IT,
        &format!("/users/{id}/provider"),
        json!({ "provider": "google", "email": "moved@example.org", "reason": "x" }),
    )
    .await
    .ok();
    assert_eq!(hub.list(IT, &format!("/audit?user_id={id}")).await[0]["user_email"], OP1);
}

async fn another_hubs_checkpoint_is_refused(db: Db) {
    let (other, hub) = (TestHub::start(db.fresh().await).await, TestHub::start(db).await);
    verify(&hub, &["--checkpoint", &keep_checkpoint(&other).await.0])
        .await
        .fails(1, "not a checkpoint of this hub's");
}

on_both!(
    a_log_verifies_beside_a_hub_that_is_writing_to_it,
    verify_names_the_first_entry_that_is_wrong,
    a_checkpoint_kept_elsewhere_catches_a_cut_off_tail,
    the_hub_cannot_be_made_to_seal_altered_entries_in_silence,
    a_restore_that_removes_the_mark_verifies,
    an_entry_keeps_the_address_that_it_was_written_with,
    another_hubs_checkpoint_is_refused,
);
