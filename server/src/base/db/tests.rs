//! Tests of the rules that the database keeps, on SQLite.

use fieldpass_protocol::ids::OrgId;
use tempfile::TempDir;

use super::{
    ACCESS_TABLES, Connector, Db, DbError, DbResult, FIRST_POSITION, Location, SHARED_TABLES, Sql, Tx,
    TxKind, VERSION, facts, migrate,
};

const NOT_EXCLUSIVE: [TxKind; 3] = [TxKind::Ordinary(None), TxKind::Grouped(None), TxKind::Bulk];

/// Writes to access tables, each with the number of rows that it changes when they run in order.
const ACCESS_WRITES: [(&str, u64); 8] = [
    ("INSERT INTO orgs (id, name, created_at) VALUES ('a', 'A', 0)", 1),
    ("INSERT INTO apps(id, rules, created_at) VALUES ('a', '{}', 0)", 1),
    ("WITH chosen AS (SELECT 'a' AS id) UPDATE orgs SET name = 'B' WHERE id IN (SELECT id FROM chosen)", 1),
    ("update orgs set name = 'C'", 1),
    (" \n UPDATE ORGS SET name = 'D'", 1),
    ("/* a comment */ REPLACE INTO main.\"apps\" (id, rules, created_at) VALUES ('b', '{}', 0)", 1),
    ("DELETE FROM apps WHERE id IN ('a', 'b')", 2),
    ("DELETE FROM orgs WHERE id = 'a'", 1),
];

fn location(folder: &TempDir) -> Location {
    Location::Sqlite(folder.path().join("hub.db"))
}

async fn open(folder: &TempDir) -> DbResult<Db> {
    Db::open(&location(folder), Connector::Command).await
}

fn assert_refused<T>(result: DbResult<T>, text: &str) {
    match result {
        Ok(_) => panic!("allowed: {text}"),
        Err(error) => assert!(error.to_string().contains("not authorized"), "{text}: {error}"),
    }
}

async fn assert_refused_unless_exclusive(db: &Db, text: &'static str) {
    for kind in NOT_EXCLUSIVE {
        let mut tx = db.begin_as(kind).await.unwrap();
        assert_refused(Sql::new(text).run(&mut tx).await, text);
    }
}

async fn write_exclusively(db: &Db, text: &'static str) -> u64 {
    let mut tx = db.begin_exclusive().await.unwrap();
    let changed = Sql::new(text).run(&mut tx).await.unwrap();
    tx.commit().await.unwrap();
    changed
}

async fn read_cached(mut tx: Tx, text: &'static str) -> Vec<String> {
    let rows: Vec<(String,)> = Sql::new(text).cached(&mut tx).await.unwrap();
    tx.commit().await.unwrap();
    rows.into_iter().map(|(value,)| value).collect()
}

async fn recorded_checksums(db: &Db) -> Vec<Vec<u8>> {
    let mut checksums = Vec::new();
    for version in 1..=VERSION {
        checksums.extend(facts::get(&mut db.read(), &format!("migration {version}")).await.unwrap());
    }
    checksums
}

#[tokio::test]
async fn only_an_exclusive_transaction_writes_an_access_table_however_the_write_is_spelled() {
    let folder = TempDir::new().unwrap();
    let db = open(&folder).await.unwrap();
    for (text, rows) in ACCESS_WRITES {
        assert_refused_unless_exclusive(&db, text).await;
        assert_eq!(write_exclusively(&db, text).await, rows, "{text}");
    }
}

#[tokio::test]
async fn a_write_that_an_exclusive_transaction_prepared_is_still_refused_in_the_next() {
    let folder = TempDir::new().unwrap();
    let db = open(&folder).await.unwrap();
    for (text, _) in ACCESS_WRITES {
        for kind in NOT_EXCLUSIVE {
            // The second transaction finds the statement already prepared. Both are rolled back.
            for _ in 0..2 {
                let mut exclusive = db.begin_exclusive().await.unwrap();
                Sql::new(text).run(&mut exclusive).await.unwrap();
            }
            let mut tx = db.begin_as(kind).await.unwrap();
            assert_refused(Sql::new(text).run(&mut tx).await, text);
        }
        write_exclusively(&db, text).await;
        assert_refused_unless_exclusive(&db, text).await;
    }
}

#[tokio::test]
async fn every_access_table_is_guarded() {
    let folder = TempDir::new().unwrap();
    let db = open(&folder).await.unwrap();
    for table in ACCESS_TABLES {
        let mut tx = db.begin().await.unwrap();
        assert_refused(tx.script(format!("DELETE FROM {table}")).await, table);
    }
}

#[tokio::test]
async fn a_change_in_one_organisation_cannot_write_what_organisations_share() {
    let folder = TempDir::new().unwrap();
    let db = open(&folder).await.unwrap();
    for table in ACCESS_TABLES {
        let mut tx = db.begin_exclusive_in(OrgId::from_bytes([1; 16])).await.unwrap();
        let deleted = tx.script(format!("DELETE FROM {table}")).await;
        assert_eq!(deleted.is_err(), SHARED_TABLES.contains(&table), "{table}");
    }
}

