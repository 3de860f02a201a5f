//! What the hub already has of a device's captures. The schema says why not every id is indexed.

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
    let fates = query.all::<OutcomeRow>(conn).await?.into_iter();
    Ok(fates.map(|fate| (fate.id, fate.status.outcome(fate.reason, fate.missing > 0))).collect())
}

/// Whatever is stored in the `count` places from `first` on.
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

/// Those of `ids` that are listed, as any is whose outcome can change.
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

/// For the newest capture that a device has a receipt for. That is the last of a receipt, unless its store is damaged.
pub async fn has(conn: &mut Conn, device: &Device, id: CaptureId) -> DbResult<bool> {
    if !listed(conn, device.org_id, &[id]).await?.is_empty() {
        return Ok(true);
    }
    let own = sql!("SELECT seq FROM captures WHERE device_id = $1 AND id = $2 LIMIT 1", device.id, id);
    Ok(own.optional::<(i64,)>(conn).await?.is_some())
}

/// For a capture that was sent again, and now ends a receipt.
pub async fn list(tx: &mut Tx, place: &Position, id: CaptureId) -> DbResult<()> {
    sql!(
        "UPDATE captures SET listed = TRUE WHERE device_id = $1 AND seq = $2 AND id = $3 AND NOT listed",
        place.device,
        place.seq,
        id
    )
    .run(tx)
    .await
    .map(drop)
}
