//! What a contact from a device changes in the hub's record of it.

use fieldpass_protocol::enroll::DeviceCertificate;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::sync::DeviceStanding;
use serde_json::json;

use super::enrol;
use super::revoke::{mark_revoked, open_upload};
use crate::access::apps;
use crate::base::db::{DbResult, Tx, sql};
use crate::directory::devices::{self, Device};
use crate::directory::plants;
use crate::field::events::{self, EventType};
use crate::platform::audit::{Actor, Event};
use crate::platform::error::{OpError, OpResult};
use crate::platform::journal::Revoked;
use crate::platform::limits::rates::{self, RateSubject};
use crate::platform::origin::Origin;
use crate::platform::state::Platform;
use crate::sign_in::oauth::dpop::Proof;

/// The device whose key signed `proof`.
///
/// A hub restored from a backup may have forgotten it, and cannot know whether it was revoked since.
/// If it shows the certificate that the hub once gave it, it comes back as revoked: its work goes to
/// quarantine, and it enrols again.
pub async fn identify(
    platform: &Platform,
    proof: &Proof,
    certificate: Option<&str>,
    origin: &Origin,
) -> OpResult<Device> {
    if let Some(device) = devices::with_key(&mut platform.db.read(), proof.jkt).await? {
        return rates::take(&platform.rates, RateSubject::Device(device.id)).await.map(|()| device);
    }
    let unknown = || OpError::new(Code::UnknownDevice, "No device is enrolled with this key.");
    let shown = certificate.and_then(|certificate| platform.keys.verify(certificate).ok());
    // A certificate signed with a leaked key is accepted too. It can only get work into quarantine.
    let certificate = shown
        .map(|own| own.statement)
        .filter(|shown: &DeviceCertificate| shown.jkt == proof.jkt)
        .ok_or_else(unknown)?;

    let mut tx = platform.db.begin_exclusive_in(certificate.org).await?;
    let add_advice = |missing: OpError| match missing.code {
        Code::InvalidRequest => OpError::conflict(format!(
            "{} Ask IT to add it again, so that this device can hand in its work.",
            missing.detail
        )),
        _ => missing,
    };
    plants::require(&mut tx, certificate.org, &certificate.plant).await.map_err(add_advice)?;
    apps::require(&mut tx, certificate.org, &certificate.app).await.map_err(add_advice)?;
    let Some(device) = enrol::insert(&mut tx, &certificate, proof, None).await? else {
        return devices::with_key(&mut tx, proof.jkt).await?.ok_or_else(unknown);
    };
    let reason = "the hub was restored from a backup made before this device was enrolled";
    let device = mark_revoked(&mut tx, &device.actor(origin, platform.now()), device.id, reason).await?;
    tx.commit().await?;
    Ok(device)
}

/// Revokes a device that says it was ordered to wipe itself, although the hub has it as active. It acts only
/// on a signed order, so the hub must have been restored from an older backup. The claim needs no proof,
/// because it can harm only the device that makes it.
pub async fn accept_reported_revocation(
    platform: &Platform,
    device: &Device,
    origin: &Origin,
) -> OpResult<()> {
    let mut tx = platform.db.begin_exclusive_in(device.org_id).await?;
    if !devices::lock(&mut tx, device.id).await?.is_revoked() {
        let reason = "the device reports a wipe order that the database has lost";
        tracing::warn!(device = %device.id, "{reason}");
        mark_revoked(&mut tx, &device.actor(origin, platform.now()), device.id, reason).await?;
        platform.journal.record(&mut tx, &[Revoked::Device(device.id)], platform.now()).await?;
        tx.commit().await?;
    }
    Ok(())
}

/// Records the contact, and locks the device until the commit. A revoked device's first contact starts the
/// time allowed for its last upload.
pub async fn note_contact(
    tx: &mut Tx,
    actor: &Actor,
    device: &Device,
    backlog: Option<u64>,
) -> DbResult<Device> {
    let device: Device = sql!(
        "UPDATE devices SET last_contact_at = $2, agent = $3, backlog = COALESCE($4, backlog) WHERE id = $1 RETURNING *",
        device.id,
        actor.now,
        actor.origin.user_agent,
        backlog
    )
    .one(tx)
    .await?;
    if !device.is_revoked() || device.upload_until.is_some() {
        return Ok(device);
    }
    let device = open_upload(tx, device.id, actor.now).await?;
    let details = json!({ "upload_until": device.upload_until });
    actor.did(Event::WipeOrdered).app(&device.app_id).device(device.id).details(details).record(tx).await?;
    Ok(device)
}

/// Counts bytes against a revoked device's last upload.
pub async fn charge(tx: &mut Tx, device: &Device, bytes: u64) -> DbResult<()> {
    if device.is_revoked() {
        sql!("UPDATE devices SET upload_bytes_left = upload_bytes_left - $2 WHERE id = $1", device.id, bytes)
            .run(tx)
            .await?;
    }
    Ok(())
}

pub async fn confirm_wipe(tx: &mut Tx, actor: &Actor, device: &Device) -> DbResult<()> {
    if device.status == DeviceStanding::Revoked {
        sql!(
            "UPDATE devices SET status = $2, wiped_at = $3 WHERE id = $1",
            device.id,
            DeviceStanding::Wiped,
            actor.now
        )
        .run(tx)
        .await?;
        events::about_device(tx, EventType::DeviceWiped, device, actor.now);
        actor.did(Event::DeviceWiped).app(&device.app_id).device(device.id).record(tx).await?;
    }
    Ok(())
}
