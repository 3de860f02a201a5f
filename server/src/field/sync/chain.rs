//! The hub's head of each device's chain, and whether a batch continues it.

use fieldpass_protocol::capture::Position;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{CaptureId, ChainId, DeviceId};
use fieldpass_protocol::receipt::HoldReason;
use fieldpass_protocol::time::Timestamp;

use super::batch::Capture;
use crate::base::db::{Conn, DbResult, Tx, record, sql};

record! {
    #[derive(Clone, Copy)]
    pub struct Head {
        pub head_seq: u64,
        pub head_hash: Digest,
        /// No later capture of the chain is dated before this.
        pub last_captured_at: Timestamp,
    }
}

pub async fn head(conn: &mut Conn, device: DeviceId, chain: ChainId) -> DbResult<Option<Head>> {
    sql!("SELECT * FROM chains WHERE device_id = $1 AND id = $2", device, chain).optional(conn).await
}

pub async fn save(tx: &mut Tx, of: &Position, head: Head) -> DbResult<()> {
    sql!(
        "INSERT INTO chains (device_id, id, head_seq, head_hash, last_captured_at) VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT (device_id, id) DO UPDATE SET head_seq = $3, head_hash = $4, last_captured_at = $5",
        of.device,
        of.chain,
        head.head_seq,
        head.head_hash,
        head.last_captured_at
    )
    .run(tx)
    .await
    .map(drop)
}

/// Whether `captures`, which are consecutive, pass through the head or start right after it.
pub fn continues(head: Option<Head>, captures: &[Capture]) -> bool {
    captures.iter().any(|capture| match head {
        Some(head) => capture.position.prev == head.head_hash && capture.position.seq == head.head_seq + 1,
        None => capture.position.is_first(),
    })
}

/// Why a new capture does not continue the chain: the hub has another in its place, or lacks the one
/// before it. A capture that follows such a one shares its fault.
pub async fn fault(conn: &mut Conn, head: Option<Head>, stray: &Position) -> DbResult<HoldReason> {
    if head.is_some_and(|head| stray.seq <= head.head_seq + 1) {
        return Ok(HoldReason::ForkedChain);
    }
    let parent = sql!("SELECT reason FROM captures WHERE listed AND id = $1", CaptureId::of(stray.prev))
        .optional(conn)
        .await?;
    Ok(if parent == Some((Some(HoldReason::ForkedChain),)) {
        HoldReason::ForkedChain
    } else {
        HoldReason::BrokenChain
    })
}
