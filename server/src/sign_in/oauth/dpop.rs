//! Checks that a DPoP proof fits its request (RFC 9449), and that it is used once.
//!
//! A nonce is the hub's time with an HMAC, so any node accepts any other's and nothing is stored for it. That
//! time replaces the proof's `iat`, so a client's clock does not matter. Spent proofs are kept in the
//! database, where a restart or another node still finds them.

use std::time::Duration;

use fieldpass_protocol::address::{HubAddress, SYNC};
use fieldpass_protocol::dpop::{self, BadProof, Claims};
use fieldpass_protocol::encoding::{Digest, base64url, from_base64url};
use fieldpass_protocol::keys::PublicKey;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::time::{MINUTE, Timestamp};
use ring::hmac;
use thiserror::Error;
use url::Url;

use crate::base::db::{DbResult, Tx, sql};
use crate::base::request::BODY_TIME;
use crate::platform::error::{OpError, OpResult};
use crate::platform::state::Platform;

const NONCE_LIFETIME: Duration = MINUTE.saturating_mul(5);
/// The difference allowed between the clocks of two nodes.
const SKEW: Duration = MINUTE;

pub struct Proof {
    pub key: PublicKey,
    pub jkt: Digest,
    pub claims: Claims,
    /// The origin of its `htu`. `None` for a listen address that cannot be a public one.
    pub address: Option<HubAddress>,
    /// The proof's JWS, exactly as it was signed.
    pub text: String,
    nonce_at: Timestamp,
    /// Its `htu` is at none of the addresses that the hub knows to be its own.
    is_unlisted: bool,
}

const INVALID: &str = "The DPoP proof is not valid";

/// Why a proof is refused.
#[derive(Debug, Error)]
pub enum ProofError {
    #[error("{INVALID}: the request has none.")]
    Missing,
    #[error("{INVALID}: there is more than one.")]
    MoreThanOne,
    #[error("{INVALID}: it is not ASCII.")]
    NotAscii,
    #[error("{INVALID}: {0}.")]
    Unverified(BadProof),
    #[error("{INVALID}: its htm is not {expected}.")]
    WrongMethod { expected: String },
    #[error("{INVALID}: its htu is not {expected}.")]
    WrongUrl { expected: Url },
    #[error("{INVALID}: its body claim is not this body's digest.")]
    WrongBody,
    #[error("{INVALID}: its ath is not this access token's digest.")]
    WrongAccessToken,
    #[error("{INVALID}: it has been used already.")]
    AlreadyUsed,
    #[error("Sign a new proof with the nonce in this reply's DPoP-Nonce header.")]
    NeedsFreshNonce,
}

impl From<ProofError> for OpError {
    fn from(error: ProofError) -> Self {
        let code = match error {
            ProofError::NeedsFreshNonce => Code::UseDpopNonce,
            _ => Code::InvalidDpopProof,
        };
        Self::new(code, error.to_string())
    }
}

impl Proof {
    /// Checks a proof against its request's method and path. A caller that relies on the proof must also
    /// [`spend`](Self::spend) it.
    pub fn check(platform: &Platform, text: &str, method: &str, path: &str) -> Result<Self, ProofError> {
        let (key, claims) = dpop::verify(text).map_err(ProofError::Unverified)?;
        if claims.htm != method {
            return Err(ProofError::WrongMethod { expected: method.into() });
        }

        let wrong_url = || ProofError::WrongUrl { expected: platform.issuer.url(path) };
        let url = Url::parse(&claims.htu).ok().filter(|url| url.path() == path).ok_or_else(wrong_url)?;
        let origin = url.origin().ascii_serialization();
        let address: Option<HubAddress> = origin.parse().ok();
        let jkt = key.thumbprint();
        let is_unlisted = !(platform.has_address(&origin) || origin == platform.local_origin);
        // A device from before the history may call an address that the hub does not know. A proof for an app's
        // API has no `body`, so it is never let in. But an agent also signs a sync proof for whatever host a link
        // names, so a sync must call `must_be_for_one_of` too.
        let may_be_former = |address: &HubAddress| platform.former_addresses.may_be_known_to(jkt, address);
        if is_unlisted && !(claims.body.is_some() && address.as_ref().is_some_and(may_be_former)) {
            return Err(wrong_url());
        }
        let nonce_at = claims.nonce.as_deref().and_then(|nonce| nonce_time(platform, nonce));
        let nonce_at = nonce_at.ok_or(ProofError::NeedsFreshNonce)?;
        Ok(Self { jkt, key, claims, address, text: text.into(), nonce_at, is_unlisted })
    }

    /// Refuses a sync at an address that neither the hub nor the agent has as the hub's. `addresses` are those in
    /// the request.
    ///
    /// An agent always lists its addresses when it tries the host of a link. So that host cannot pass the request
    /// on, and be recorded as the device's address for the hub.
    pub fn must_be_for_one_of(
        &self,
        platform: &Platform,
        addresses: &[HubAddress],
    ) -> Result<(), ProofError> {
        let is_agents_own =
            addresses.is_empty() || self.address.as_ref().is_some_and(|called| addresses.contains(called));
        if self.is_unlisted && !is_agents_own {
            return Err(ProofError::WrongUrl { expected: platform.issuer.url(SYNC) });
        }
        Ok(())
    }

    pub fn must_match_body(&self, body: &[u8]) -> Result<(), ProofError> {
        if self.claims.body == Some(Digest::of(body)) { Ok(()) } else { Err(ProofError::WrongBody) }
    }

    pub fn must_name(&self, access_token: &str) -> Result<(), ProofError> {
        if self.claims.ath == Some(Digest::of(access_token.as_bytes())) {
            return Ok(());
        }
        Err(ProofError::WrongAccessToken)
    }

    /// Records the proof as used. Call it only for an authenticated caller, so that strangers cannot fill the
    /// table.
    pub async fn spend(&self, tx: &mut Tx) -> OpResult<()> {
        let digest = Digest::of_parts(&[&self.jkt.0, self.claims.jti.as_bytes()]).prefix::<16>().to_vec();
        let insert = sql!(
            "INSERT INTO spent_proofs (nonce_at, digest) VALUES ($1, $2) ON CONFLICT DO NOTHING",
            self.nonce_at,
            digest
        );
        if insert.run(tx).await? == 1 { Ok(()) } else { Err(ProofError::AlreadyUsed.into()) }
    }
}

fn nonce_time(platform: &Platform, nonce: &str) -> Option<Timestamp> {
    let bytes = from_base64url(nonce)?;
    let (minute, tag) = bytes.split_first_chunk::<8>()?;
    hmac::verify(&platform.keys.master.nonces, minute, tag).ok()?;
    let issued = Timestamp::from_seconds(i64::from_be_bytes(*minute) * 60);
    let now = platform.now();
    (issued <= now + SKEW && now < issued + MINUTE + NONCE_LIFETIME).then_some(issued)
}

/// A proof is checked when its headers arrive and spent when its body has, so rows outlast both.
pub async fn sweep(tx: &mut Tx, now: Timestamp) -> DbResult<()> {
    let oldest_live = now - (MINUTE + NONCE_LIFETIME + BODY_TIME + 2 * SKEW);
    sql!("DELETE FROM spent_proofs WHERE nonce_at < $1", oldest_live).run(tx).await.map(drop)
}

/// The nonce for this minute.
pub fn nonce(platform: &Platform) -> String {
    let minute = (platform.now().seconds() / 60).to_be_bytes();
    base64url([&minute[..], hmac::sign(&platform.keys.master.nonces, &minute).as_ref()].concat())
}
