//! P-256 keys, the only kind that devices and the hub's own statements use.

use ring::signature::{self, EcdsaKeyPair, KeyPair as _, UnparsedPublicKey};
use serde::{Deserialize, Serialize};
use thiserror::Error;
use zeroize::Zeroizing;

use crate::encoding::{Digest, array_from_base64url, base64url};
use crate::random;

/// An ES256 signature: r, then s, each 32 bytes.
pub type Signature = [u8; 64];

#[derive(Debug, Error, PartialEq, Eq)]
pub enum BadKey {
    #[error("the key is not a P-256 key")]
    NotP256,
    #[error("the key includes its private part")]
    Private,
}

/// A public key. Its JSON form is a JWK.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Jwk", into = "Jwk")]
pub struct PublicKey {
    x: [u8; 32],
    y: [u8; 32],
}

impl PublicKey {
    /// Reads the uncompressed point of SEC 1: the byte 4, then x and y.
    pub fn from_point(point: &[u8]) -> Result<Self, BadKey> {
        match point.split_first().map(|(form, rest)| (form, rest.as_chunks::<32>())) {
            Some((4, (&[x, y], []))) => Ok(Self { x, y }),
            _ => Err(BadKey::NotP256),
        }
    }

    pub fn to_point(&self) -> Vec<u8> {
        [&[4][..], &self.x, &self.y].concat()
    }

    /// The JWK thumbprint (RFC 7638).
    pub fn thumbprint(&self) -> Digest {
        let x = base64url(self.x);
        let y = base64url(self.y);
        Digest::of(format!(r#"{{"crv":"P-256","kty":"EC","x":"{x}","y":"{y}"}}"#).as_bytes())
    }

    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        UnparsedPublicKey::new(&signature::ECDSA_P256_SHA256_FIXED, self.to_point())
            .verify(message, signature)
            .is_ok()
    }
}

#[derive(Serialize, Deserialize)]
struct Jwk {
    kty: String,
    #[serde(default)]
    crv: String,
    #[serde(default)]
    x: String,
    #[serde(default)]
    y: String,
    #[serde(default, skip_serializing)]
    d: Option<serde::de::IgnoredAny>,
}

impl TryFrom<Jwk> for PublicKey {
    type Error = BadKey;

    fn try_from(jwk: Jwk) -> Result<Self, BadKey> {
        if jwk.d.is_some() {
            return Err(BadKey::Private);
        }
        match (jwk.kty.as_str(), jwk.crv.as_str(), array_from_base64url(&jwk.x), array_from_base64url(&jwk.y))
        {
            ("EC", "P-256", Some(x), Some(y)) => Ok(Self { x, y }),
            _ => Err(BadKey::NotP256),
        }
    }
}

impl From<PublicKey> for Jwk {
    fn from(key: PublicKey) -> Self {
        Self { kty: "EC".into(), crv: "P-256".into(), x: base64url(key.x), y: base64url(key.y), d: None }
    }
}

/// A private key held in memory: the hub's keys, and a device's where it has no secure hardware.
pub struct KeyPair {
    inner: EcdsaKeyPair,
    public: PublicKey,
}

// ring fails to make a key or a signature only when the system has no randomness.
#[expect(clippy::expect_used)]
impl KeyPair {
    pub fn generate_pkcs8() -> Zeroizing<Vec<u8>> {
        let document =
            EcdsaKeyPair::generate_pkcs8(&signature::ECDSA_P256_SHA256_FIXED_SIGNING, &random::source());
        Zeroizing::new(document.expect("the operating system gave no random bytes").as_ref().to_vec())
    }

    pub fn from_pkcs8(pkcs8: &[u8]) -> Result<Self, BadKey> {
        let inner =
            EcdsaKeyPair::from_pkcs8(&signature::ECDSA_P256_SHA256_FIXED_SIGNING, pkcs8, &random::source())
                .or(Err(BadKey::NotP256))?;
        Ok(Self { public: PublicKey::from_point(inner.public_key().as_ref())?, inner })
    }

    pub fn public(&self) -> PublicKey {
        self.public
    }

    pub fn sign(&self, message: &[u8]) -> Signature {
        let signed =
            self.inner.sign(&random::source(), message).expect("the operating system gave no random bytes");
        let mut signature = [0; 64];
        signature.copy_from_slice(signed.as_ref());
        signature
    }
}
