//! Enrolled devices, as the hub stores them. Enrolling and revoking them is in `field::devices`.

use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, DeviceId, OrgId, PlantId};
use fieldpass_protocol::sync::DeviceStanding;
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;

use crate::base::db::{Conn, DbResult, Tx, record, sql};
use crate::platform::audit::Actor;
use crate::platform::origin::Origin;

record! {
    #[derive(Clone, Serialize, JsonSchema)]
    pub struct Device {
        pub id: DeviceId,
        #[serde(skip)]
        pub org_id: OrgId,
        #[serde(rename = "plant")]
        pub plant_id: PlantId,
        #[serde(rename = "app")]
        pub app_id: AppId,
        pub label: String,
        pub status: DeviceStanding,
        /// Known only from its certificate, after the hub was restored from an earlier backup.
        #[serde(skip)]
        pub forgotten: bool,
        pub enrolled_at: Timestamp,
        pub last_contact_at: Option<Timestamp>,
        /// Its `User-Agent` at the last contact.
        pub agent: Option<String>,
        /// The address at which it last called the hub. After a move, this may be a former one.
        pub hub_address: Option<HubAddress>,
        /// Captures that it had still to send at the last contact. The list adds those that await a file.
        pub backlog: u64,
        pub revoked_at: Option<Timestamp>,
        pub revoke_reason: Option<String>,
        pub wiped_at: Option<Timestamp>,
        /// Set at a revoked device's first contact.
        pub upload_until: Option<Timestamp>,
        #[serde(skip)]
        pub upload_bytes_left: i64,
    }
}

impl Device {
    pub fn is_revoked(&self) -> bool {
        self.status != DeviceStanding::Active
    }

    pub fn may_upload(&self, now: Timestamp) -> bool {
        !self.is_revoked() || (self.upload_until.is_some_and(|end| now < end) && self.upload_bytes_left > 0)
    }

    /// The device acting for itself.
    pub fn actor(&self, origin: &Origin, now: Timestamp) -> Actor {
        Actor { org: self.org_id, user: None, origin: origin.clone(), now }
    }
}

pub async fn find(conn: &mut Conn, id: DeviceId) -> DbResult<Option<Device>> {
    sql!("SELECT * FROM devices WHERE id = $1", id).optional(conn).await
}

pub async fn with_key(conn: &mut Conn, jkt: Digest) -> DbResult<Option<Device>> {
    sql!("SELECT * FROM devices WHERE jkt = $1", jkt).optional(conn).await
}

/// Reads a device and keeps other writers from its captures until the commit.
pub async fn lock(tx: &mut Tx, id: DeviceId) -> DbResult<Device> {
    sql!("UPDATE devices SET backlog = backlog WHERE id = $1 RETURNING *", id).one(tx).await
}
