//! `fieldpass backup` and `fieldpass restore`.

use std::path::{Path, PathBuf};

use fieldpass_tests::processes::{AgentCli, HubProcess, fieldpass};
use tempfile::TempDir;

use super::{path, tables};
use crate::prelude::*;

struct Site {
    hub: HubProcess,
    db: Db,
    agent: AgentCli,
    file: PathBuf,
    folder: TempDir,
}

impl Site {
    async fn start(db: Db) -> Self {
        let folder = scratch();
        let hub = HubProcess::start(&folder.path().join("hub"), &db).await;
        let agent = AgentCli::ready(folder.path(), &hub, OP1).await;
        Self { hub, db, agent, file: folder.path().join("night.backup"), folder }
    }

    async fn run(&self, command: &str, more: &[&str]) -> processes::Ran {
        fieldpass(&[&[command, path(&self.file)], more].concat(), &self.hub.data, &self.db).await
    }

    async fn deliver(&self, payload: &str, more: &[&str]) {
        self.agent.feed(&[&["capture", "reading"], more].concat(), payload).await.ok();
        self.agent.run(&["sync"]).await.ok();
    }

    /// All that is left is the backup and a copy of the master key, which is returned.
    async fn burn_down(&mut self) -> PathBuf {
        self.hub.kill().await;
        let key = self.folder.path().join("kept.key");
        std::fs::copy(self.hub.data.join("master.key"), &key).unwrap();
        std::fs::remove_dir_all(&self.hub.data).unwrap();
        self.db = self.db.fresh().await;
        self.hub.arguments =
            self.db.url().into_iter().flat_map(|url| ["--database-url".into(), url]).collect();
        key
    }
}

