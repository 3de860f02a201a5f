//! Decides how long captures are kept after their receipts, and deletes them. No other code deletes a
//! capture.
//!
//! They are kept because the hub may lose them, as when it is restored from a backup.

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
/// The most rows deleted in one transaction, so that a capture never waits long for it.
const DELETE_BATCH: i64 = 500;

/// The newest kept row that is too old or over a size limit. Every kept row before it must go too, so that
/// what stays of a chain has no gap.
pub fn overdue(conn: &Connection, now: Timestamp) -> Result<Option<i64>> {
    let mut select = conn.prepare_cached(
        "SELECT n, at, length(sealed), (SELECT TOTAL(size) FROM attachments WHERE capture = captures.n)
         FROM captures WHERE +stage IN (?, ?) ORDER BY n DESC",
    )?;
    let mut rows = select.query((Stage::Held, Stage::Settled))?;
    let mut records = 0;
    let mut files = 0;
    let mut too_old_from = None;
    while let Some(row) = rows.next()? {
        let (n, at, record, file): (i64, i64, i64, f64) = row.try_into()?;
        records += record;
        files += file as i64;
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
    Ok(tx.execute(delete, (Stage::Held, Stage::Settled, through, DELETE_BATCH))? == DELETE_BATCH as usize)
}

/// Deletes some kept captures and the attachments of all of them. On a full disk, new work matters more than
/// spare copies of delivered work.
pub fn make_room(tx: &Connection, folder: &Folder) -> Result<()> {
    // Deleted rows are zeroed, and the zeroes go to the write-ahead log. They must fit in the reserve.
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
pub fn drop_some_unless_stranded(tx: &Connection) -> Result<bool> {
    let delete =
        "DELETE FROM captures WHERE n IN (SELECT n FROM captures WHERE +stage <> ? ORDER BY n DESC LIMIT 16)";
    Ok(tx.execute(delete, [Stage::Stranded])? > 0)
}

pub fn drop_unused_leases(tx: &Connection) -> Result<()> {
    Ok(tx.execute_batch("DELETE FROM leases WHERE id NOT IN (SELECT DISTINCT lease FROM captures)")?)
}

/// Removes the attachment files that no capture refers to.
///
/// `tx` must be a write transaction. A capture names its files inside its own write transaction, so this
/// never sees a file whose row is still to come.
pub fn remove_unused_files(tx: &Connection, folder: &Folder) -> Result<()> {
    let mut select = tx.prepare_cached("SELECT DISTINCT file FROM attachments")?;
    let used: HashSet<String> = select.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?;
    Ok(attachments::remove_all_but(folder, &used)?)
}

pub fn insert_attachment(tx: &Connection, capture: i64, file: &str, size: u64) -> Result<()> {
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
