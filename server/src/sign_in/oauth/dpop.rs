//! Checks that a DPoP proof fits its request (RFC 9449), and that it is used once.
//!
//! A nonce is the hub's time under a keyed hash, so every node accepts every node's and nothing is
//! stored for it. That time replaces the proof's `iat`, so a client's clock does not matter. Spent
//! proofs are kept in the database, where a restart or another node still finds them.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode};
use axum::response::IntoResponse;
use fieldpass_protocol::dpop::{self, Claims};
use fieldpass_protocol::encoding::{Digest, base64url, from_base64url};
use fieldpass_protocol::keys::PublicKey;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::time::{MINUTE, Timestamp};
use ring::hmac;
use url::Url;

use crate::base::db::{DbResult, Tx, sql};
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::BODY_TIME;
use crate::fronts::web::problem::{Outcome, Problem};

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

fn invalid(cause: impl std::fmt::Display) -> Problem {
    Problem::new(Code::InvalidDpopProof, format!("The DPoP proof is not valid: {cause}."))
}

pub fn missing() -> Problem {
    invalid("the request has none")
}

impl Proof {
    /// `None` if the request has no proof. The caller must [`spend`](Self::spend) one that it relies on.
    pub fn of(hub: &Hub, request: &Parts) -> Outcome<Option<Self>> {
        let mut headers = request.headers.get_all(dpop::HEADER).iter();
        let Some(text) = headers.next() else { return Ok(None) };
        if headers.next().is_some() {
            return Err(invalid("there is more than one"));
        }
        let text = text.to_str().map_err(|_| invalid("it is not ASCII"))?;
        let (key, claims) = dpop::verify(text).map_err(invalid)?;
        if claims.htm != request.method.as_str() {
            return Err(invalid(format_args!("its htm is not {}", request.method)));
        }
        let path = request.uri.path();
        let is_here = |url: Url| {
            let origin = url.origin().ascii_serialization();
            url.path() == path && (origin == hub.issuer.as_str() || origin == hub.local_origin)
        };
        if !Url::parse(&claims.htu).is_ok_and(is_here) {
            return Err(invalid(format_args!("its htu is not {}", hub.issuer.url(path))));
        }
        let nonce_at = claims.nonce.as_deref().and_then(|nonce| nonce_time(hub, nonce)).ok_or_else(|| {
            Problem::new(
                Code::UseDpopNonce,
                "Sign a new proof with the nonce in this reply's DPoP-Nonce header.",
            )
        })?;
        Ok(Some(Self { jkt: key.thumbprint(), key, claims, text: text.into(), nonce_at }))
    }

    pub fn required(hub: &Hub, request: &Parts) -> Outcome<Self> {
        Self::of(hub, request)?.ok_or_else(missing)
    }

    pub fn must_cover(&self, body: &[u8]) -> Outcome<()> {
        if self.claims.body == Some(Digest::of(body)) {
            Ok(())
        } else {
            Err(invalid("its body claim is not this body's digest"))
        }
    }

    pub fn must_name(&self, access_token: &str) -> Outcome<()> {
        if self.claims.ath == Some(Digest::of(access_token.as_bytes())) {
            return Ok(());
        }
        Err(invalid("its ath is not this access token's digest"))
    }

    /// Call it only for a caller who has proved something, so that strangers cannot fill the table.
    pub async fn spend(&self, tx: &mut Tx) -> Outcome<()> {
        let digest = Digest::of_parts(&[&self.jkt.0, self.claims.jti.as_bytes()]).prefix::<16>().to_vec();
        let insert = sql!(
            "INSERT INTO spent_proofs (nonce_at, digest) VALUES ($1, $2) ON CONFLICT DO NOTHING",
            self.nonce_at,
            digest
        );
        if insert.run(tx).await? == 1 { Ok(()) } else { Err(invalid("it has been used already")) }
    }
}

pub fn nonce_header(hub: &Hub) -> HeaderValue {
    let minute = (hub.now().seconds() / 60).to_be_bytes();
    let nonce = base64url([&minute[..], hmac::sign(&hub.keys.master.nonces, &minute).as_ref()].concat());
    HeaderValue::try_from(nonce).unwrap_or(HeaderValue::from_static(""))
}

fn nonce_time(hub: &Hub, nonce: &str) -> Option<Timestamp> {
    let bytes = from_base64url(nonce)?;
    let (minute, tag) = bytes.split_first_chunk::<8>()?;
    hmac::verify(&hub.keys.master.nonces, minute, tag).ok()?;
    let (issued, now) = (Timestamp::from_seconds(i64::from_be_bytes(*minute) * 60), hub.now());
    (issued <= now + SKEW && now < issued + MINUTE + NONCE_LIFETIME).then_some(issued)
}

/// Saves an agent from signing and sending a whole batch only to be told the nonce.
pub async fn fresh_nonce(State(hub): State<Arc<Hub>>) -> impl IntoResponse {
    (StatusCode::NO_CONTENT, [(dpop::NONCE_HEADER, nonce_header(&hub))])
}

/// A proof is checked when its headers arrive and spent when its body has, so rows outlast both.
pub async fn sweep(tx: &mut Tx, now: Timestamp) -> DbResult<()> {
    let oldest_live = now - (MINUTE + NONCE_LIFETIME + BODY_TIME + 2 * SKEW);
    sql!("DELETE FROM spent_proofs WHERE nonce_at < $1", oldest_live).run(tx).await.map(drop)
}

/// Checks the proof of an upload as its headers arrive, since a slow body may outlast the nonce.
///
/// The outer error is for a request with no proof, refused at once. The inner one is to be raised
/// after the body is read: a client that is still sending would see a reset instead of the reply.
pub fn before_body(hub: &Hub, request: &Parts) -> Outcome<Outcome<Proof>> {
    Proof::of(hub, request).transpose().ok_or_else(missing)
}
