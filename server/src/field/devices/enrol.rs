//! Enrols a device that presents an enrolment link.

use fieldpass_protocol::VERSION;
use fieldpass_protocol::enroll::{DeviceCertificate, EnrollRequest, EnrollResponse, Enrolled};
use fieldpass_protocol::ids::DeviceId;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::seal::SealKey;
use fieldpass_protocol::sync::DeviceStanding;
use serde_json::json;
use thiserror::Error;

use super::enrolment_links::{self, Enrolment};
use crate::access::admin_rights::heads_plant;
use crate::access::effective;
use crate::base::db::{Conn, DbError, DbResult, Json, Tx, sql};
use crate::base::search;
use crate::directory::devices::{self, Device};
use crate::directory::people;
use crate::field::events::{self, EventType};
use crate::platform::audit::Event;
use crate::platform::error::OpError;
use crate::platform::hub_roles;
use crate::platform::keys::Keys;
use crate::platform::origin::Origin;
use crate::platform::state::Platform;
use crate::sign_in::oauth::dpop::Proof;

const ASK_AGAIN: &str = "Ask your Plant Head for a new one.";

#[derive(Debug, Error)]
pub enum EnrolError {
    #[error("The agent speaks protocol version {0}, and this hub version {VERSION}.")]
    UnsupportedVersion(u8),
    #[error("The link's fingerprint is not this hub's. It is damaged, or for another hub.")]
    WrongFingerprint,
    #[error("The hub does not know this link. {ASK_AGAIN}")]
    UnknownLink,
    #[error("Another device has used this link. {ASK_AGAIN}")]
    LinkUsed,
    #[error("This link has expired. {ASK_AGAIN}")]
    LinkExpired,
    #[error("Whoever made this link may no longer enrol devices. {ASK_AGAIN}")]
    CreatorLostAuthority,
    #[error("This key was revoked, and that is final. Enrol with a new key.")]
    KeyRevoked,
    #[error("This key is already enrolled, by another link.")]
    KeyAlreadyEnrolled,
    #[error(transparent)]
    Other(#[from] OpError),
    #[error(transparent)]
    Db(#[from] DbError),
}

impl From<EnrolError> for OpError {
    fn from(error: EnrolError) -> Self {
        let code = match error {
            EnrolError::UnsupportedVersion(_) => Code::UnsupportedVersion,
            EnrolError::WrongFingerprint | EnrolError::UnknownLink => Code::InvalidLink,
            EnrolError::LinkUsed => Code::LinkUsed,
            EnrolError::LinkExpired | EnrolError::CreatorLostAuthority => Code::LinkExpired,
            EnrolError::KeyRevoked => Code::DeviceRevoked,
            EnrolError::KeyAlreadyEnrolled => Code::Conflict,
            EnrolError::Other(error) => return error,
            EnrolError::Db(error) => return error.into(),
        };
        Self::new(code, error.to_string())
    }
}

/// The key that used a link may repeat the request, in case the reply was lost.
pub async fn enrol(
    platform: &Platform,
    proof: &Proof,
    request: EnrollRequest,
    origin: &Origin,
) -> Result<EnrollResponse, EnrolError> {
    if request.version != VERSION {
        return Err(EnrolError::UnsupportedVersion(request.version));
    }
    if request.root != platform.keys.root.0.thumbprint() {
        return Err(EnrolError::WrongFingerprint);
    }
    let mut tx = platform.db.begin().await?;
    enrolment_links::hold_access(&mut tx, &request.secret).await?;
    let link = enrolment_links::take(&mut tx, &request.secret).await?.ok_or(EnrolError::UnknownLink)?;
    proof.spend(&mut tx).await?;
    let device = match (devices::with_key(&mut tx, proof.jkt).await?, link.device_id) {
        (Some(device), _) if device.is_revoked() => return Err(EnrolError::KeyRevoked),
        (Some(device), Some(used_by)) if device.id == used_by => device,
        (_, Some(_)) => return Err(EnrolError::LinkUsed),
        (Some(_), None) => return Err(EnrolError::KeyAlreadyEnrolled),
        (None, None) => enrol_new_key(platform, &mut tx, proof, &request, link, origin).await?,
    };
    tx.commit().await?;

    let certificate = platform.keys.sign(&DeviceCertificate {
        device: device.id,
        jkt: proof.jkt,
        org: device.org_id,
        app: device.app_id,
        plant: device.plant_id,
        label: device.label,
        enrolled_at: device.enrolled_at,
    });
    let answer =
        platform.keys.sign(&Enrolled { proof: proof.claims.jti.clone(), time: platform.now(), certificate });
    Ok(EnrollResponse { root: platform.keys.root, answer })
}

async fn enrol_new_key(
    platform: &Platform,
    tx: &mut Tx,
    proof: &Proof,
    request: &EnrollRequest,
    link: Enrolment,
    origin: &Origin,
) -> Result<Device, EnrolError> {
    let now = platform.now();
    if now >= link.expires_at {
        return Err(EnrolError::LinkExpired);
    }
    let creator_grants = match people::find(tx, link.created_by).await?.filter(|creator| creator.active) {
        Some(creator) => effective::of(tx, &creator, Some(&hub_roles::console_id()), now).await?,
        None => Vec::new(),
    };
    if !heads_plant(&creator_grants, &link.plant_id) {
        return Err(EnrolError::CreatorLostAuthority);
    }
    let id = DeviceId::generate(now);
    let certificate = DeviceCertificate {
        device: id,
        jkt: proof.jkt,
        org: link.org_id,
        app: link.app_id,
        plant: link.plant_id,
        label: link.label,
        enrolled_at: now,
    };
    let escrow = platform.keys.master.seal(&escrow_context(id), request.queue_key.expose());
    let device =
        insert(tx, &certificate, proof, Some(escrow)).await?.ok_or(EnrolError::KeyAlreadyEnrolled)?;
    enrolment_links::spend(tx, &request.secret, id).await?;
    events::about_device(tx, EventType::DeviceEnrolled, &device, now);
    let details = json!({ "plant": device.plant_id, "label": device.label, "link_made_by": link.created_by });
    device
        .actor(origin, now)
        .did(Event::DeviceEnrolled)
        .app(&device.app_id)
        .device(id)
        .details(details)
        .record(tx)
        .await?;
    Ok(device)
}

/// Returns `None` if the id or the key is taken. With no `escrow`, the device is marked as one that the hub
/// forgot in a restore.
pub(super) async fn insert(
    tx: &mut Tx,
    device: &DeviceCertificate,
    proof: &Proof,
    escrow: Option<Vec<u8>>,
) -> DbResult<Option<Device>> {
    sql!(
        "INSERT INTO devices (id, org_id, plant_id, app_id, label, jkt, public_key, sealed_queue_key, forgotten, status,
           enrolled_at, label_key, hub_address)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13) ON CONFLICT DO NOTHING RETURNING *",
        device.device,
        device.org,
        device.plant,
        device.app,
        device.label,
        device.jkt,
        Json(proof.key),
        escrow,
        escrow.is_none(),
        DeviceStanding::Active,
        device.enrolled_at,
        search::key(&device.label),
        proof.address
    )
    .optional(tx)
    .await
}

fn escrow_context(device: DeviceId) -> String {
    format!("queue key {device}")
}

/// The key that a device escrowed. It is used inside the hub and never sent anywhere.
pub async fn queue_key(keys: &Keys, conn: &mut Conn, device: DeviceId) -> DbResult<Option<SealKey>> {
    let row: Option<(Option<Vec<u8>>,)> =
        sql!("SELECT sealed_queue_key FROM devices WHERE id = $1", device).optional(conn).await?;
    let opened = row.and_then(|(sealed,)| keys.master.open(&escrow_context(device), &sealed?).ok());
    Ok(opened.and_then(|key| SealKey::from_bytes(&key).ok()))
}
