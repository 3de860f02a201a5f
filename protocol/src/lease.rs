//! The lease: who may do what on one device, at which plant, until when. Agents check it offline.

use serde::{Deserialize, Serialize};

use crate::encoding::{Digest, as_base64url};
use crate::ids::{AppId, DeviceId, Kind, Permission, PlantId, Role, SessionId, UserId};
use crate::policy::Judged;
use crate::time::Timestamp;
use crate::trust::Statement;
use crate::words;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lease {
    pub device: DeviceId,
    pub app: AppId,
    pub plant: PlantId,
    pub operator: Operator,
    pub roles: Vec<Role>,
    pub permissions: Vec<Permission>,
    pub policy: DevicePolicy,
    /// Present only if the app has policies.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub judged: Option<Judged>,
    pub issued_at: Timestamp,
    pub expires_at: Timestamp,
    pub tokens: TokenBinding,
}

impl Statement for Lease {
    const TYPE: &'static str = "fieldpass-lease+jwt";
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Operator {
    pub id: UserId,
    pub email: String,
    pub name: String,
}

/// Ties a lease to the token response it came in. OAuth responses are not signed, so without this a
/// forged or cached one could replace good tokens with useless ones.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TokenBinding {
    /// The `jti` of the proof that this answers.
    pub proof: String,
    /// See [`TokenBinding::digest`].
    pub digest: Digest,
    pub sid: SessionId,
    /// How many times the refresh token has rotated.
    pub generation: u32,
    /// The access token's `ver`.
    pub ver: u32,
    /// When the access token ends.
    pub expires_at: Timestamp,
}

impl TokenBinding {
    pub fn digest(access_token: &str, refresh_token: &str) -> Digest {
        Digest::of_parts(&[access_token.as_bytes(), b" ", refresh_token.as_bytes()])
    }
}

words! {
    #[derive(Default)]
    #[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
    pub enum PinRule {
        Off = "off",
        #[default]
        Optional = "optional",
        Required = "required",
    }
}

/// What an app allows on its devices.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
pub struct DevicePolicy {
    /// The kinds that may be captured. `None` allows any.
    pub kinds: Option<Vec<Kind>>,
    pub attachments: bool,
    pub pin: PinRule,
    pub pin_min_length: u8,
    /// Wrong PINs in a row that remove the operator's sign-in.
    pub pin_tries: u8,
    /// How long an operator with a PIN stays unlocked without doing anything.
    pub idle_lock_seconds: u32,
}

impl Default for DevicePolicy {
    fn default() -> Self {
        Self {
            kinds: None,
            attachments: false,
            pin: PinRule::Optional,
            pin_min_length: 4,
            pin_tries: 5,
            idle_lock_seconds: 300,
        }
    }
}

impl DevicePolicy {
    pub fn allows_kind(&self, kind: &Kind) -> bool {
        self.kinds.as_ref().is_none_or(|kinds| kinds.contains(kind))
    }
}

/// How a capture names its lease: the first 12 bytes of the signed lease's digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LeaseId(#[serde(with = "as_base64url")] pub [u8; 12]);

impl LeaseId {
    pub fn of(signed_lease: &str) -> Self {
        Self(Digest::of(signed_lease.as_bytes()).prefix())
    }
}
