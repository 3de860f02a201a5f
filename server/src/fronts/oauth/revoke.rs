//! Token revocation (RFC 7009). Revoking either of a sign-in's tokens ends that sign-in.

use std::sync::Arc;

use axum::extract::{Request, State};

use super::clients;
use super::introspect::TokenQuestion;
use crate::access::revocations;
use crate::access::tokens::{api_tokens, service_tokens};
use crate::base::request;
use crate::fronts::hub::Hub;
use crate::platform::keys;
use crate::platform::origin::Origin;
use crate::sign_in::oauth::bearer::AccessToken;
use crate::sign_in::oauth::error::TokenError;
use crate::sign_in::oauth::refresh_token::RefreshToken;
use crate::sign_in::sessions;
use crate::sign_in::sign_out::SignOut;

/// A bound token needs no proof here: whoever finds a leaked one should be able to end it.
pub async fn revoke(State(hub): State<Arc<Hub>>, origin: Origin, request: Request) -> Result<(), TokenError> {
    let (request, TokenQuestion { token, client }) = TokenQuestion::read(&hub, request).await?;
    let refresh_token = RefreshToken::read(&hub.keys.master, &token);
    if refresh_token.is_some() || keys::is_unexpired_own_jwt(&hub.keys, token.expose()) {
        request::make_urgent();
    }
    let app = clients::authenticate_backend(&hub, &request.headers, client).await?.app;
    if [api_tokens::PREFIX, service_tokens::PREFIX].iter().any(|prefix| token.expose().starts_with(prefix)) {
        return Err(TokenError::UnsupportedTokenType);
    }
    let named = match refresh_token {
        Some(token) => sessions::find(&mut hub.db.read(), token.session)
            .await?
            .map(|session| (session.id, session.app_id)),
        None => {
            let token = AccessToken::read(&hub, token.expose()).await?.ok();
            // An old access token may be lying in a log.
            token.filter(|token| !token.has_expired(&hub)).map(|token| (token.sid, token.aud))
        }
    };
    let Some((sid, owner)) = named else { return Ok(()) };
    if owner != app.id {
        return Err(TokenError::grant("wrong_client", "The token was issued to another app."));
    }
    let mut tx = hub.db.begin().await?;
    let now = hub.now();
    SignOut { origin, now, how: "token_revoked" }.session(&mut tx, sid).await?;
    revocations::end_client_tokens(&mut tx, &app.id, Some(sid), now).await?;
    Ok(tx.commit().await?)
}
