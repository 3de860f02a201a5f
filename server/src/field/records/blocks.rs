//! Keeps each form's records [packed](super::packing), in blocks of feed positions.
//!
//! This is only a cache. Any change to a record empties its block, and a chart reads an empty block's records themselves.

use std::collections::BTreeMap;

use fieldpass_protocol::ids::AppId;
use fieldpass_protocol::limits::MIB;
use fieldpass_protocol::time::Timestamp;

use super::packing::Packed;
use super::selection::{Selection, Span};
use super::{RecordRow, SetId, columns, list};
use crate::base::db::{Conn, DbResult, Tx, record, sql};
use crate::field::captures::stored::PAGE_BYTES;
use crate::field::state::FieldState;
use crate::platform::error::{OpError, OpResult};
use crate::platform::paging;

/// Stored blocks depend on it, so a change needs a migration that empties them.
const POSITIONS: i64 = 2048;
/// A block with more payload than this is never packed, since that is done in memory.
const MOST_BYTES: u64 = 16 * MIB as u64;
const PACKED_IN_A_TURN: u32 = 16;
const READ_AT_ONCE: u32 = 128;

/// Each change is a record's position and time.
pub async fn note_changes(tx: &mut Tx, set: SetId, form: &str, changes: &[(i64, Timestamp)]) -> DbResult<()> {
    let mut spans = BTreeMap::<i64, Span>::new();
    for &(position, at) in changes {
        let span = spans.entry(position / POSITIONS).or_insert(Span(at, at));
        *span = Span(span.0.min(at), span.1.max(at));
    }
    for (block, Span(first, last)) in spans {
        sql!(
            "INSERT INTO record_blocks (set_id, form, block, version, first_at, last_at) VALUES ($1, $2, $3, 0, $4, $5)
             ON CONFLICT (set_id, form, block) DO UPDATE SET version = record_blocks.version + 1, packed = NULL,
               first_at = CASE WHEN record_blocks.first_at < $4 THEN record_blocks.first_at ELSE $4 END,
               last_at = CASE WHEN record_blocks.last_at > $5 THEN record_blocks.last_at ELSE $5 END",
            set,
            form.to_owned(),
            block,
            first,
            last
        )
        .run(tx)
        .await?;
        sql!(
            "DELETE FROM record_block_columns WHERE set_id = $1 AND form = $2 AND block = $3",
            set,
            form.to_owned(),
            block
        )
        .run(tx)
        .await?;
    }
    Ok(())
}

/// Drops what was packed from the records up to `position`.
pub async fn erase_to(tx: &mut Tx, set: SetId, position: i64) -> DbResult<()> {
    let block = position / POSITIONS;
    let emptied = sql!(
        "UPDATE record_blocks SET version = version + 1, packed = NULL WHERE set_id = $1 AND block <= $2 RETURNING form, block",
        set,
        block
    );
    for (form, block) in emptied.all::<(String, i64)>(tx).await? {
        sql!(
            "DELETE FROM record_block_columns WHERE set_id = $1 AND form = $2 AND block = $3",
            set,
            form,
            block
        )
        .run(tx)
        .await?;
    }
    sql!(
        "DELETE FROM record_blocks WHERE set_id = $1 AND block <= $2 AND NOT EXISTS
           (SELECT 1 FROM records WHERE set_id = $1 AND position < $3 AND (records.form = record_blocks.form) = TRUE
              AND position >= record_blocks.block * $4 AND position < (record_blocks.block + 1) * $4)",
        set,
        block,
        (block + 1) * POSITIONS,
        POSITIONS
    )
    .run(tx)
    .await
    .map(drop)
}

async fn current_rows(conn: &mut Conn, set: SetId, form: &str, block: i64) -> DbResult<Vec<RecordRow>> {
    sql!(
        "SELECT * FROM records WHERE set_id = $1 AND position >= $2 AND position < $3 AND form || '' = $4
           AND unlisted_at IS NULL ORDER BY position",
        set,
        block * POSITIONS,
        (block + 1) * POSITIONS,
        form.to_owned()
    )
    .all(conn)
    .await
}

/// Takes as many of the first rows as may be in memory together, and adds their records.
async fn push_some(
    conn: &mut Conn,
    app: &AppId,
    rows: &mut Vec<RecordRow>,
    packed: &mut Packed,
    is_wanted: impl Fn(&str) -> bool,
) -> DbResult<()> {
    let count = paging::how_many_fit(rows.iter().map(|row| row.size), u32::MAX, PAGE_BYTES);
    for version in list::with_captures(conn, app, rows.drain(..count).collect()).await? {
        packed.push(&version, &is_wanted);
    }
    Ok(())
}

record! {
    struct EmptyBlock {
        app_id: AppId,
        set_id: SetId,
        form: String,
        block: i64,
        version: i64,
    }
}

