//! Captures that have their receipts are kept a while, in case the hub goes back in time. This is
//! the only code that deletes a capture.

use std::collections::HashSet;
use std::time::Duration;

use fieldpass_protocol::limits::MIB;
use fieldpass_protocol::time::{DAY, Timestamp};
use rusqlite::Connection;

use super::queue::Stage;
use super::{Folder, attachments};
use crate::error::Result;

const KEEP_FOR: Duration = DAY.saturating_mul(7);
const RECORD_BYTES: i64 = 64 * MIB as i64;
const FILE_BYTES: i64 = 256 * MIB as i64;
/// Deleted in one transaction, so that a capture never waits long for it.
const AT_ONCE: i64 = 500;

/// The newest row that has to go, with every kept row before it. A chain's kept end is then unbroken.
pub fn overdue(conn: &Connection, now: Timestamp) -> Result<Option<i64>> {
    let mut select = conn.prepare_cached(
        "SELECT n, at, length(sealed), (SELECT TOTAL(size) FROM attachments WHERE capture = captures.n)
         FROM captures WHERE +stage IN (?, ?) ORDER BY n DESC",
    )?;
    let mut rows = select.query((Stage::Held, Stage::Settled))?;
    let (mut records, mut files, mut too_old_from) = (0, 0, None);
    while let Some(row) = rows.next()? {
        let (n, at, record, file): (i64, i64, i64, f64) = row.try_into()?;
        (records, files) = (records + record, files + file as i64);
        if records > RECORD_BYTES || files > FILE_BYTES {
            return Ok(too_old_from.or(Some(n)));
        }
        // An old capture may have a recent receipt, if its attachment was slow.
        too_old_from =
            if now.since(Timestamp::from_millis(at)) > KEEP_FOR { too_old_from.or(Some(n)) } else { None };
    }
    Ok(too_old_from)
}

/// Deletes some of the kept rows up to `through`. Returns whether there may be more.
pub fn drop_some(tx: &Connection, through: i64) -> Result<bool> {
    let delete = "DELETE FROM captures WHERE n IN (SELECT n FROM captures WHERE +stage IN (?, ?) AND n <= ? ORDER BY n LIMIT ?)";
    Ok(tx.execute(delete, (Stage::Held, Stage::Settled, through, AT_ONCE))? == AT_ONCE as usize)
}

/// On a full disk, new work matters more than spare copies of delivered work.
pub fn make_room(tx: &Connection, folder: &Folder) -> Result<()> {
    // Deleting zeroes the rows through the log, so it must stay within the reserve.
    let mut select = tx.prepare_cached(
        "SELECT n, length(sealed) FROM captures WHERE +stage IN (?, ?) ORDER BY n LIMIT 200",
    )?;
    let rows: Vec<(i64, i64)> =
        select.query_map((Stage::Held, Stage::Settled), |row| row.try_into())?.collect::<Result<_, _>>()?;
    let mut bytes = 0;
    let fits = |(_, size): &&(i64, i64)| {
        bytes += size;
        bytes < 64 * 1024
    };
    if let Some((through, _)) = rows.iter().take_while(fits).last() {
        drop_some(tx, *through)?;
    }
    tx.execute(
        "DELETE FROM attachments WHERE (SELECT stage FROM captures WHERE n = capture) IN (?, ?)",
        (Stage::Held, Stage::Settled),
    )?;
    remove_unused_files(tx, folder)
}

pub fn drop_stages(tx: &Connection, stages: &[Stage]) -> Result<()> {
    for stage in stages {
        tx.execute("DELETE FROM captures WHERE stage = ?", [stage])?;
    }
    Ok(())
}

/// For a wipe. Returns whether there was anything to delete.
pub fn drop_some_but_the_stranded(tx: &Connection) -> Result<bool> {
    let delete =
        "DELETE FROM captures WHERE n IN (SELECT n FROM captures WHERE +stage <> ? ORDER BY n DESC LIMIT 16)";
    Ok(tx.execute(delete, [Stage::Stranded])? > 0)
}

pub fn drop_unused_leases(tx: &Connection) -> Result<()> {
    Ok(tx.execute_batch("DELETE FROM leases WHERE id NOT IN (SELECT DISTINCT lease FROM captures)")?)
}

/// `tx` must be a write: a capture gives its files their names inside its own, so none is caught half-way.
pub fn remove_unused_files(tx: &Connection, folder: &Folder) -> Result<()> {
    let mut select = tx.prepare_cached("SELECT DISTINCT file FROM attachments")?;
    let used: HashSet<String> = select.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?;
    Ok(attachments::remove_all_but(folder, &used)?)
}

pub fn note_attachment(tx: &Connection, capture: i64, file: &str, size: u64) -> Result<()> {
    tx.prepare_cached("INSERT INTO attachments (capture, file, size) VALUES (?, ?, ?)")?.execute((
        capture,
        file,
        size as i64,
    ))?;
    Ok(())
}

/// The size that a file had before it was sealed. Salvage notes 0 where it does not know.
pub fn attachment_size(conn: &Connection, file: &str) -> Result<Option<u64>> {
    let size: Option<i64> =
        conn.query_row("SELECT MAX(size) FROM attachments WHERE file = ?", [file], |row| row.get(0))?;
    Ok(size.map(i64::unsigned_abs).filter(|size| *size > 0))
}
