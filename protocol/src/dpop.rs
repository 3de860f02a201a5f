//! DPoP proofs (RFC 9449), with two more claims on device routes.

use serde::{Deserialize, Serialize};
use thiserror::Error;

use crate::encoding::Digest;
use crate::jws::{BadJws, Header, Unsigned, Unverified};
use crate::keys::PublicKey;
use crate::limits::PROOF_BYTES;
use crate::random;
use crate::time::Timestamp;

pub const HEADER: &str = "dpop";
pub const NONCE_HEADER: &str = "dpop-nonce";
const TYPE: &str = "dpop+jwt";
const JTI_BYTES: usize = 256;

#[derive(Debug, Error, PartialEq, Eq)]
pub enum BadProof {
    #[error("it is longer than {PROOF_BYTES} bytes")]
    TooLong,
    #[error("its header has no jwk")]
    NoKey,
    #[error("its jti must be 1 to {JTI_BYTES} bytes")]
    Jti,
    #[error(transparent)]
    Jws(#[from] BadJws),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Claims {
    pub jti: String,
    pub htm: String,
    pub htu: String,
    /// Required, but never checked. The hub's nonce carries the time, so a wrong clock does no harm.
    pub iat: serde_json::Number,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub nonce: Option<String>,
    /// The digest of the access token sent with the proof.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ath: Option<Digest>,
    /// The digest of the request's body.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub body: Option<Digest>,
    /// The chain hash of the batch's last capture. The hub keeps the proof as evidence of origin.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub head: Option<Digest>,
}

impl Claims {
    pub fn new(method: &str, url: &str, now: Timestamp) -> Self {
        Self {
            jti: random::text::<16>(),
            htm: method.into(),
            htu: url.split(['?', '#']).next().unwrap_or(url).into(),
            iat: now.seconds().into(),
            nonce: None,
            ath: None,
            body: None,
            head: None,
        }
    }

    pub fn for_key(&self, key: PublicKey) -> Unsigned {
        let mut header = Header::new(TYPE);
        header.jwk = Some(key);
        Unsigned::new(&header, self)
    }
}

/// Checks that a proof is well formed and signed by the key it names. The caller must check that it matches
/// the request.
pub fn verify(proof: &str) -> Result<(PublicKey, Claims), BadProof> {
    if proof.len() > PROOF_BYTES {
        return Err(BadProof::TooLong);
    }
    let jws = Unverified::parse(proof, TYPE)?;
    let key = jws.header.jwk.ok_or(BadProof::NoKey)?;
    let claims: Claims = jws.verify(&key)?;
    if !(1..=JTI_BYTES).contains(&claims.jti.len()) {
        return Err(BadProof::Jti);
    }
    Ok((key, claims))
}
