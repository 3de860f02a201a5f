//! How service tokens and API tokens are stored and recognised.
//!
//! A token is stored as an Argon2id hash, and found by a short tag under the master key. Nobody without a real token
//! can make its tag, so a guess costs one lookup and no Argon2. A real one is hashed once on each node, and remembered.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use argon2::{Argon2, Params, PasswordHasher, PasswordVerifier};
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::random;
use fieldpass_protocol::secret::Secret;

use crate::access::state::AccessState;
use crate::platform::error::{OpError, OpResult};
use crate::platform::keys::Keys;

/// A token is 256 random bits, so it cannot be guessed. Argon2's usual costs for passwords would only add delay, and
/// memory that the allocator keeps.
const MEMORY_KIB: u32 = 1024;
const PASSES: u32 = 4;
const MAX_VERIFIED: usize = 100_000;

#[derive(Default)]
pub struct TokenSecrets {
    /// By a token's digest, the digest of the hash that it matched.
    verified: Mutex<HashMap<Digest, Digest>>,
    /// One hash runs at a time. Many requests with one token then hash it once, and memory is bounded.
    hashing_lock: tokio::sync::Mutex<()>,
}

impl TokenSecrets {
    /// Whether this node has found the token to be one of the hub's. It may have been revoked since.
    pub fn has_matched(&self, token: &Secret) -> bool {
        self.verified().contains_key(&token.digest())
    }

    fn verified(&self) -> MutexGuard<'_, HashMap<Digest, Digest>> {
        self.verified.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct HashedToken {
    pub tag: Vec<u8>,
    pub hash: String,
    /// Enough to tell tokens apart in a list.
    pub hint: String,
}

pub fn generate(prefix: &str) -> Secret {
    format!("{prefix}{}", Secret::generate().expose()).into()
}

pub fn tag(keys: &Keys, token: &Secret) -> Vec<u8> {
    Digest::of(keys.master.derived_secret(&format!("tag of {}", token.digest())).as_bytes())
        .prefix::<8>()
        .into()
}

pub async fn hash(state: &AccessState, token: &Secret) -> OpResult<HashedToken> {
    let _guard = state.token_secrets.hashing_lock.lock().await;
    let own = token.clone();
    let hashing = tokio::task::spawn_blocking(move || {
        let argon2 = Argon2::from(Params::new(MEMORY_KIB, PASSES, 1, None).map_err(OpError::internal)?);
        argon2
            .hash_password_with_salt(own.expose().as_bytes(), &random::bytes::<16>())
            .map(|hash| hash.to_string())
            .map_err(OpError::internal)
    });
    Ok(HashedToken {
        tag: tag(&state.keys, token),
        hash: hashing.await.map_err(OpError::internal)??,
        hint: token.expose().chars().take(13).collect(),
    })
}

pub async fn matches(state: &AccessState, token: &Secret, hash: &str) -> bool {
    let token_digest = token.digest();
    let hash_digest = Digest::of(hash.as_bytes());
    let is_verified = || state.token_secrets.verified().get(&token_digest) == Some(&hash_digest);
    if is_verified() {
        return true;
    }
    let _guard = state.token_secrets.hashing_lock.lock().await;
    if is_verified() {
        return true;
    }
    let token = token.clone();
    let hash = hash.to_owned();
    state.metrics.hashed_a_token();
    let checking = tokio::task::spawn_blocking(move || {
        Argon2::default().verify_password(token.expose().as_bytes(), hash.as_str()).is_ok()
    });
    let is_match = checking.await.unwrap_or(false);
    if is_match {
        let mut verified = state.token_secrets.verified();
        if verified.len() >= MAX_VERIFIED {
            verified.clear();
        }
        verified.insert(token_digest, hash_digest);
    }
    is_match
}
