//! The interfaces that the app implements, a key store and a clock, and their adapters to the core.

use std::sync::Arc;
use std::time::Duration;

use fieldpass_agent_core::protocol::keys::{PublicKey, Signature};
use fieldpass_agent_core::protocol::time::Timestamp;
use fieldpass_agent_core::{Clock, KeyError, KeyStore, Reading};
use uniffi::UnexpectedUniFFICallbackError;

/// Anything else that a host throws counts as `Failed`, and so never costs a device its enrolment.
#[derive(Debug, thiserror::Error, uniffi::Error)]
pub enum HostError {
    /// The keys exist but cannot be used just now, as before the device's first unlock.
    #[error("the keys are locked for now")]
    Locked,
    /// The keys will never work again. Say this only when certain.
    #[error("the keys are gone")]
    Gone,
    #[error("{text}")]
    Failed { text: String },
}

impl From<UnexpectedUniFFICallbackError> for HostError {
    fn from(error: UnexpectedUniFFICallbackError) -> Self {
        // The rest is a stack trace, and the text may be shown to an operator.
        Self::Failed { text: error.reason.lines().next().unwrap_or_default().into() }
    }
}

impl From<HostError> for KeyError {
    fn from(error: HostError) -> Self {
        match error {
            HostError::Locked => Self::Locked,
            HostError::Gone => Self::Gone,
            HostError::Failed { text } => Self::Failed(text),
        }
    }
}

/// A P-256 signing key and a way to wrap secrets, under an alias that is new for each enrolment.
/// It is called on the library's threads, and may block.
#[uniffi::export(with_foreign)]
pub trait HostKeys: Send + Sync {
    /// Returns the public key as 65 bytes: 4, then x and y.
    fn create(&self, alias: String) -> Result<Vec<u8>, HostError>;
    /// ECDSA over the SHA-256 of `message`, as 64 bytes: r, then s. Not DER.
    fn sign(&self, alias: String, message: Vec<u8>) -> Result<Vec<u8>, HostError>;
    /// Encrypts a short secret so that only this device can get it back.
    fn wrap(&self, alias: String, secret: Vec<u8>) -> Result<Vec<u8>, HostError>;
    fn unwrap(&self, alias: String, wrapped: Vec<u8>) -> Result<Vec<u8>, HostError>;
    /// Succeeds if there is nothing to destroy.
    fn erase(&self, alias: String) -> Result<(), HostError>;
}

#[derive(uniffi::Record)]
pub struct ClockReading {
    /// The device's wall clock, in milliseconds since 1970. It may be wrong by any amount.
    pub wall_millis: i64,
    /// Milliseconds since boot, counting sleep.
    pub elapsed_millis: i64,
    /// Any text that differs after each restart of the device.
    pub boot: String,
}

#[uniffi::export(with_foreign)]
pub trait HostClock: Send + Sync {
    fn read(&self) -> Result<ClockReading, HostError>;
}

pub struct KeyStoreAdapter(pub Arc<dyn HostKeys>);

impl KeyStore for KeyStoreAdapter {
    fn create(&self, alias: &str) -> Result<PublicKey, KeyError> {
        PublicKey::from_point(&self.0.create(alias.into())?)
            .map_err(|_| KeyError::Failed("the public key must be 65 bytes: 4, then x and y".into()))
    }

    fn sign(&self, alias: &str, message: &[u8]) -> Result<Signature, KeyError> {
        Signature::try_from(self.0.sign(alias.into(), message.into())?)
            .map_err(|_| KeyError::Failed("a signature must be 64 bytes, r then s, and not DER".into()))
    }

    fn wrap(&self, alias: &str, secret: &[u8]) -> Result<Vec<u8>, KeyError> {
        Ok(self.0.wrap(alias.into(), secret.into())?)
    }

    fn unwrap(&self, alias: &str, wrapped: &[u8]) -> Result<Vec<u8>, KeyError> {
        Ok(self.0.unwrap(alias.into(), wrapped.into())?)
    }

    fn destroy(&self, alias: &str) -> Result<(), KeyError> {
        Ok(self.0.erase(alias.into())?)
    }
}

pub struct ClockAdapter(pub Arc<dyn HostClock>);

impl Clock for ClockAdapter {
    /// If the host's clock fails, the current call fails too. A made-up time could extend a lease or end one.
    fn read(&self) -> Reading {
        let reading = self.0.read().unwrap_or_else(|cause| {
            std::panic::resume_unwind(Box::new(format!("the host's clock failed: {cause}")))
        });
        Reading {
            wall: Timestamp::from_millis(reading.wall_millis),
            elapsed: Duration::from_millis(reading.elapsed_millis.max(0).unsigned_abs()),
            boot: reading.boot,
        }
    }
}
