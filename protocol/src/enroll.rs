//! The messages of enrolment: a device redeems a link, gives its queue key into escrow and gets a
//! certificate.

use serde::{Deserialize, Serialize};

use crate::encoding::Digest;
use crate::ids::{AppId, DeviceId, OrgId, PlantId};
use crate::seal::SealKey;
use crate::secret::Secret;
use crate::time::Timestamp;
use crate::trust::{Root, Statement};

#[derive(Debug, Serialize, Deserialize)]
pub struct EnrollRequest {
    pub version: u8,
    pub secret: Secret,
    /// The root key's thumbprint from the link, so that a damaged link is refused before it is used up.
    pub root: Digest,
    /// Lets the hub open this device's queue if the device loses its keys.
    pub queue_key: SealKey,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct EnrollResponse {
    pub root: Root,
    /// A signed [`Enrolled`].
    pub answer: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Enrolled {
    /// The `jti` of the proof that this answers.
    pub proof: String,
    pub time: Timestamp,
    /// A signed [`DeviceCertificate`].
    pub certificate: String,
}

impl Statement for Enrolled {
    const TYPE: &'static str = "fieldpass-enrolled+jwt";
}

/// Proves that the hub enrolled this key. A hub that was restored from an older backup has no other record of
/// it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeviceCertificate {
    pub device: DeviceId,
    /// The thumbprint of the device's key.
    pub jkt: Digest,
    pub org: OrgId,
    pub app: AppId,
    pub plant: PlantId,
    pub label: String,
    pub enrolled_at: Timestamp,
}

impl Statement for DeviceCertificate {
    const TYPE: &'static str = "fieldpass-device+jwt";
}