async fn a_backup_made_beside_a_running_hub_restores_all_of_it(db: Db) {
    let mut site = Site::start(db).await;
    let (video, file) = (Seeded(1).bytes(5_000_000), site.folder.path().join("video.mp4"));
    std::fs::write(&file, &video).unwrap();
    site.deliver(r#"{"note": "valve\tleaks\\ 弁"}"#, &["--attach", path(&file)]).await;
    site.hub.publish("one", json!({ "body": "line\nbreak\ttab \\N" })).await;
    let (feed, portal) = (site.hub.feed().await, site.hub.sign_in("portal", OP2, None).await);

    // Work goes on all through it.
    let busy = async {
        for round in 0..5 {
            site.deliver(&round.to_string(), &[]).await;
        }
    };
    tokio::join!(site.run("backup", &[]), busy).0.says("and 1 attachment to");
    let master = std::fs::read_to_string(site.hub.data.join("master.key")).unwrap();
    assert!(["valve", OP1, "SQLite", master.trim()].iter().all(|secret| !folder_holds(&site.file, secret)));
    assert_eq!(site.hub.audit("hub.backed_up").await.len(), 1);

    let key = site.burn_down().await;
    site.run("restore", &[]).await.fails(1, "--master-key");
    site.run("restore", &["--master-key", path(&key), "--dry-run"]).await.says("is whole");
    assert!(!site.hub.data.exists());
    site.run("restore", &["--master-key", path(&key)]).await.says("and 1 attachment.");
    site.hub.resume().await;

    assert_eq!(site.hub.feed().await[0], feed[0]);
    assert!(site.hub.download(&feed[0]["attachments"][0]).await.body == video);
    site.hub.refresh("portal", None, &portal).await.ok();
    site.deliver("5", &[]).await;
    assert_eq!(column(&site.hub.feed().await[1..], "/payload"), ["0", "1", "2", "3", "4", "5"]);
    assert_eq!(site.agent.run(&["read", "orders"]).await.ok()["items"][0]["body"], "line\nbreak\ttab \\N");
    site.hub.stop().await;
    fieldpass(&["audit", "verify"], &site.hub.data, &site.db).await.says("is whole");
}

async fn a_restore_replays_later_revocations_and_keeps_what_it_replaced(db: Db) {
    let mut site = Site::start(db).await;
    let leaver = site.hub.sign_in("portal", OP2, None).await;
    site.run("backup", &[]).await.says("Backed up");
    site.hub.revoke(text(&site.agent.status().await["device_id"])).await;
    site.hub.disable(OP2).await;
    site.run("restore", &[]).await.fails(1, "stop the hub first");
    site.hub.stop().await;

    let restored = site.run("restore", &[]).await;
    assert_eq!(restored.says("Replayed 2 later revocations").err, "");
    let kept = restored.out.split("is kept as ").nth(1).unwrap().split(". Delete").next().unwrap();
    match kept.strip_prefix("the schema ") {
        Some(schema) => assert_eq!(
            site.db.sql(&site.hub.data, &format!("SELECT status FROM {schema}.devices")).await.unwrap(),
            ["revoked"]
        ),
        None => assert!(Path::new(kept).is_file()),
    }
    // Either the file or the database that is replaced will do.
    std::fs::remove_file(site.hub.data.join("revocations.journal")).unwrap();
    site.run("restore", &[]).await.says("Replayed 2 later revocations");

    site.hub.resume().await;
    site.hub.refresh("portal", None, &leaver).await.refused(400, "account_disabled");
    site.deliver("\"from a thief\"", &[]).await;
    assert_eq!((site.hub.feed().await.len(), site.hub.quarantine().await.len()), (0, 1));
    assert_eq!(site.hub.audit("hub.restored").await[0]["details"]["replayed"], 2);
    site.hub.stop().await;
    fieldpass(&["audit", "verify"], &site.hub.data, &site.db).await.says("is whole");
}

async fn a_restore_with_no_journal_says_so_loudly(db: Db) {
    let mut site = Site::start(db).await;
    site.run("backup", &[]).await.says("Backed up");
    site.hub.disable(OP2).await;
    // As it might come back from a Windows machine.
    let (journal, elsewhere) =
        (site.hub.data.join("revocations.journal"), site.folder.path().join("journal.txt"));
    std::fs::write(
        &elsewhere,
        format!("\u{feff}{}\r\n", std::fs::read_to_string(journal).unwrap().replace('\n', "\r\n")),
    )
    .unwrap();
    let key = site.burn_down().await;

    let blind = site.run("restore", &["--master-key", path(&key)]).await;
    assert!(blind.says("Restored").err.contains("COULD NOT BE REPLAYED"), "{blind:?}");
    // What that restore left behind knows no more than the backup does, even once a hub has run on it.
    site.hub.resume().await;
    site.hub.stop().await;
    assert!(site.run("restore", &[]).await.err.contains("COULD NOT BE REPLAYED"));
    site.run("restore", &["--journal", path(&key)]).await.fails(1, "is not this hub's revocations.journal");
    let told = site.run("restore", &["--journal", path(&elsewhere)]).await;
    assert_eq!(told.says("Replayed 1 later revocation.").err, "");
}

async fn a_standby_does_not_take_its_own_journal_for_the_hubs(db: Db) {
    let site = Site::start(db).await;
    let (standby, its_db) = (site.folder.path().join("standby"), site.db.fresh().await);
    let key = site.hub.data.join("master.key");
    for leaver in [OP2, OP1] {
        site.run("backup", &[]).await.says("Backed up");
        site.hub.disable(leaver).await;
        let restored =
            fieldpass(&["restore", path(&site.file), "--master-key", path(&key)], &standby, &its_db).await;
        assert!(restored.says("Restored").err.contains("COULD NOT BE REPLAYED"), "{restored:?}");
    }
}

async fn a_backup_that_is_not_whole_changes_nothing(db: Db) {
    let mut site = Site::start(db).await;
    site.run("backup", &[]).await.says("Backed up");
    site.deliver("1", &[]).await;
    site.hub.stop().await;
    let (before, whole) = (tables(&site.db, &site.hub.data).await, std::fs::read(&site.file).unwrap());

    let changed = |at: usize| [&whole[..at], &[!whole[at]], &whole[at + 1..]].concat();
    // The last item is its length, the seal's 28 bytes, and `n"end"`.
    let without_its_end = whole[..whole.len() - 38].to_vec();
    for (bytes, complaint) in [
        (Vec::new(), "not a Fieldpass backup"),
        (
            b"email,name,app,role,plant\nsomebody@example.com,Somebody,field,operator,north\n".to_vec(),
            "not a Fieldpass backup",
        ),
        (changed(16), "from a later hub"),
        (changed(20), "another master key"),
        (changed(30), "damaged or cut short"),
        (changed(41), "damaged or cut short"),
        (changed(whole.len() / 2), "damaged or cut short"),
        (whole[..whole.len() / 2].to_vec(), "damaged or cut short"),
        (without_its_end, "damaged or cut short"),
        ([&whole[..], b"\n"].concat(), "damaged or cut short"),
    ] {
        std::fs::write(&site.file, bytes).unwrap();
        site.run("restore", &["--dry-run"]).await.fails(1, complaint);
        site.run("restore", &[]).await.fails(1, complaint);
    }
    assert_eq!(tables(&site.db, &site.hub.data).await, before);
    assert!(!site.hub.data.join("hub.db.draft").exists());
}

async fn a_restore_mends_a_database_that_is_beyond_use(db: Db) {
    let mut site = Site::start(db).await;
    site.deliver("1", &[]).await;
    site.run("backup", &[]).await.says("Backed up");
    site.hub.stop().await;
    match site.db {
        Db::Sqlite => std::fs::write(site.hub.data.join("hub.db"), Seeded(2).bytes(9000)).unwrap(),
        // As a later release would leave it, when an upgrade is rolled back.
        Db::Postgres(_) => {
            let later = "INSERT INTO migrations VALUES (999); CREATE TABLE later (id TEXT); COMMENT ON TABLE later IS 'fieldpass';
                         CREATE TABLE not_the_hubs (id TEXT)";
            site.db.sql(&site.hub.data, later).await.unwrap();
        }
    }
    site.run("restore", &[]).await.says("Restored");
    let names = tables(&site.db, &site.hub.data).await.join(",");
    assert!(!names.contains("later") && names.contains("not_the_hubs") == site.db.url().is_some(), "{names}");
    site.hub.resume().await;
    assert_eq!(site.hub.feed().await.len(), 1);
}

async fn neither_command_harms_what_is_not_its_own(db: Db) {
    let mut site = Site::start(db).await;
    let key = site.hub.data.join("master.key");
    fieldpass(&["backup", path(&key)], &site.hub.data, &site.db).await.fails(1, "is not a backup");
    fieldpass(&["backup", "/no/such/folder/file"], &site.hub.data, &site.db)
        .await
        .fails(1, "cannot back up to");
    fieldpass(&["backup", path(&site.file)], &site.folder.path().join("empty"), &site.db)
        .await
        .fails(1, "no hub");
    for _ in 0..2 {
        site.run("backup", &[]).await.says("Backed up");
    }
    site.hub.stop().await;

    let (other_db, other) = (site.db.fresh().await, site.folder.path().join("other"));
    HubProcess::start(&other, &other_db).await.stop().await;
    fieldpass(&["restore", path(&site.file)], &other, &other_db).await.fails(1, "another master key");
    std::fs::copy(key, other.join("master.key")).unwrap();
    fieldpass(&["restore", path(&site.file)], &other, &other_db).await.fails(1, "belongs to another hub");
}

async fn an_upload_that_was_half_done_at_the_backup_starts_over(db: Db) {
    let (mut hub, phone) = field(db).await;
    let (photo, file) = (Seeded(3).bytes(400_000), hub.folder().join("night.backup"));
    phone.take_photo(&photo);
    let mut chunks = 0;
    phone.link.on("/attachments/", move || {
        chunks += 1;
        if chunks == 1 { Fault::None } else { Fault::Offline }
    });
    unreachable(phone.sync().await);
    super::on(&hub, &["backup", path(&file)]).await.says("0 attachments");
    phone.link.heal();
    phone.synced().await;

    hub.stop().await;
    std::fs::remove_dir_all(hub.data.join("attachments")).unwrap();
    super::on(&hub, &["restore", path(&file)]).await.says("Restored");
    hub.resume().await;
    phone.synced().await;
    assert!(hub.download(&hub.feed().await[0]["attachments"][0]).await.body == photo);
}

on_both!(
    a_standby_does_not_take_its_own_journal_for_the_hubs,
    a_backup_made_beside_a_running_hub_restores_all_of_it,
    a_restore_replays_later_revocations_and_keeps_what_it_replaced,
    a_restore_with_no_journal_says_so_loudly,
    a_backup_that_is_not_whole_changes_nothing,
    a_restore_mends_a_database_that_is_beyond_use,
    neither_command_harms_what_is_not_its_own,
    an_upload_that_was_half_done_at_the_backup_starts_over,
);

#[tokio::test]
async fn a_real_hub_comes_back_with_its_settings_and_never_starts_empty() {
    let folder = scratch();
    let (data, file, db) = (folder.path().join("hub"), folder.path().join("night.backup"), &Db::Sqlite);
    fieldpass(&["init", "--owner", "owner@corp.example"], &data, db).await.says("Set up");
    let (settings, key) = (data.join("fieldpass.toml"), data.join("master.key"));
    let restore_to = async |name: &str| {
        fieldpass(&["backup", path(&file)], &data, db).await.says("Backed up");
        let new = folder.path().join(name);
        (fieldpass(&["restore", path(&file), "--master-key", path(&key)], &new, db).await, new)
    };
    let (_, new) = restore_to("plain").await;
    assert_eq!(std::fs::read(new.join("fieldpass.toml")).unwrap(), std::fs::read(&settings).unwrap());

    std::fs::write(&settings, "[backup]\nstore = 'the-real-store'").unwrap();
    let (said, new) = restore_to("rehearsal").await;
    said.says("fieldpass.toml.restored");
    assert!(!new.join("fieldpass.toml").exists());

    std::fs::remove_file(data.join("hub.db")).unwrap();
    fieldpass(&["serve", "--listen", "127.0.0.1:0"], &data, db).await.fails(1, "there is no hub in SQLite");
}
