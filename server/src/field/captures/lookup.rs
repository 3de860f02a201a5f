//! Looks up the captures that the hub already has from a device.
//!
//! Only captures marked `listed` are indexed by id. The schema says why.

use std::collections::HashMap;

use fieldpass_protocol::capture::Position;
use fieldpass_protocol::ids::{CaptureId, OrgId};
use fieldpass_protocol::receipt::{HoldReason, Outcome};

use super::CaptureStatus;
use crate::base::db::{Conn, DbResult, Sql, Tx, record, sql};
use crate::directory::devices::Device;

record! {
    struct OutcomeRow {
        id: CaptureId,
        status: CaptureStatus,
        reason: Option<HoldReason>,
        missing: u32,
    }
}

async fn outcomes(conn: &mut Conn, query: Sql) -> DbResult<HashMap<CaptureId, Outcome>> {
    let rows = query.all::<OutcomeRow>(conn).await?.into_iter();
    Ok(rows.map(|row| (row.id, row.status.outcome(row.reason, row.missing > 0))).collect())
}

/// The outcomes of the captures stored in the `count` chain positions that start at `first`.
pub async fn from(conn: &mut Conn, first: &Position, count: usize) -> DbResult<HashMap<CaptureId, Outcome>> {
    let query = sql!(
        "SELECT id, status, reason, missing FROM captures WHERE device_id = $1 AND seq >= $2 AND seq < $3 AND chain_id = $4",
        first.device,
        first.seq,
        first.seq + count as u64,
        first.chain
    );
    outcomes(conn, query).await
}

/// The outcomes of those of `ids` that are listed. Every capture whose outcome can still change is listed.
pub async fn listed(conn: &mut Conn, org: OrgId, ids: &[CaptureId]) -> DbResult<HashMap<CaptureId, Outcome>> {
    if ids.is_empty() {
        return Ok(HashMap::new());
    }
    // The `|| ''` keeps the planner on the index of ids.
    outcomes(
        conn,
        sql!(
            "SELECT id, status, reason, missing FROM captures WHERE listed AND org_id || '' = $1 AND id",
            org
        )
        .within(ids),
    )
    .await
}

/// Whether the hub has the newest capture that a device holds a receipt for. That capture ends a receipt, so
/// it is listed, unless the device's store is damaged.
pub async fn has(conn: &mut Conn, device: &Device, id: CaptureId) -> DbResult<bool> {
    if !listed(conn, device.org_id, &[id]).await?.is_empty() {
        return Ok(true);
    }
    let own = sql!("SELECT seq FROM captures WHERE device_id = $1 AND id = $2 LIMIT 1", device.id, id);
    Ok(own.optional::<(i64,)>(conn).await?.is_some())
}

/// Marks a capture as listed, because it was sent again and now ends a receipt.
pub async fn list(tx: &mut Tx, position: &Position, id: CaptureId) -> DbResult<()> {
    sql!(
        "UPDATE captures SET listed = TRUE WHERE device_id = $1 AND seq = $2 AND id = $3 AND NOT listed",
        position.device,
        position.seq,
        id
    )
    .run(tx)
    .await
    .map(drop)
}
