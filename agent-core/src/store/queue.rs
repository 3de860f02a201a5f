//! The capture queue.
//!
//! Rows are only ever added at the end, and their sealed bytes never change. A row moves on from
//! `Queued` only on a signed receipt, and back again if the hub turns out to have lost it.
//!
//! ```text
//! Queued -> Incomplete -> Held -> Settled      then kept for a week, see `retention`
//!   |-> Stranded       sealed for an enrolment that this hub has no key for
//!   '-> Unreadable     damaged
//! ```

use fieldpass_protocol::capture::Position;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{CaptureId, ChainId, DeviceId};
use fieldpass_protocol::lease::LeaseId;
use fieldpass_protocol::receipt::{HoldReason, Outcome, Review};
use fieldpass_protocol::time::Timestamp;
use rusqlite::types::{FromSql, FromSqlError, FromSqlResult, ToSqlOutput, ValueRef};
use rusqlite::{Connection, OptionalExtension, Params, ToSql};

use crate::error::{Error, Result};

/// The numbers are stored. They start at 2 because SQLite keeps 0 and 1 in fewer bytes. A row must not grow
/// when it gets its receipt, since the disk may be full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Queued = 2,
    /// It has a receipt, and the hub still wants an attachment.
    Incomplete = 3,
    Held = 4,
    Settled = 5,
    Stranded = 6,
    Unreadable = 7,
}

impl Stage {
    const ALL: [Self; 6] =
        [Self::Queued, Self::Incomplete, Self::Held, Self::Settled, Self::Stranded, Self::Unreadable];
    pub const RECEIPTED: [Self; 3] = [Self::Incomplete, Self::Held, Self::Settled];

    pub fn from_number(number: i64) -> Option<Self> {
        Self::ALL.into_iter().find(|stage| *stage as i64 == number)
    }

    fn after(outcome: Outcome) -> Self {
        match outcome {
            Outcome { incomplete: true, .. } => Self::Incomplete,
            Outcome { held: Some(_), review: None, .. } => Self::Held,
            _ => Self::Settled,
        }
    }
}

impl ToSql for Stage {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        Ok((*self as i64).into())
    }
}

impl FromSql for Stage {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        Self::from_number(value.as_i64()?).ok_or(FromSqlError::InvalidType)
    }
}

pub struct Row {
    pub n: i64,
    pub position: Position,
    pub hash: Digest,
    pub lease: LeaseId,
    pub stage: Stage,
    /// `None` before its receipt.
    pub outcome: Option<Outcome>,
    pub at: Timestamp,
    pub sealed: Vec<u8>,
}

impl Row {
    pub fn id(&self) -> CaptureId {
        CaptureId::of(self.hash)
    }

    fn read(row: &rusqlite::Row<'_>) -> rusqlite::Result<Self> {
        let stage = row.get(7)?;
        let outcome = unpack(row.get(8)?);
        Ok(Self {
            n: row.get(0)?,
            position: Position {
                device: DeviceId::from_bytes(row.get(1)?),
                chain: ChainId::from_bytes(row.get(2)?),
                seq: row.get::<_, i64>(3)?.unsigned_abs(),
                prev: Digest(row.get(4)?),
            },
            hash: Digest(row.get(5)?),
            lease: LeaseId(row.get(6)?),
            stage,
            outcome: Stage::RECEIPTED.contains(&stage).then_some(outcome),
            at: Timestamp::from_millis(row.get(9)?),
            sealed: row.get(10)?,
        })
    }
}

