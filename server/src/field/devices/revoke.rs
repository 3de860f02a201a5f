//! Revokes a device, and limits what it may still upload.

use std::collections::BTreeSet;
use std::time::Duration;

use fieldpass_protocol::ids::{DeviceId, UserId};
use fieldpass_protocol::receipt::HoldReason;
use fieldpass_protocol::sync::DeviceStanding;
use fieldpass_protocol::time::{DAY, Timestamp};
use serde_json::json;

use crate::access::revocations::{self, EndReason, SessionSet};
use crate::base::db::{Db, DbResult, ExclusiveTx, Topic, Tx, sql};
use crate::directory::devices::{self, Device};
use crate::field::captures::{self, CaptureSet};
use crate::field::events::{self, EventType};
use crate::platform::audit::{Actor, Event};
use crate::platform::authority::PlantAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::journal::{self, Revoked};
use crate::platform::state::Platform;

/// These allow an honest backlog over a poor connection, and limit what a thief can upload.
const LAST_UPLOAD_TIME: Duration = DAY.saturating_mul(3);
const LAST_UPLOAD_BYTES: i64 = 1 << 30;

async fn require(tx: &mut Tx, authority: &PlantAuthority, id: DeviceId) -> OpResult<Device> {
    let device = devices::find(tx, id).await?;
    device
        .filter(|device| device.org_id == authority.org && authority.covers(&device.plant_id))
        .ok_or_else(|| OpError::not_found("device"))
}

/// Final for the device's key, and safe to repeat.
pub async fn revoke(
    platform: &Platform,
    authority: &PlantAuthority,
    id: DeviceId,
    reason: &str,
) -> OpResult<Device> {
    let mut tx = platform.db.begin_exclusive_in(authority.org).await?;
    let device = require(&mut tx, authority, id).await?;
    if device.is_revoked() {
        return Ok(device);
    }
    let device = mark_revoked(&mut tx, authority, id, reason).await?;
    platform.journal.record(&mut tx, &[Revoked::Device(id)], authority.now).await?;
    tx.commit().await?;
    Ok(device)
}

pub async fn replay_revocations(tx: &mut ExclusiveTx, ids: &[DeviceId], now: Timestamp) -> DbResult<usize> {
    let live: Vec<Device> =
        sql!("SELECT * FROM devices WHERE revoked_at IS NULL AND id").within(ids).all(tx).await?;
    for device in &live {
        mark_revoked(tx, &Actor::the_hub(device.org_id, now), device.id, journal::REPLAYED).await?;
    }
    Ok(live.len())
}

pub(super) async fn mark_revoked(
    tx: &mut ExclusiveTx,
    actor: &Actor,
    id: DeviceId,
    reason: &str,
) -> DbResult<Device> {
    let device: Device = sql!(
        "UPDATE devices SET status = $2, revoked_at = $3, revoke_reason = $4 WHERE id = $1 RETURNING *",
        id,
        DeviceStanding::Revoked,
        actor.now,
        reason.to_owned()
    )
    .one(tx)
    .await?;
    events::about_device(tx, EventType::DeviceRevoked, &device, actor.now);
    let ended =
        revocations::end_sessions(tx, SessionSet::Device(id), EndReason::DeviceRevoked, actor.now).await?;
    let details = json!({ "reason": reason, "before": { "status": "active" }, "after": { "status": "revoked" }, "sign_ins_ended": ended.len() });
    // One entry for each operator who was signed in on it, so that it is in their own audit trail.
    let operators: BTreeSet<UserId> = ended.iter().map(|session| session.user_id).collect();
    let nobody = operators.is_empty().then_some(None);
    for operator in operators.into_iter().map(Some).chain(nobody) {
        let entry = actor.did(Event::DeviceRevoked).user(operator).app(&device.app_id).device(id);
        entry.details(details.clone()).record(tx).await?;
    }
    captures::hold_incomplete(tx, actor, CaptureSet::Device(id), HoldReason::DeviceRevoked).await?;
    tx.announce(Topic::device(id));
    Ok(device)
}

pub async fn extend_upload(
    db: &Db,
    authority: &PlantAuthority,
    id: DeviceId,
    reason: &str,
) -> OpResult<Device> {
    let mut tx = db.begin_in(authority.org).await?;
    if require(&mut tx, authority, id).await?.upload_until.is_none() {
        return Err(OpError::conflict(
            "This device's last upload has not begun: it is active, or has been silent since it was revoked.",
        ));
    }
    let device = open_upload(&mut tx, id, authority.now).await?;
    let details = json!({ "reason": reason, "until": device.upload_until });
    authority
        .did(Event::UploadExtended)
        .app(&device.app_id)
        .device(id)
        .details(details)
        .record(&mut tx)
        .await?;
    tx.commit().await?;
    Ok(device)
}

pub(super) async fn open_upload(tx: &mut Tx, id: DeviceId, now: Timestamp) -> DbResult<Device> {
    sql!(
        "UPDATE devices SET upload_until = $2, upload_bytes_left = $3 WHERE id = $1 RETURNING *",
        id,
        now + LAST_UPLOAD_TIME,
        LAST_UPLOAD_BYTES
    )
    .one(tx)
    .await
}
