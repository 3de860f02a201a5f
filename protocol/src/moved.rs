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

    /// Whether the notice may be sent to, or obeyed by, a device that called the hub at `called`. `None` stands
    /// for an origin that cannot be a hub's address, and so is not loopback.
    ///
    /// A hub can be started with a loopback address by mistake. To a device elsewhere, that address is the
    /// device itself.
    pub fn may_be_followed_from(&self, called: Option<&HubAddress>) -> bool {
        !self.address.is_loopback() || called.is_some_and(HubAddress::is_loopback)
    }

    /// Which of the addresses that an agent knows, newest first, it keeps as former ones.
    pub fn former_among<'a>(&self, known: impl Iterator<Item = &'a HubAddress>) -> Vec<HubAddress> {
        let is_former = |known: &&HubAddress| **known != self.address && !self.retired.contains(known);
        known.filter(is_former).take(HUB_ADDRESSES - 1).cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_move_to_loopback_is_followed_only_from_loopback() {
        let cases = [
            (Some("https://old.example.com"), "https://new.example.com", true),
            (Some("https://old.example.com"), "http://127.0.0.1:8080", false),
            (Some("https://old.example.com"), "https://localhost", false),
            (Some("https://old.example.com"), "http://[::1]:8080", false),
            (None, "http://127.0.0.1:8080", false),
            (None, "https://new.example.com", true),
            (Some("http://localhost:8080"), "http://127.0.0.1:9090", true),
            (Some("http://localhost:8080"), "https://new.example.com", true),
        ];
        for (from, to, expected) in cases {
            let called: Option<HubAddress> = from.map(|from| from.parse().unwrap());
            let moved = Moved { proof: String::new(), address: to.parse().unwrap(), retired: Vec::new() };
            assert_eq!(moved.may_be_followed_from(called.as_ref()), expected, "{from:?} to {to}");
        }
    }
}