/// Packs some of the empty blocks that the index has passed. Returns how many.
pub async fn pack_finished(state: &FieldState) -> OpResult<usize> {
    let due = sql!(
        "SELECT app_id, set_id, form, block, version FROM record_sets CROSS JOIN record_blocks
         WHERE set_id = id AND packed IS NULL AND block < (SELECT value FROM counters WHERE name = 'indexed ' || app_id) / $1
         LIMIT $2",
        POSITIONS,
        PACKED_IN_A_TURN
    );
    let due: Vec<EmptyBlock> = due.all(&mut state.db.read()).await?;
    for empty in &due {
        state.read_heavily(pack(state, empty)).await?;
    }
    Ok(due.len())
}

async fn pack(state: &FieldState, empty: &EmptyBlock) -> OpResult<()> {
    let EmptyBlock { app_id: ref app, set_id: set, ref form, block, version } = *empty;
    let conn = &mut state.db.read();
    let mut rows = current_rows(conn, set, form, block).await?;
    let paths = columns::stored_paths(conn, set, form).await?;
    let mut packed = Packed::default();
    // No bytes at all mark a block that is too large.
    let mut records = Vec::new();
    if rows.iter().map(|row| row.size).sum::<u64>() <= MOST_BYTES {
        while !rows.is_empty() {
            push_some(conn, app, &mut rows, &mut packed, |path| paths.contains(path)).await?;
        }
        packed.shrink();
        records = postcard::to_allocvec(&packed.records).map_err(OpError::internal)?;
    }
    let mut tx = state.db.begin_bulk().await?;
    let claim = sql!(
        "UPDATE record_blocks SET packed = $5 WHERE set_id = $1 AND form = $2 AND block = $3 AND version = $4 AND packed IS NULL",
        set,
        form.to_owned(),
        block,
        version,
        records
    );
    // One of its records has changed meanwhile, or another node has packed it.
    if claim.run(&mut tx).await? == 0 {
        return Ok(());
    }
    for (path, column) in packed.columns {
        sql!(
            "INSERT INTO record_block_columns (set_id, form, block, path, packed) VALUES ($1, $2, $3, $4, $5)",
            set,
            form.to_owned(),
            block,
            path,
            postcard::to_allocvec(&column).map_err(OpError::internal)?
        )
        .run(&mut tx)
        .await?;
    }
    Ok(tx.commit().await?)
}

record! {
    struct StoredBlock {
        block: i64,
        packed: Option<Vec<u8>>,
        first_column: Option<Vec<u8>>,
        second_column: Option<Vec<u8>>,
    }
}

impl StoredBlock {
    /// `None` if it is not packed.
    fn unpack(self, paths: [&str; 2]) -> Option<Packed> {
        let mut packed = Packed { records: postcard::from_bytes(&self.packed?).ok()?, ..Packed::default() };
        for (path, bytes) in paths.into_iter().zip([self.first_column, self.second_column]) {
            if let Some(bytes) = bytes {
                packed.columns.insert(path.into(), postcard::from_bytes(&bytes).ok()?);
            }
        }
        Some(packed)
    }
}

/// Gives `each` the form's current records in and around `span`, at every plant, with two of their columns.
pub async fn read(
    state: &FieldState,
    selection: &Selection,
    form: &str,
    span: Span,
    paths: [&str; 2],
    mut each: impl FnMut(&Packed),
) -> DbResult<()> {
    let conn = &mut state.db.read();
    let mut after = -1_i64;
    loop {
        let query = sql!(
            "SELECT block, packed,
               (SELECT packed FROM record_block_columns c WHERE c.set_id = $1 AND c.form = $2 AND c.block = b.block AND path = $3) AS first_column,
               (SELECT packed FROM record_block_columns c WHERE c.set_id = $1 AND c.form = $2 AND c.block = b.block AND path = $4) AS second_column
             FROM record_blocks b WHERE set_id = $1 AND form = $2 AND block > $5 AND last_at >= $6 AND first_at < $7
             ORDER BY block LIMIT $8",
            selection.set,
            form.to_owned(),
            paths[0].to_owned(),
            paths[1].to_owned(),
            after,
            span.0,
            span.1,
            READ_AT_ONCE
        );
        let read_some = async {
            let blocks: Vec<StoredBlock> = query.all(conn).await?;
            let is_last = blocks.len() < READ_AT_ONCE as usize;
            let mut unpacked = Vec::new();
            for stored in blocks {
                after = stored.block;
                match stored.unpack(paths) {
                    Some(packed) => each(&packed),
                    None => unpacked.push(after),
                }
            }
            DbResult::Ok((unpacked, is_last))
        };
        let (unpacked, is_last) = state.read_heavily(read_some).await?;
        for block in unpacked {
            let mut rows = current_rows(conn, selection.set, form, block).await?;
            while !rows.is_empty() {
                let mut packed = Packed::default();
                let is_wanted = |path: &str| paths.contains(&path);
                state
                    .read_heavily(push_some(
                        conn,
                        &selection.reader.app.id,
                        &mut rows,
                        &mut packed,
                        is_wanted,
                    ))
                    .await?;
                each(&packed);
            }
        }
        if is_last {
            return Ok(());
        }
    }
}
