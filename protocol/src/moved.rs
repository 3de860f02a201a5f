//! The hub's notice that it has moved to another address.
//!
//! The root key signs it, so a leaked signing key cannot send phones elsewhere. It quotes the request's proof,
//! so the notice of an earlier move cannot be replayed.

use serde::{Deserialize, Serialize};

use crate::address::HubAddress;
use crate::jws::{BadJws, Header, Unsigned, Unverified};
use crate::keys::KeyPair;
use crate::limits::HUB_ADDRESSES;
use crate::trust::Root;

const TYPE: &str = "fieldpass-moved+jwt";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Moved {
    /// The `jti` of the proof that this answers.
    pub proof: String,
    /// Where the hub is now.
    pub address: HubAddress,
    /// Addresses that the agent knows and must never call again.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub retired: Vec<HubAddress>,
}

impl Moved {
    pub fn sign(&self, root_key: &KeyPair) -> String {
        Unsigned::new(&Header::new(TYPE), self).sign(root_key)
    }

    /// The caller must check that `proof` is its own request's.
    pub fn verify(root: &Root, jws: &str) -> Result<Self, BadJws> {
        Unverified::parse(jws, TYPE)?.verify(&root.0)
    }

    /// Which of the addresses that an agent knows, newest first, it keeps as former ones.
    pub fn former_among<'a>(&self, known: impl Iterator<Item = &'a HubAddress>) -> Vec<HubAddress> {
        let is_former = |known: &&HubAddress| **known != self.address && !self.retired.contains(known);
        known.filter(is_former).take(HUB_ADDRESSES - 1).cloned().collect()
    }
}