/// Adds a row at the end, or where its `n` says if that is not 0. Returns its `n`.
pub fn insert(tx: &Connection, row: &Row) -> Result<i64> {
    let Position { device, chain, seq, prev } = row.position;
    tx.prepare_cached("INSERT OR REPLACE INTO captures VALUES (NULLIF(?, 0), ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?
        .execute((
            row.n,
            device.as_bytes(),
            chain.as_bytes(),
            seq as i64,
            prev.0,
            row.hash.0,
            row.lease.0,
            row.stage,
            pack(row.outcome.unwrap_or_default()),
            row.at.millis(),
            &row.sealed,
        ))?;
    Ok(tx.last_insert_rowid())
}

/// A reason is stored as its index in this list, so add only at the end.
const REASONS: [HoldReason; 14] = {
    use HoldReason::*;
    [
        Other,
        DeviceRevoked,
        DeviceForgotten,
        Recovered,
        ForkedChain,
        BrokenChain,
        LeaseInvalid,
        OutsideLease,
        TimeUncertain,
        AuthorDisabled,
        AuthorWithoutGrant,
        RefusedByPolicy,
        AttachmentLost,
        AttachmentInfected,
    ]
};

/// An outcome as a number that always takes two bytes in SQLite, so that a row does not grow. See [`Stage`].
fn pack(outcome: Outcome) -> i64 {
    let reason = outcome
        .held
        .map_or(0, |held| 1 + REASONS.iter().position(|known| *known == held).unwrap_or(0) as i64);
    let review = outcome.review.map_or(0, |review| if review == Review::Released { 1 } else { 2 });
    0x4000 | reason << 3 | review << 1 | i64::from(outcome.incomplete)
}

pub fn unpack(packed: i64) -> Outcome {
    let reason = ((packed >> 3 & 0xFF) as usize).checked_sub(1);
    Outcome {
        held: reason.map(|index| REASONS.get(index).copied().unwrap_or(HoldReason::Other)),
        review: [None, Some(Review::Released), Some(Review::Discarded)]
            .get((packed >> 1 & 3) as usize)
            .copied()
            .flatten(),
        incomplete: packed & 1 == 1,
    }
}

/// Hands rows to `take` until it returns false, without ever holding more than one.
fn scan(
    conn: &Connection,
    select: &str,
    params: impl Params,
    mut take: impl FnMut(Row) -> Result<bool>,
) -> Result<()> {
    let mut select = conn.prepare_cached(select)?;
    let mut rows = select.query(params)?;
    while let Some(row) = rows.next()? {
        if !take(Row::read(row)?)? {
            break;
        }
    }
    Ok(())
}

/// Scans the queued captures, oldest first. With `after`, it starts after that row.
pub fn queued(conn: &Connection, after: Option<RowRef>, take: impl FnMut(Row) -> Result<bool>) -> Result<()> {
    scan(
        conn,
        "SELECT * FROM captures WHERE stage = ? AND n > ? ORDER BY n",
        (Stage::Queued, lower_bound(after)),
        take,
    )
}

fn lower_bound(after: Option<RowRef>) -> i64 {
    after.map_or(i64::MIN, |row_ref| row_ref.n)
}

pub fn newest_first(conn: &Connection, take: impl FnMut(Row) -> Result<bool>) -> Result<()> {
    scan(conn, "SELECT * FROM captures ORDER BY n DESC", [], take)
}

/// Finds a capture by its id. It compares hashes, and reads no other row in full.
pub fn find(conn: &Connection, id: CaptureId) -> Result<Option<Row>> {
    // An id differs from its hash in the bits that make it a UUID, which come after the first six bytes.
    let [a, b, c, d, e, f, ..] = *id.as_bytes();
    let select = "SELECT * FROM captures WHERE substr(hash, 1, 6) = ? ORDER BY n DESC";
    let mut found = None;
    scan(conn, select, [[a, b, c, d, e, f]], |row| {
        found = Some(row).filter(|row| row.id() == id);
        Ok(found.is_none())
    })?;
    Ok(found)
}

pub fn get(conn: &Connection, n: i64) -> Result<Option<Row>> {
    Ok(conn.prepare_cached("SELECT * FROM captures WHERE n = ?")?.query_row([n], Row::read).optional()?)
}

pub fn has_row(conn: &Connection, n: i64) -> Result<bool> {
    Ok(conn.prepare_cached("SELECT 1 FROM captures WHERE n = ?")?.exists([n])?)
}

/// Refers to a row. It includes the hash, so that it cannot come to mean another capture if another process
/// changes the queue.
#[derive(Clone, Copy)]
pub struct RowRef {
    pub n: i64,
    pub hash: Digest,
}

impl RowRef {
    pub fn id(&self) -> CaptureId {
        CaptureId::of(self.hash)
    }
}

pub enum End {
    Oldest,
    Newest,
}

pub fn row_refs(conn: &Connection, stage: Stage, from: End, limit: usize) -> Result<Vec<RowRef>> {
    let mut select = conn.prepare_cached(match from {
        End::Oldest => "SELECT n, hash FROM captures WHERE stage = ? ORDER BY n LIMIT ?",
        End::Newest => "SELECT n, hash FROM captures WHERE stage = ? ORDER BY n DESC LIMIT ?",
    })?;
    let row_refs = select
        .query_map((stage, limit as i64), |row| Ok(RowRef { n: row.get(0)?, hash: Digest(row.get(1)?) }))?;
    Ok(row_refs.collect::<Result<_, _>>()?)
}

pub fn newest_receipted(conn: &Connection) -> Result<Option<RowRef>> {
    let newest: Result<Vec<_>> =
        Stage::RECEIPTED.iter().map(|stage| row_refs(conn, *stage, End::Newest, 1)).collect();
    Ok(newest?.into_iter().flatten().max_by_key(|row_ref| row_ref.n))
}

pub fn has_queued(conn: &Connection) -> Result<bool> {
    if conn.prepare_cached("SELECT 1 FROM captures WHERE stage = ?")?.exists([Stage::Queued])? {
        return Ok(true);
    }
    let mut newest = conn.prepare_cached("SELECT stage FROM captures NOT INDEXED ORDER BY n DESC LIMIT 1")?;
    match newest.query_row([], |row| row.get(0)).optional()? {
        Some(Stage::Queued) => Err(hidden_by_index()),
        _ => Ok(false),
    }
}

/// Checks the index of stages against the table, by reading every row.
///
/// SQLite does not notice when damage makes an index leave rows out. Unsent captures would then look sent.
pub fn check_index(conn: &Connection) -> Result<()> {
    let in_table = "SELECT COUNT(*) FROM captures NOT INDEXED WHERE stage IN (?, ?)";
    let in_table: i64 = conn.query_row(in_table, (Stage::Queued, Stage::Incomplete), |row| row.get(0))?;
    if in_table.unsigned_abs() == pending(conn)? { Ok(()) } else { Err(hidden_by_index()) }
}

fn hidden_by_index() -> Error {
    Error::Damaged("its index of the queue disagrees with the queue".into())
}

pub fn count(conn: &Connection, stage: Stage) -> Result<u64> {
    count_after(conn, stage, None)
}

/// The captures in `stage`. With `after`, it counts only those after that row.
pub fn count_after(conn: &Connection, stage: Stage, after: Option<RowRef>) -> Result<u64> {
    let mut select = conn.prepare_cached("SELECT COUNT(*) FROM captures WHERE stage = ? AND n > ?")?;
    Ok(select.query_row((stage, lower_bound(after)), |row| row.get::<_, i64>(0))?.unsigned_abs())
}

/// Captures that the hub does not yet have in full.
pub fn pending(conn: &Connection) -> Result<u64> {
    Ok(count(conn, Stage::Queued)? + count(conn, Stage::Incomplete)?)
}

/// Stores a capture's outcome. Returns its previous outcome, if it had one, or `None` if the row is gone.
pub fn record_outcome(
    tx: &Connection,
    row_ref: RowRef,
    outcome: Outcome,
    now: Timestamp,
) -> Result<Option<Option<Outcome>>> {
    let stage = Stage::after(outcome);
    let packed = pack(outcome);
    let at = now.millis();
    // Nearly every outcome is a capture's first, so try that without reading the row.
    let first = "UPDATE captures SET stage = ?, outcome = ?, at = ? WHERE n = ? AND hash = ? AND stage = ?";
    if tx.prepare_cached(first)?.execute((stage, packed, at, row_ref.n, row_ref.hash.0, Stage::Queued))? == 1
    {
        return Ok(Some(None));
    }
    let mut before = None;
    scan(tx, "SELECT * FROM captures WHERE n = ? AND hash = ?", (row_ref.n, row_ref.hash.0), |row| {
        before = Some(row.outcome);
        Ok(false)
    })?;
    if before.is_some_and(|before| before != Some(outcome)) {
        let mut update =
            tx.prepare_cached("UPDATE captures SET stage = ?, outcome = ?, at = ? WHERE n = ?")?;
        update.execute((stage, packed, at, row_ref.n))?;
    }
    Ok(before)
}

/// Corrects a row's hash. A damaged one would make the agent ask about a capture that the hub never had.
pub fn repair_hash(tx: &Connection, row_ref: RowRef, hash: Digest) -> Result<()> {
    if row_ref.hash != hash {
        tx.execute(
            "UPDATE captures SET hash = ? WHERE n = ? AND hash = ?",
            (hash.0, row_ref.n, row_ref.hash.0),
        )?;
    }
    Ok(())
}

/// Returns whether the row was still queued.
pub fn set_aside_unreadable(tx: &Connection, row_ref: RowRef) -> Result<bool> {
    let update = "UPDATE captures SET stage = ? WHERE n = ? AND hash = ? AND stage = ?";
    Ok(tx.execute(update, (Stage::Unreadable, row_ref.n, row_ref.hash.0, Stage::Queued))? > 0)
}

pub fn strand(tx: &Connection, device: DeviceId) -> Result<()> {
    tx.execute(
        "UPDATE captures SET stage = ? WHERE stage = ? AND device = ?",
        (Stage::Stranded, Stage::Queued, device.as_bytes()),
    )?;
    Ok(())
}

pub fn queue_again(tx: &Connection, stages: &[Stage]) -> Result<()> {
    for stage in stages {
        tx.execute("UPDATE captures SET stage = ? WHERE stage = ?", (Stage::Queued, stage))?;
    }
    Ok(())
}

pub fn has_lease(conn: &Connection, id: LeaseId) -> Result<bool> {
    Ok(conn.prepare_cached("SELECT 1 FROM leases WHERE id = ?")?.exists([id.0])?)
}

pub fn insert_lease(tx: &Connection, id: LeaseId, sealed: &[u8]) -> Result<()> {
    tx.execute("INSERT OR REPLACE INTO leases (id, sealed) VALUES (?, ?)", (id.0, sealed))?;
    Ok(())
}

pub fn sealed_lease(conn: &Connection, id: LeaseId) -> Result<Option<Vec<u8>>> {
    Ok(conn
        .prepare_cached("SELECT sealed FROM leases WHERE id = ?")?
        .query_row([id.0], |row| row.get(0))
        .optional()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_outcome_is_stored_in_two_bytes_and_reads_back() {
        for held in HoldReason::ALL.iter().copied().map(Some).chain([None]) {
            for review in Review::ALL.iter().copied().map(Some).chain([None]) {
                for incomplete in [false, true] {
                    let outcome = Outcome { held, review, incomplete };
                    assert!((0x80..0x8000).contains(&pack(outcome)), "{outcome:?}");
                    assert_eq!(unpack(pack(outcome)), outcome);
                }
            }
        }
    }
}
