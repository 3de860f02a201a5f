//! Opens the database and brings its schema up to date, all of the way or not at all.

use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, TransactionBehavior};

use super::files;
use crate::error::{Error, Result};

const MIGRATIONS: &[&str] = &[include_str!("../../../migrations/agent/0001_store.sql")];
/// Anything far beyond the known versions is damage, not a later release.
const PLAUSIBLE_VERSIONS: i64 = 200;

pub fn open(path: &Path) -> Result<Connection> {
    // SQLite gives its log the permissions of the database. Opening and closing one that exists would
    // drop this process's locks on it.
    files::create_new(path)?;
    let mut connection = Connection::open(path)?;
    connection.busy_handler(Some(wait_for_writer))?;
    connection.set_prepared_statement_cache_capacity(48);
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

    if applied(&connection)? < MIGRATIONS.len() {
        let tx = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        for script in MIGRATIONS.iter().skip(applied(&tx)?) {
            tx.execute_batch(script)?;
        }
        tx.pragma_update(None, "user_version", MIGRATIONS.len() as i64)?;
        tx.commit()?;
    }
    Ok(connection)
}

fn applied(connection: &Connection) -> Result<usize> {
    let version: i64 = connection.query_row("PRAGMA user_version", [], |row| row.get(0))?;
    if !(0..=PLAUSIBLE_VERSIONS).contains(&version) {
        return Err(Error::Damaged(format!("its version is {version}")));
    }
    if version > MIGRATIONS.len() as i64 {
        return Err(Error::Failed(format!(
            "The agent's store is version {version}, from a later release. Update the app; nothing was changed."
        )));
    }
    Ok(version as usize)
}

/// Looks often, for about half a minute. SQLite's own back-off would let a busy sync starve a capture.
fn wait_for_writer(tries: i32) -> bool {
    std::thread::sleep(Duration::from_micros(500));
    tries < 50_000
}
