//! Stores an amendment that a reviewer makes at the hub. It is a capture like any other, but has no device or lease.

use fieldpass_protocol::amendment::Amendment;
use fieldpass_protocol::capture::{Header, Position, Record};
use fieldpass_protocol::ids::{CaptureId, ChainId};
use fieldpass_protocol::lease::LeaseId;
use serde_json::value::RawValue;

use super::stored::{NO_DEVICE, StoredCapture};
use super::{CaptureStatus, take_feed_positions};
use crate::base::db::{Tx, sql};
use crate::directory::people::User;
use crate::platform::audit::Actor;
use crate::platform::error::OpResult;

/// Delivers it to the app's feed.
pub async fn deliver(
    tx: &mut Tx,
    actor: &Actor,
    reviewer: &User,
    original: &StoredCapture,
    amendment: &Amendment,
    payload: &RawValue,
) -> OpResult<StoredCapture> {
    let header = Header {
        kind: original.parse()?.header.kind,
        lease: LeaseId([0; 12]),
        uncertain: false,
        attachments: Vec::new(),
        skew: 0,
        at: actor.now.millis(),
    };
    let record = amendment.write(&Record { header, payload });
    let place = Position::first(NO_DEVICE, ChainId::generate(actor.now), 1);
    let position = take_feed_positions(tx, &original.app_id, 1).await?.start;
    let insert = sql!(
        "INSERT INTO captures (id, batch_id, org_id, app_id, plant_id, device_id, chain_id, seq, prev, operator_id,
           operator_email, owner_id, captured_at, received_at, status, missing, position, listed, names_files, size, record)
         VALUES ($1, '', $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $12, $13, 0, $14, FALSE, FALSE, $15, $16) RETURNING *",
        CaptureId::of(place.hash(&record)),
        original.org_id,
        original.app_id,
        original.plant_id,
        place.device,
        place.chain,
        place.seq,
        place.prev,
        reviewer.id,
        reviewer.email,
        original.owner(),
        actor.now,
        CaptureStatus::Delivered,
        position,
        record.len() as u64,
        record
    );
    Ok(insert.one(tx).await?)
}
