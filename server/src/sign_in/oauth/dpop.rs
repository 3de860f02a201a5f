//! Checks that a DPoP proof fits its request (RFC 9449), and that it is used once.
//!
//! A nonce is the hub's time under a keyed hash, so every node accepts every node's and nothing is
//! stored for it. That time replaces the proof's `iat`, so a client's clock does not matter. Spent
//! proofs are kept in the database, where a restart or another node still finds them.

use std::time::Duration;

use axum::response::IntoResponse;
use fieldpass_protocol::dpop::{self, Claims};
use fieldpass_protocol::encoding::{Digest, base64url, from_base64url};
use fieldpass_protocol::keys::PublicKey;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::time::{MINUTE, Timestamp};
use ring::hmac;
use url::Url;

use crate::base::db::{DbResult, Tx, sql};
use crate::base::request::BODY_TIME;
use crate::fronts::hub::Hub;
use crate::platform::error::{OpError, OpResult};
use crate::platform::state::Platform;

const NONCE_LIFETIME: Duration = MINUTE.saturating_mul(5);
/// Allowed between the clocks of two nodes.
const SKEW: Duration = MINUTE;

pub struct Proof {
    pub key: PublicKey,
    pub jkt: Digest,
    pub claims: Claims,
    /// As it was signed.
    pub text: String,
    nonce_at: Timestamp,
}

pub fn invalid(cause: impl std::fmt::Display) -> OpError {
    OpError::new(Code::InvalidDpopProof, format!("The DPoP proof is not valid: {cause}."))
}

pub fn missing() -> OpError {
    invalid("the request has none")
}

impl Proof {
    /// Checks a proof against its request's method and path. The caller must [`spend`](Self::spend) a proof that it relies on.
    pub fn check(hub: &Hub, text: &str, method: &str, path: &str) -> OpResult<Self> {
        let (key, claims) = dpop::verify(text).map_err(invalid)?;
        if claims.htm != method {
            return Err(invalid(format_args!("its htm is not {method}")));
        }

        let is_here = |url: Url| {
            let origin = url.origin().ascii_serialization();
            url.path() == path && (origin == hub.issuer.as_str() || origin == hub.local_origin)
        };
        if !Url::parse(&claims.htu).is_ok_and(is_here) {
            return Err(invalid(format_args!("its htu is not {}", hub.issuer.url(path))));
        }
        let nonce_at = claims.nonce.as_deref().and_then(|nonce| nonce_time(hub, nonce)).ok_or_else(|| {
            OpError::new(
                Code::UseDpopNonce,
                "Sign a new proof with the nonce in this reply's DPoP-Nonce header.",
            )
        })?;
        Ok(Self { jkt: key.thumbprint(), key, claims, text: text.into(), nonce_at })
    }

    pub fn must_cover(&self, body: &[u8]) -> OpResult<()> {
        if self.claims.body == Some(Digest::of(body)) {
            Ok(())
        } else {
            Err(invalid("its body claim is not this body's digest"))
        }
    }

    pub fn must_name(&self, access_token: &str) -> OpResult<()> {
        if self.claims.ath == Some(Digest::of(access_token.as_bytes())) {
            return Ok(());
        }
        Err(invalid("its ath is not this access token's digest"))
    }

    /// Call it only for a caller who has proved something, so that strangers cannot fill the table.
    pub async fn spend(&self, tx: &mut Tx) -> OpResult<()> {
        let digest = Digest::of_parts(&[&self.jkt.0, self.claims.jti.as_bytes()]).prefix::<16>().to_vec();
        let insert = sql!(
            "INSERT INTO spent_proofs (nonce_at, digest) VALUES ($1, $2) ON CONFLICT DO NOTHING",
            self.nonce_at,
            digest
        );
        if insert.run(tx).await? == 1 { Ok(()) } else { Err(invalid("it has been used already")) }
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
