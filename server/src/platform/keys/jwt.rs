//! The JWTs that the hub signs for apps, which trust its key set.

use std::sync::Arc;

use fieldpass_protocol::encoding::Digest;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::set::KeySet;
use super::signing::{Algorithm, SigningKey};
use super::{Keys, rotation};
use crate::base::db::{Db, DbResult};
use crate::platform::error::{OpError, OpResult};

const HEADER_BYTES: usize = 1024;

/// The first app to need RS256 gets its key made here, so call this outside any transaction.
pub async fn jwt_key(db: &Db, keys: &Keys, algorithm: Algorithm) -> OpResult<Arc<SigningKey>> {
    if keys.set().active(algorithm, keys.now()).is_none() {
        Box::pin(rotation::renew_if_due(db, keys, algorithm)).await?;
    }
    let key = keys.set().active(algorithm, keys.now()).cloned();
    key.ok_or_else(|| OpError::internal(format_args!("there is no {algorithm} key")))
}

#[derive(Clone, Copy, PartialEq)]
pub enum AcceptedKeys {
    ByPublishedKey,
    /// Only for a token that gives nobody access.
    ByAnyKeyEver,
}

/// Checks the type and the signature, and no claim. The inner error says what is wrong.
pub async fn verify_jwt<T: DeserializeOwned>(
    db: &Db,
    keys: &Keys,
    typ: &str,
    accepted: AcceptedKeys,
    jwt: &str,
) -> DbResult<Result<T, String>> {
    // The header is parsed before the signature is checked, so it must be short.
    let is_short = jwt.rsplitn(3, '.').nth(2).is_some_and(|header| header.len() <= HEADER_BYTES);
    let Some(Ok(header)) = is_short.then(|| jsonwebtoken::decode_header(jwt)) else {
        return Ok(Err("it is not a signed JWT".into()));
    };
    if header.typ.as_deref() != Some(typ) {
        return Ok(Err(format!("its type is not {typ}")));
    }
    let kid = header.kid.as_deref().and_then(Digest::parse);
    let find = |set: Arc<KeySet>| {
        let key = set.all().find(|key| Some(key.kid) == kid);
        key.filter(|key| {
            accepted == AcceptedKeys::ByAnyKeyEver
                || set.published(keys.now()).any(|live| live.kid == key.kid)
        })
        .cloned()
    };
    let key = match find(keys.set()) {
        None => find(keys.current(db).await?),
        known => known,
    };
    Ok(match key {
        Some(key) => key.verify_jwt(jwt).ok_or_else(|| "its algorithm, signature or claims are wrong".into()),
        None => Err("the hub has no such key, or has withdrawn it".into()),
    })
}

/// Whether a key that this node publishes signed it, and its time has not run out. It asks nothing of the database.
pub fn is_unexpired_own_jwt(keys: &Keys, jwt: &str) -> bool {
    #[derive(Deserialize)]
    struct Expiry {
        exp: i64,
    }
    let now = keys.now();
    let kid = jsonwebtoken::decode_header(jwt).ok().and_then(|header| Digest::parse(&header.kid?));
    let set = keys.set();
    let claims = set.published(now).find(|key| Some(key.kid) == kid).and_then(|key| key.verify_jwt(jwt));
    claims.is_some_and(|Expiry { exp }| exp > now.seconds())
}
