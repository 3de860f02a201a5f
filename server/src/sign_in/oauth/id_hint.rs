//! An ID token that comes back from an app, to say which sign-in it means.

use fieldpass_protocol::ids::{AppId, SessionId, UserId};
use fieldpass_protocol::secret::Secret;
use serde::Deserialize;

use super::issue::ID_TOKEN_TYPE;
use crate::base::db::DbResult;
use crate::platform::keys::{AcceptedKeys, verify_jwt};
use crate::platform::state::Platform;

#[derive(Deserialize)]
pub struct IdHint {
    iss: String,
    pub aud: AppId,
    pub sub: UserId,
    pub sid: SessionId,
}

impl IdHint {
    /// Accepts a token that has expired, or whose key has been withdrawn. `None` if the hub cannot verify
    /// that it issued the token.
    pub async fn read(platform: &Platform, token: &Secret) -> DbResult<Option<Self>> {
        let hint = verify_jwt::<Self>(
            &platform.db,
            &platform.keys,
            ID_TOKEN_TYPE,
            AcceptedKeys::ByAnyKeyEver,
            token.expose(),
        )
        .await?;
        Ok(hint.ok().filter(|hint| platform.has_address(&hint.iss)))
    }
}
