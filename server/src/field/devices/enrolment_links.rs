//! Enrolment links: each is for one plant and app, lasts minutes, and enrols one key.

use std::time::Duration;

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, DeviceId, OrgId, PlantId, UserId};
use fieldpass_protocol::link::EnrollmentLink;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::{DAY, MINUTE, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::access::apps;
use crate::base::db::{Conn, DbResult, Tx, record, sql};
use crate::base::text::Name;
use crate::directory::plants;
use crate::platform::audit::Event;
use crate::platform::authority::PlantAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::state::Platform;

const LIFETIME: Duration = MINUTE.saturating_mul(15);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewEnrolment {
    pub app: AppId,
    pub plant: PlantId,
    pub label: Name,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "NewEnrollment")]
pub struct IssuedEnrolment {
    /// Names it, and opens nothing.
    pub id: Digest,
    pub link: Secret,
    pub expires_at: Timestamp,
}

record! {
    #[derive(Serialize, JsonSchema)]
    #[schemars(rename = "Enrollment")]
    pub struct Enrolment {
        #[serde(skip)]
        pub org_id: OrgId,
        #[serde(rename = "plant")]
        pub plant_id: PlantId,
        #[serde(rename = "app")]
        pub app_id: AppId,
        pub label: String,
        pub created_by: UserId,
        pub expires_at: Timestamp,
        /// The device that spent it.
        pub device_id: Option<DeviceId>,
    }
}

pub async fn create(
    platform: &Platform,
    authority: &PlantAuthority,
    new: NewEnrolment,
) -> OpResult<IssuedEnrolment> {
    if !authority.covers(&new.plant) {
        return Err(OpError::new(
            Code::InsufficientPermissions,
            format!("You are not a Plant Head at {}.", new.plant),
        ));
    }
    let mut tx = platform.db.begin_in(authority.org).await?;
    plants::require(&mut tx, authority.org, &new.plant).await?;
    if !apps::require(&mut tx, authority.org, &new.app).await?.on_devices() {
        return Err(OpError::invalid(format!("{} is a desktop app, so no device enrols for it.", new.app)));
    }
    let link = EnrollmentLink {
        hub: platform.issuer.clone(),
        secret: Secret::generate(),
        root: platform.keys.root.0.thumbprint(),
    };
    let expires_at = authority.now + LIFETIME;
    sql!(
        "INSERT INTO enrollments (digest, org_id, plant_id, app_id, label, created_by, expires_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7)",
        link.secret.digest(),
        authority.org,
        new.plant,
        new.app,
        new.label,
        authority.user,
        expires_at
    )
    .run(&mut tx)
    .await?;
    let details = json!({ "plant": new.plant, "label": new.label, "expires_at": expires_at });
    authority.did(Event::EnrollmentCreated).app(&new.app).details(details).record(&mut tx).await?;
    tx.commit().await?;
    Ok(IssuedEnrolment { id: link.secret.digest(), link: link.reveal(), expires_at })
}

pub async fn show(conn: &mut Conn, authority: &PlantAuthority, id: Digest) -> OpResult<Enrolment> {
    let link = sql!("SELECT * FROM enrollments WHERE digest = $1 AND org_id = $2", id, authority.org)
        .optional(conn)
        .await?;
    link.filter(|link: &Enrolment| authority.covers(&link.plant_id))
        .ok_or_else(|| OpError::not_found("enrolment"))
}

/// Locks the link's row, so that of two keys racing for it the second finds it spent.
pub async fn take(tx: &mut Tx, secret: &Secret) -> DbResult<Option<Enrolment>> {
    sql!("UPDATE enrollments SET label = label WHERE digest = $1 RETURNING *", secret.digest())
        .optional(tx)
        .await
}

/// Keeps access as it is in the link's organisation, until `tx` ends.
pub async fn hold_access(tx: &mut Tx, secret: &Secret) -> DbResult<()> {
    sql!("SELECT org_id FROM enrollments WHERE digest = $1", secret.digest()).hold_access(tx).await
}

pub async fn spend(tx: &mut Tx, secret: &Secret, device: DeviceId) -> DbResult<()> {
    sql!("UPDATE enrollments SET device_id = $2 WHERE digest = $1", secret.digest(), device)
        .run(tx)
        .await
        .map(drop)
}

/// Expired links are kept for 30 days. A late attempt can then be told why it failed, and a device that lost
/// its reply can ask again.
pub async fn sweep(tx: &mut Tx, now: Timestamp) -> DbResult<()> {
    sql!("DELETE FROM enrollments WHERE expires_at < $1", now - 30 * DAY).run(tx).await.map(drop)
}

/// A link that was made while the clock was ahead gets its usual life from `latest`.
pub async fn shorten_if_made_after(tx: &mut Tx, latest: Timestamp) -> DbResult<()> {
    sql!("UPDATE enrollments SET expires_at = $1 WHERE expires_at > $1", latest + LIFETIME)
        .run(tx)
        .await
        .map(drop)
}
