//! The two keys that seal the store. The host wraps them, so the folder alone opens nothing.

use fieldpass_protocol::random;
use fieldpass_protocol::seal::{LEASE_CONTEXT, SealKey};
use zeroize::Zeroizing;

use crate::error::{Error, Result};
use crate::host::KeyStore;
use crate::store::metadata::DeviceKeys;

pub struct Vault {
    /// Seals captures, their leases and their attachments. The hub has it in escrow.
    pub queue: SealKey,
    /// Seals tokens and sign-ins under way. It never leaves the device.
    pub secrets: SealKey,
    /// Goes into each PIN's hash, so that guesses cannot be checked without the device's key.
    pub pepper: SealKey,
}

impl Vault {
    /// Makes a signing key and both sealing keys, under a new alias.
    pub fn create(host: &dyn KeyStore) -> Result<DeviceKeys> {
        let alias = format!("fieldpass-{}", random::text::<12>());
        let public = host.create(&alias)?;
        let wrapped = host.wrap(&alias, Zeroizing::new(random::bytes::<64>()).as_slice());
        let wrapped = wrapped.inspect_err(|_| drop(host.destroy(&alias)))?;
        Ok(DeviceKeys { alias, public, wrapped, is_abandoned: false })
    }

    pub fn open(host: &dyn KeyStore, keys: &DeviceKeys) -> Result<Self> {
        let both = Zeroizing::new(host.unwrap(&keys.alias, &keys.wrapped)?);
        let keys = both
            .split_at_checked(32)
            .and_then(|(queue, own)| SealKey::from_bytes(queue).ok().zip(SealKey::from_bytes(own).ok()));
        let (queue, own) = keys.ok_or_else(|| {
            Error::Failed("The key store gave back something other than what it wrapped.".into())
        })?;
        Ok(Self { queue, secrets: own.derive(b"secrets"), pepper: own.derive(b"pin") })
    }

    /// A signed lease from the queue. `None` if it is damaged.
    pub fn open_lease(&self, sealed: &[u8]) -> Option<String> {
        String::from_utf8(self.queue.open(LEASE_CONTEXT, sealed).ok()?).ok()
    }
}
