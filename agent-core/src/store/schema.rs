//! Opens the database and migrates its schema in one transaction.

use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, TransactionBehavior};

use super::files;
use crate::error::{Error, Result};

const MIGRATIONS: &[&str] = &[include_str!("../../../migrations/agent/0001_store.sql")];
/// Anything far beyond the known versions is damage, not a later release.
const PLAUSIBLE_VERSIONS: i64 = 200;

pub fn open(path: &Path) -> Result<Connection> {
    open_with(path, MIGRATIONS)
}

fn open_with(path: &Path, migrations: &[&str]) -> Result<Connection> {
    // SQLite would take an empty database for a new one, and delete a log that may hold every capture.
    let length = |path: &Path| path.metadata().map_or(0, |file| file.len());
    if length(&files::with_suffix(path, "-wal")) > 0 && length(path) == 0 {
        return Err(Error::Damaged("the database has been emptied or removed".into()));
    }
    // SQLite gives its log the permissions of the database. Opening and closing one that exists would
    // drop this process's locks on it.
    files::create_new(path)?;
    let mut connection = Connection::open(path)?;
    connection.busy_handler(Some(wait_for_writer))?;
    connection.set_prepared_statement_cache_capacity(48);
    // Otherwise SQLite parses a statement again for each new argument, in case another plan is better.
    connection.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    let mut tries = 0;
    // The switch to WAL ignores the busy handler, and another process may be making it too.
    while let Err(error) = connection.query_row("PRAGMA journal_mode = WAL", [], |_| Ok(())) {
        tries += 1;
        if error.sqlite_error_code() != Some(ErrorCode::DatabaseBusy) || !wait_for_writer(tries) {
            return Err(error.into());
        }
    }
    connection.execute_batch(
        "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA secure_delete = ON; PRAGMA foreign_keys = ON;
         PRAGMA cell_size_check = ON; PRAGMA journal_size_limit = 4194304;",
    )?;
    if connection.is_readonly("main")? {
        return Err(Error::Failed(format!("The agent's store cannot be written: {}.", path.display())));
    }

    if applied(&connection, migrations)? < migrations.len() {
        let tx = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        for script in migrations.iter().skip(applied(&tx, migrations)?) {
            tx.execute_batch(script)?;
        }
        tx.pragma_update(None, "user_version", migrations.len() as i64)?;
        tx.commit()?;
    }
    Ok(connection)
}

fn applied(connection: &Connection, migrations: &[&str]) -> Result<usize> {
    let version: i64 = connection.query_row("PRAGMA user_version", [], |row| row.get(0))?;
    if !(0..=PLAUSIBLE_VERSIONS).contains(&version) {
        return Err(Error::Damaged(format!("its version is {version}")));
    }
    if version > migrations.len() as i64 {
        return Err(Error::Failed(format!(
            "The agent's store is version {version}, from a later release. Update the app; nothing was changed."
        )));
    }
    Ok(version as usize)
}

/// The busy handler. It retries often, for about half a minute, because SQLite's own back-off would let a
/// busy sync starve a capture.
fn wait_for_writer(tries: i32) -> bool {
    std::thread::sleep(Duration::from_micros(500));
    tries < 50_000
}

#[cfg(test)]
mod tests {
    use std::process::{Command, Stdio};

    use super::*;

    const DATABASE: &str = "UPGRADE_UNTIL_KILLED";
    /// Moves every capture, spills more than the page cache holds into the log, and never ends.
    const ENDLESS: &str = "CREATE TABLE moved AS SELECT * FROM captures; DROP TABLE captures;
        CREATE TABLE spill AS SELECT zeroblob(8000000);
        CREATE TABLE never AS WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT i FROM n WHERE i < 0";

    /// The test runs a copy of itself, which does the upgrade.
    #[test]
    fn a_kill_during_an_upgrade_costs_no_capture() {
        if let Some(path) = std::env::var_os(DATABASE) {
            open_with(path.as_ref(), &[MIGRATIONS, &[ENDLESS]].concat()).unwrap();
        }
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("store.db");
        let fill = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 500)
            INSERT INTO captures SELECT i, x'', x'', i, x'', x'', x'', 2, 0, 0, randomblob(300) FROM n";
        open(&path).unwrap().execute_batch(fill).unwrap();

        let mut copy = Command::new(std::env::current_exe().unwrap());
        let mut copy =
            copy.arg("a_kill_during_an_upgrade").env(DATABASE, &path).stdout(Stdio::null()).spawn().unwrap();
        while !files::with_suffix(&path, "-wal").metadata().is_ok_and(|log| log.len() > 2_000_000) {
            assert!(copy.try_wait().unwrap().is_none(), "the upgrade ended by itself");
            std::thread::sleep(Duration::from_millis(5));
        }
        copy.kill().unwrap();
        copy.wait().unwrap();

        let upgraded =
            open_with(&path, &[MIGRATIONS, &["ALTER TABLE captures RENAME TO moved"]].concat()).unwrap();
        let bytes: i64 =
            upgraded.query_row("SELECT SUM(length(sealed)) FROM moved", [], |row| row.get(0)).unwrap();
        assert_eq!(bytes, 500 * 300);
    }
}
