//! Compact ES256 JWS (RFC 7515), in two steps so that the key can live in a phone's hardware.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use thiserror::Error;

use crate::encoding::{base64url, from_base64url};
use crate::json;
use crate::keys::{KeyPair, PublicKey, Signature};

#[derive(Debug, Error, PartialEq, Eq)]
pub enum BadJws {
    #[error("it is not a compact JWS of three base64url parts")]
    Shape,
    #[error("its header is not valid: {0}")]
    Header(String),
    #[error("its algorithm is not ES256")]
    Algorithm,
    #[error("its type is not {0}")]
    Type(&'static str),
    #[error("its signature does not match")]
    Signature,
    #[error("its claims are not valid: {0}")]
    Claims(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Header {
    alg: String,
    #[serde(default)]
    typ: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kid: Option<String>,
    /// The signer's key, in a DPoP proof.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub jwk: Option<PublicKey>,
    /// The root's certificate for the signer's key, in a statement of the hub.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cert: Option<String>,
    #[serde(default, skip_serializing)]
    crit: Option<serde::de::IgnoredAny>,
}

impl Header {
    pub fn new(typ: &str) -> Self {
        Self { alg: "ES256".into(), typ: typ.into(), kid: None, jwk: None, cert: None, crit: None }
    }
}

/// A JWS that still needs its signature.
pub struct Unsigned(String);

impl Unsigned {
    pub fn new(header: &impl Serialize, claims: &impl Serialize) -> Self {
        Self(format!("{}.{}", base64url(json::to_string(header)), base64url(json::to_string(claims))))
    }

    pub fn signing_input(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub fn with_signature(self, signature: impl AsRef<[u8]>) -> String {
        format!("{}.{}", self.0, base64url(signature))
    }

    pub fn sign(self, key: &KeyPair) -> String {
        let signature: Signature = key.sign(self.signing_input());
        self.with_signature(signature)
    }
}

/// A JWS of the expected type. Its claims can be read only by checking its signature.
pub struct Unverified<'a> {
    pub header: Header,
    signing_input: &'a str,
    claims: &'a str,
    signature: &'a str,
}

impl<'a> Unverified<'a> {
    pub fn parse(jws: &'a str, typ: &'static str) -> Result<Self, BadJws> {
        let (signing_input, signature) = jws.rsplit_once('.').ok_or(BadJws::Shape)?;
        let (header, claims) = signing_input.split_once('.').ok_or(BadJws::Shape)?;
        let header: Header = serde_json::from_slice(&from_base64url(header).ok_or(BadJws::Shape)?)
            .map_err(|error| BadJws::Header(error.to_string()))?;
        if header.alg != "ES256" {
            return Err(BadJws::Algorithm);
        }
        if header.typ != typ {
            return Err(BadJws::Type(typ));
        }
        if header.crit.is_some() {
            return Err(BadJws::Header("no critical extension is supported".into()));
        }
        Ok(Self { header, signing_input, claims, signature })
    }

    pub fn verify<T: DeserializeOwned>(&self, key: &PublicKey) -> Result<T, BadJws> {
        let signature = from_base64url(self.signature).ok_or(BadJws::Shape)?;
        if !key.verifies(self.signing_input.as_bytes(), &signature) {
            return Err(BadJws::Signature);
        }
        serde_json::from_slice(&from_base64url(self.claims).ok_or(BadJws::Shape)?)
            .map_err(|error| BadJws::Claims(error.to_string()))
    }
}
