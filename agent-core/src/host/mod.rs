//! What the agent needs from the platform that it runs on.

mod certificates;
mod connector;
mod failures;
mod https;
mod key_file;
mod network;
mod software_keys;

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use fieldpass_protocol::keys::{PublicKey, Signature};
use fieldpass_protocol::time::Timestamp;
use thiserror::Error;

pub(crate) use self::certificates::CertificateTime;
pub use self::https::Https;
pub use self::key_file::KeyFile;
pub use self::network::{Network, Route, ServerChain};
pub use self::software_keys::{SecretStore, SoftwareKeys};

#[derive(Clone)]
pub struct Host {
    pub keys: Arc<dyn KeyStore>,
    pub clock: Arc<dyn Clock>,
    pub transport: Arc<dyn Transport>,
}

#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum KeyError {
    /// The keys exist but cannot be used just now, as before a phone's first unlock.
    #[error("the keys are locked for now")]
    Locked,
    /// The keys will never work again. Say this only when certain: it lets the device enrol afresh.
    #[error("the keys are gone")]
    Gone,
    #[error("{0}")]
    Failed(String),
}

/// A P-256 signing key and a way to wrap secrets, in hardware where there is any.
///
/// Each enrolment has an alias of its own, so keys left by an earlier install are never reused.
pub trait KeyStore: Send + Sync {
    fn create(&self, alias: &str) -> Result<PublicKey, KeyError>;
    /// ECDSA over the SHA-256 of `message`, as r then s. Not DER.
    fn sign(&self, alias: &str, message: &[u8]) -> Result<Signature, KeyError>;
    /// Encrypts a short secret so that only this device can get it back.
    fn wrap(&self, alias: &str, secret: &[u8]) -> Result<Vec<u8>, KeyError>;
    fn unwrap(&self, alias: &str, wrapped: &[u8]) -> Result<Vec<u8>, KeyError>;
    /// Succeeds if there is nothing to destroy.
    fn destroy(&self, alias: &str) -> Result<(), KeyError>;
}

#[derive(Clone, Debug)]
pub struct Reading {
    /// The device's wall clock. It may be wrong by any amount.
    pub wall: Timestamp,
    /// Time since boot, counting sleep. `std::time::Instant` stops during sleep, so it will not do.
    pub elapsed: Duration,
    /// Any text that differs after each restart of the device. If it changes at other times too, the PIN is
    /// asked for again and time is uncertain until the next contact.
    pub boot: String,
}

pub trait Clock: Send + Sync {
    fn read(&self) -> Reading;
}

#[derive(Clone, Debug, Error)]
pub enum LinkError {
    #[error("{0}")]
    Offline(String),
    #[error("{0}")]
    Broken(String),
    #[error("it did not answer in time")]
    TimedOut,
}

pub type Sending<'a> = Pin<Box<dyn Future<Output = Result<http::Response<Vec<u8>>, LinkError>> + Send + 'a>>;

/// Sends one HTTP request, and follows no redirect. [`Https`] suits every platform.
pub trait Transport: Send + Sync {
    /// `patience` is how long to wait for the reply to begin.
    fn send(&self, request: http::Request<Vec<u8>>, patience: Duration) -> Sending<'_>;
}
