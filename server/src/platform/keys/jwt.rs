//! The JWTs that the hub signs for apps, which trust its key set.

use std::sync::Arc;

use fieldpass_protocol::encoding::Digest;
use serde::de::DeserializeOwned;

use super::rotation;
use super::set::KeySet;
use super::signing::{Algorithm, SigningKey};
use crate::base::db::DbResult;
use crate::fronts::hub::Hub;
use crate::fronts::web::problem::{Outcome, Problem};

/// The first app to need RS256 gets its key made here, so call this outside any transaction.
pub async fn jwt_key(hub: &Hub, algorithm: Algorithm) -> Outcome<Arc<SigningKey>> {
    if hub.keys.set().active(algorithm, hub.now()).is_none() {
        Box::pin(rotation::renew_if_due(hub, algorithm)).await?;
    }
    let key = hub.keys.set().active(algorithm, hub.now()).cloned();
    key.ok_or_else(|| Problem::internal(format_args!("there is no {algorithm} key")))
}

#[derive(Clone, Copy, PartialEq)]
pub enum Signed {
    ByPublishedKey,
    /// Only for a token that gives nobody access.
    ByAnyKeyEver,
}

/// Checks the type and the signature, and no claim. The inner error says what is wrong.
pub async fn verify_jwt<T: DeserializeOwned>(
    hub: &Hub,
    typ: &str,
    signed: Signed,
    jwt: &str,
) -> DbResult<Result<T, String>> {
    let Ok(header) = jsonwebtoken::decode_header(jwt) else {
        return Ok(Err("it is not a signed JWT".into()));
    };
    if header.typ.as_deref() != Some(typ) {
        return Ok(Err(format!("its type is not {typ}")));
    }
    let kid = header.kid.as_deref().and_then(Digest::parse);
    let find = |set: Arc<KeySet>| {
        let key = set.all().find(|key| Some(key.kid) == kid);
        key.filter(|key| {
            signed == Signed::ByAnyKeyEver || set.published(hub.now()).any(|live| live.kid == key.kid)
        })
        .cloned()
    };
    let key = match find(hub.keys.set()) {
        None => find(hub.keys.current(&hub.db).await?),
        known => known,
    };
    Ok(match key {
        Some(key) => key.verify_jwt(jwt).ok_or_else(|| "its algorithm, signature or claims are wrong".into()),
        None => Err("the hub has no such key, or has withdrawn it".into()),
    })
}
