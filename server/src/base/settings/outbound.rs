//! The settings for calls to addresses that organisations supply.

use fieldpass_protocol::secret::Secret;
use serde::Deserialize;

use super::{Network, flag, list};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct OutboundSettings {
    /// Private ranges that every organisation may have the hub call.
    #[serde(deserialize_with = "list")]
    pub allowed_networks: Vec<Network>,
    /// A proxy that itself refuses private addresses. Its URL may hold a password.
    pub filtering_proxy: Option<Secret>,
    /// Also guard the addresses that were registered before the hub had a guard.
    #[serde(deserialize_with = "flag")]
    pub guard_existing: bool,
}
