//! A device spends a link.

use fieldpass_protocol::VERSION;
use fieldpass_protocol::enroll::{DeviceCertificate, EnrollRequest, EnrollResponse, Enrolled};
use fieldpass_protocol::ids::DeviceId;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::seal::SealKey;
use fieldpass_protocol::sync::DeviceStanding;
use serde_json::json;

use super::enrolment_links::{self, Enrolment};
use crate::access::admin_rights::heads_plant;
use crate::access::effective;
use crate::base::db::{Conn, DbResult, Json, Tx, sql};
use crate::base::text::search_key;
use crate::directory::devices::{self, Device};
use crate::directory::people;
use crate::platform::audit::Event;
use crate::platform::error::{OpError, OpResult};
use crate::platform::hub_roles;
use crate::platform::keys::Keys;
use crate::platform::origin::Origin;
use crate::platform::state::Platform;
use crate::sign_in::oauth::dpop::Proof;

const ASK_AGAIN: &str = "Ask your Plant Head for a new one.";

/// The key that spent a link may repeat the request, in case the reply was lost.
pub async fn enroll(
    platform: &Platform,
    proof: &Proof,
    request: EnrollRequest,
    origin: &Origin,
) -> OpResult<EnrollResponse> {
    if request.version != VERSION {
        let detail =
            format!("The agent speaks protocol version {}, and this hub version {VERSION}.", request.version);
        return Err(OpError::new(Code::UnsupportedVersion, detail));
    }
    if request.root != platform.keys.root.0.thumbprint() {
        return Err(OpError::new(
            Code::InvalidLink,
            "The link's fingerprint is not this hub's. It is damaged, or for another hub.",
        ));
    }
    let mut tx = platform.db.begin().await?;
    let link = enrolment_links::take(&mut tx, &request.secret).await?;
    let link = link.ok_or_else(|| {
        OpError::new(Code::InvalidLink, format!("The hub does not know this link. {ASK_AGAIN}"))
    })?;
    proof.spend(&mut tx).await?;
    let device = match (devices::with_key(&mut tx, proof.jkt).await?, link.device_id) {
        (Some(device), _) if device.is_revoked() => {
            return Err(OpError::new(
                Code::DeviceRevoked,
                "This key was revoked, and that is final. Enrol with a new key.",
            ));
        }
        (Some(device), Some(spender)) if device.id == spender => device,
        (_, Some(_)) => {
            return Err(OpError::new(
                Code::LinkUsed,
                format!("Another device has used this link. {ASK_AGAIN}"),
            ));
        }
        (Some(_), None) => return Err(OpError::conflict("This key is already enrolled, by another link.")),
        (None, None) => admit(platform, &mut tx, proof, &request, link, origin).await?,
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

async fn admit(
    platform: &Platform,
    tx: &mut Tx,
    proof: &Proof,
    request: &EnrollRequest,
    link: Enrolment,
    origin: &Origin,
) -> OpResult<Device> {
    let now = platform.now();
    if now >= link.expires_at {
        return Err(OpError::new(Code::LinkExpired, format!("This link has expired. {ASK_AGAIN}")));
    }
    let held = match people::find(tx, link.created_by).await?.filter(|maker| maker.active) {
        Some(maker) => effective::of(tx, &maker, Some(&hub_roles::console_id()), now).await?,
        None => Vec::new(),
    };
    if !heads_plant(&held, &link.plant_id) {
        return Err(OpError::new(
            Code::LinkExpired,
            format!("Whoever made this link may no longer enrol devices. {ASK_AGAIN}"),
        ));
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
    let escrow = platform.keys.master.seal(&escrow_place(id), request.queue_key.expose());
    let device = insert(tx, &certificate, proof, Some(escrow)).await?;
    let device = device.ok_or_else(|| OpError::conflict("This key is already enrolled, by another link."))?;
    enrolment_links::spend(tx, &request.secret, id).await?;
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

/// A device with no escrowed key is one that the hub forgot. `None` if the id or the key is taken.
pub(super) async fn insert(
    tx: &mut Tx,
    device: &DeviceCertificate,
    proof: &Proof,
    escrow: Option<Vec<u8>>,
) -> DbResult<Option<Device>> {
    sql!(
        "INSERT INTO devices (id, org_id, plant_id, app_id, label, jkt, public_key, sealed_queue_key, forgotten, status,
           enrolled_at, label_key)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12) ON CONFLICT DO NOTHING RETURNING *",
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
        search_key(&device.label)
    )
    .optional(tx)
    .await
}

fn escrow_place(device: DeviceId) -> String {
    format!("queue key {device}")
}

/// The key that a device escrowed. It is used inside the hub and never sent anywhere.
pub async fn queue_key(keys: &Keys, conn: &mut Conn, device: DeviceId) -> DbResult<Option<SealKey>> {
    let row: Option<(Option<Vec<u8>>,)> =
        sql!("SELECT sealed_queue_key FROM devices WHERE id = $1", device).optional(conn).await?;
    let opened = row.and_then(|(sealed,)| keys.master.open(&escrow_place(device), &sealed?).ok());
    Ok(opened.and_then(|key| SealKey::from_bytes(&key).ok()))
}