#[tokio::test]
async fn only_a_transaction_that_names_an_organisation_holds_access() {
    let folder = TempDir::new().unwrap();
    let db = open(&folder).await.unwrap();
    for kind in NOT_EXCLUSIVE {
        let mut tx = db.begin_as(kind).await.unwrap();
        assert!(matches!(tx.must_hold_access(), Err(DbError::AccessNotHeld)));
        Sql::new("SELECT id AS org_id FROM orgs").hold_access(&mut tx).await.unwrap();
        tx.must_hold_access().unwrap();
    }
    db.begin_in(OrgId::from_bytes([1; 16])).await.unwrap().must_hold_access().unwrap();
}

#[tokio::test]
async fn rows_that_are_left_for_the_commit_take_the_next_positions_in_order() {
    let folder = TempDir::new().unwrap();
    let db = open(&folder).await.unwrap();
    let append = |tx: &mut Tx, first: &str, second: &str| {
        let insert = Sql::new("INSERT INTO journal (position, line) VALUES ($1, $2), ($1 + 1, $3)");
        let insert = insert.bind(&FIRST_POSITION).bind(&first.to_owned()).bind(&second.to_owned());
        insert.append_at_commit(tx, "journal", 2);
    };
    let mut dropped = db.begin().await.unwrap();
    append(&mut dropped, "x", "y");
    drop(dropped);
    let mut tx = db.begin().await.unwrap();
    append(&mut tx, "a", "b");
    append(&mut tx, "c", "d");
    tx.commit().await.unwrap();

    let rows = Sql::new("SELECT position || line FROM journal ORDER BY position");
    let rows: Vec<(String,)> = rows.all(&mut db.read()).await.unwrap();
    assert_eq!(rows.into_iter().map(|(row,)| row).collect::<Vec<_>>(), ["1a", "2b", "3c", "4d"]);
}

#[tokio::test]
async fn any_transaction_reads_access_tables_and_writes_other_tables() {
    let folder = TempDir::new().unwrap();
    let db = open(&folder).await.unwrap();
    write_exclusively(&db, "INSERT INTO orgs (id, name, created_at) VALUES ('a', 'A', 0)").await;
    for kind in NOT_EXCLUSIVE {
        let mut tx = db.begin_as(kind).await.unwrap();
        let copy = Sql::new("INSERT INTO plants (org_id, id, name) SELECT id, 'p', name FROM orgs");
        assert_eq!(copy.run(&mut tx).await.unwrap(), 1);
    }
}

#[tokio::test]
async fn a_cached_read_sees_each_exclusive_change() {
    const READ: &str = "SELECT name FROM orgs UNION ALL SELECT id FROM apps ORDER BY 1";
    let after_each_write: [&[&str]; ACCESS_WRITES.len()] =
        [&["A"], &["A", "a"], &["B", "a"], &["C", "a"], &["D", "a"], &["D", "a", "b"], &["D"], &[]];
    let folder = TempDir::new().unwrap();
    let db = open(&folder).await.unwrap();
    // It has a cache of its own, as another process would.
    let other = open(&folder).await.unwrap();
    assert!(read_cached(db.begin_grouped().await.unwrap(), READ).await.is_empty());
    for ((text, _), expected) in ACCESS_WRITES.into_iter().zip(after_each_write) {
        write_exclusively(&db, text).await;
        for reader in [&db, &other] {
            assert_eq!(read_cached(reader.begin_grouped().await.unwrap(), READ).await, expected, "{text}");
        }
    }
}

/// It caches a table that is not an access table, because only there can a stale result show that the cache is used.
#[tokio::test]
async fn only_grouped_transactions_reuse_a_result_and_only_until_an_exclusive_commit() {
    const READ: &str = "SELECT name FROM counters WHERE name = 'new'";
    let folder = TempDir::new().unwrap();
    let db = open(&folder).await.unwrap();
    assert!(read_cached(db.begin_grouped().await.unwrap(), READ).await.is_empty());

    let mut tx = db.begin().await.unwrap();
    tx.take_positions("new", 1).await.unwrap();
    tx.commit().await.unwrap();
    assert!(read_cached(db.begin_grouped().await.unwrap(), READ).await.is_empty());
    assert_eq!(read_cached(db.begin().await.unwrap(), READ).await, ["new"]);

    db.begin_exclusive().await.unwrap().commit().await.unwrap();
    assert_eq!(read_cached(db.begin_grouped().await.unwrap(), READ).await, ["new"]);
}

#[tokio::test]
async fn a_database_that_recorded_another_checksum_is_refused() {
    let folder = TempDir::new().unwrap();
    let db = open(&folder).await.unwrap();
    let mut tx = db.begin().await.unwrap();
    facts::replace(&mut tx, "migration 3", vec![0; 32]).await.unwrap();
    tx.commit().await.unwrap();
    db.close().await;

    assert!(matches!(open(&folder).await, Err(DbError::MigrationChanged(3))));
}

#[tokio::test]
async fn a_database_with_no_checksums_opens_and_gains_them() {
    let folder = TempDir::new().unwrap();
    let db = Db::connect(&location(&folder), Connector::Command).await.unwrap();
    let mut tx = db.begin_exclusive().await.unwrap();
    migrate::up_to(&mut tx, VERSION).await.unwrap();
    tx.commit().await.unwrap();
    assert!(recorded_checksums(&db).await.is_empty());
    db.close().await;

    let gained = recorded_checksums(&open(&folder).await.unwrap()).await;
    assert_eq!(gained.len() as i64, VERSION);
    let new_folder = TempDir::new().unwrap();
    assert_eq!(gained, recorded_checksums(&open(&new_folder).await.unwrap()).await);
}
