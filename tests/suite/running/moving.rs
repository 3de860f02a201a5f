//! From one kind of database to the other.

use fieldpass_tests::database::has_postgres;
use fieldpass_tests::processes::fieldpass;

use super::{on, path, tables};
use crate::prelude::*;

#[tokio::test]
async fn one_command_moves_a_hub_to_postgresql_and_a_backup_moves_it_back() {
    if !has_postgres() {
        return;
    }
    let (mut hub, phone) = field(Db::Sqlite).await;
    let (to, awkward) = (Db::postgres().await, "tab\t, line\r\n, \\N, \\. and 弁");
    phone.take(json!(awkward));
    phone.take_photo(b"a photo");
    phone.take_readings(2000);
    phone.synced().await;
    hub.publish_terms(awkward).await;
    phone.login(OP1).await.unwrap();
    let (feed, portal) = (hub.feed().await, hub.sign_in("portal", OP2, None).await);
    let (terms, cursor) = (
        hub.sql("SELECT markdown FROM terms").await,
        format!("/captures?after=2002.{}", text(&feed[2001]["id"])),
    );
    hub.stop().await;
    let before = tables(&hub.db, &hub.data).await;

    on(&hub, &["move-database", &to.url().unwrap()]).await.says("hub.db.moved");
    assert_eq!(tables(&to, &hub.data).await, before);
    hub.db = to;
    assert_eq!(hub.sql("SELECT markdown FROM terms").await, terms);
    hub.resume().await;
    assert_eq!(hub.feed().await, feed);
    assert_eq!(hub.download(&feed[2001]["attachments"][0]).await.body, b"a photo");
    let portal = hub.refresh("portal", None, &portal).await.ok();
    phone.take(json!("after"));
    assert_eq!(phone.synced().await, (1, 0));
    assert_eq!(hub.backend(Method::GET, &cursor).send().await.ok()["items"][0]["payload"], "after");

    let file = hub.folder().join("back");
    on(&hub, &["backup", path(&file)]).await.says("Backed up");
    hub.stop().await;
    on(&hub, &["audit", "verify"]).await.says("is whole");
    hub.db = Db::Sqlite;
    on(&hub, &["restore", path(&file)]).await.says("SQLite");
    hub.resume().await;
    assert_eq!(hub.feed().await[..2002], feed);
    hub.refresh("portal", None, &portal).await.ok();
    on(&hub, &["audit", "verify"]).await.says("is whole");
}

#[tokio::test]
async fn a_move_to_postgresql_changes_the_settings_and_goes_only_to_an_empty_database() {
    if !has_postgres() {
        return;
    }
    let (folder, sqlite, to) = (scratch(), &Db::Sqlite, Db::postgres().await.url().unwrap());
    let [first, second] = ["first", "second"].map(|name| folder.path().join(name));
    for data in [&first, &second] {
        fieldpass(&["init", "--owner", "owner@corp.example"], data, sqlite).await.says("Set up");
    }
    fieldpass(&["move-database", "mysql://elsewhere"], &first, sqlite).await.fails(1, "postgres://");
    fieldpass(&["move-database", &to], &first, sqlite).await.says("now names it");
    fieldpass(&["audit", "verify"], &first, sqlite).await.says("is whole");
    assert!(fieldpass(&["check"], &first, sqlite).await.out.contains("ok    database: PostgreSQL"));

    fieldpass(&["move-database", &to], &second, sqlite).await.fails(1, "holds a hub already");
    assert!(second.join("hub.db").exists());
}
