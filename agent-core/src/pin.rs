//! Hashes PINs and checks them.
//!
//! A PIN is too short to stand up to guessing on its own. It is hashed with Argon2id together with a
//! secret that only the device's key unwraps, so guesses can be checked only on the device, where the
//! agent counts them.

use argon2::{Algorithm, Argon2, Params, Version};
use fieldpass_protocol::encoding::{Digest, as_base64url};
use fieldpass_protocol::lease::DevicePolicy;
use fieldpass_protocol::random;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::error::{Error, Result};
use crate::vault::Vault;

pub const MAX_LENGTH: usize = 64;

#[derive(Clone, Serialize, Deserialize)]
pub struct Pin {
    memory_kib: u32,
    passes: u32,
    #[serde(with = "as_base64url")]
    salt: [u8; 16],
    hash: Digest,
    /// Tries since the last right one.
    pub tries: u8,
}

impl Pin {
    pub fn new(vault: &Vault, policy: &DevicePolicy, pin: &str) -> Result<Self> {
        let least = usize::from(policy.pin_min_length);
        if !(least..=MAX_LENGTH).contains(&pin.chars().count())
            || pin.contains(|c: char| c.is_control() || c.is_whitespace())
        {
            return Err(Error::Input(format!(
                "A PIN must be {least} to {MAX_LENGTH} characters, with no spaces."
            )));
        }
        let unset = Self {
            memory_kib: Params::DEFAULT_M_COST,
            passes: Params::DEFAULT_T_COST,
            salt: random::bytes(),
            hash: Digest([0; 32]),
            tries: 0,
        };
        Ok(Self { hash: unset.hash_of(vault, pin)?, ..unset })
    }

    pub fn matches(&self, vault: &Vault, pin: &str) -> Result<bool> {
        Ok(self.hash_of(vault, pin)? == self.hash)
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.hash == other.hash
    }

    pub fn with_tries(self, tries: u8) -> Self {
        Self { tries, ..self }
    }

    fn hash_of(&self, vault: &Vault, pin: &str) -> Result<Digest> {
        let mut output = Zeroizing::new([0; 32]);
        Params::new(self.memory_kib, self.passes, 1, None)
            .and_then(|params| {
                Argon2::new_with_secret(vault.pepper.expose(), Algorithm::Argon2id, Version::V0x13, params)
            })
            .and_then(|argon2| argon2.hash_password_into(pin.as_bytes(), &self.salt, output.as_mut_slice()))
            .map_err(|cause| Error::Failed(format!("The PIN cannot be checked: {cause}.")))?;
        Ok(Digest::of(output.as_slice()))
    }
}
