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

/// Says why a new capture does not continue the chain. The chain is forked if the hub has another capture in
/// that position, and broken if the hub lacks the one before. A capture that follows a forked one is forked
/// too.
pub async fn fault(conn: &mut Conn, head: Option<Head>, position: &Position) -> DbResult<HoldReason> {
    if head.is_some_and(|head| position.seq <= head.head_seq + 1) {
        return Ok(HoldReason::ForkedChain);
    }
    let parent = sql!("SELECT reason FROM captures WHERE listed AND id = $1", CaptureId::of(position.prev))
        .optional(conn)
        .await?;
    Ok(if parent == Some((Some(HoldReason::ForkedChain),)) {
        HoldReason::ForkedChain
    } else {
        HoldReason::BrokenChain
    })
}

#[cfg(test)]
mod tests {
    use fieldpass_protocol::capture::Header;
    use fieldpass_protocol::lease::LeaseId;

    use super::*;
    use crate::base::text::literal;

    /// The first five captures of a chain, which all have this record.
    fn chain(record: &[u8]) -> Vec<Capture> {
        let mut position = Position::first(DeviceId::from_bytes([1; 16]), ChainId::from_bytes([2; 16]), 1);
        let mut captures = Vec::new();
        for _ in 0..5 {
            let hash = position.hash(record);
            let header = Header {
                kind: literal("reading"),
                lease: LeaseId([0; 12]),
                uncertain: false,
                attachments: Vec::new(),
                skew: 0,
                at: 0,
            };
            captures.push(Capture {
                id: CaptureId::of(hash),
                position,
                hash,
                header,
                amendment: None,
                record: record.into(),
            });
            position = position.next(hash);
        }
        captures
    }

    #[test]
    fn a_batch_continues_a_chain_only_if_it_has_the_capture_after_the_head() {
        let own = chain(b"own");
        let fork = chain(b"fork");
        let head = Head { head_seq: 2, head_hash: own[1].hash, last_captured_at: Timestamp::default() };
        for (case, head, batch, expected) in [
            ("starts a new chain", None, &own[..2], true),
            ("lacks the start of a new chain", None, &own[1..], false),
            ("starts right after the head", Some(head), &own[2..], true),
            ("passes through the head", Some(head), &own[..3], true),
            ("ends at the head", Some(head), &own[..2], false),
            ("leaves a gap", Some(head), &own[3..], false),
            ("has other hashes", Some(head), &fork[..], false),
            ("has the hash at another number", Some(Head { head_seq: 3, ..head }), &own[2..], false),
            ("is empty", Some(head), &own[..0], false),
        ] {
            assert_eq!(continues(head, batch), expected, "a batch that {case}");
        }
    }
}
