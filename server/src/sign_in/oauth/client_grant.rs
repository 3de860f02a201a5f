//! The client credentials grant: a confidential app gets a token for itself, to call its own API.

use fieldpass_protocol::ids::{Permission, SessionId};
use fieldpass_protocol::random;
use fieldpass_protocol::time::Timestamp;
use serde_json::json;

use super::compact::{self, Subject};
use super::error::TokenError;
use super::exchange::Exchange;
use super::issue::{KeyConfirmation, Tokens};
use crate::base::db::{Conn, DbResult, Tx, sql};
use crate::base::json_values::merged;
use crate::platform::audit::{Actor, Event};
use crate::platform::keys::jwt_key;
use crate::sign_in::scopes::Scope;

/// `scope` narrows the app's `client_permissions`, unless it holds only OpenID's standard scopes.
pub async fn issue(mut exchange: Exchange<'_>, scope: Option<&str>) -> Result<Tokens, TokenError> {
    exchange.spend_proof().await?;
    let Exchange { state, mut tx, app, proof, origin } = exchange;
    let Some(org) = app.org_id.filter(|_| app.confidential) else {
        return Err(TokenError::UnauthorizedClient("Only a confidential app can get a token for itself."));
    };
    if !app.active {
        return Err(TokenError::UnauthorizedClient("The app is switched off."));
    }
    let scope = scope.filter(|scope| scope.split(' ').any(|word| Scope::parse(word).is_none()));
    let is_asked =
        |permission: &&str| scope.is_none_or(|scope| scope.split(' ').any(|word| word == *permission));
    let permissions: Vec<&str> =
        app.client_permissions.iter().map(Permission::as_str).filter(is_asked).collect();
    let now = state.now();
    let id = SessionId::generate(now);
    let expires_at = now + app.access_lifetime();
    sql!("INSERT INTO client_tokens (id, app_id, expires_at) VALUES ($1, $2, $3)", id, app.id, expires_at)
        .run(&mut tx)
        .await?;
    let actor = Actor { org, user: None, origin, now };
    actor.did(Event::ClientToken).app(&app.id).details(json!({ "sid": id })).record(&mut tx).await?;
    tx.commit().await?;

    let scope = permissions.join(" ");
    let claims = merged([json!({
        "iss": state.issuer,
        // RFC 9068 section 2.2.
        "sub": app.id,
        "aud": app.id,
        "iat": now.seconds(),
        "exp": expires_at.seconds(),
        "jti": random::text::<16>(),
        "sid": id,
        "ver": 1,
        "client_id": app.id,
        "scope": scope,
        "org": org,
        "appId": app.id,
        "roles": [],
        "permissions": permissions,
        "plants": [],
        "dataClassCap": app.tier,
        "cnf": proof.as_ref().map(|proof| KeyConfirmation { jkt: proof.jkt }),
    })]);
    let key = jwt_key(&state.db, &state.keys, app.signing_alg).await?;
    let token = compact::sign(&key, &claims, Subject::Client)?;
    Ok(Tokens::access_only(token.into(), proof.is_some(), expires_at.seconds() - now.seconds(), scope))
}

pub async fn is_live(conn: &mut Conn, id: SessionId) -> DbResult<bool> {
    Ok(sql!("SELECT id FROM client_tokens WHERE id = $1", id).optional::<(SessionId,)>(conn).await?.is_some())
}

pub async fn sweep(tx: &mut Tx, now: Timestamp) -> DbResult<()> {
    sql!("DELETE FROM client_tokens WHERE expires_at < $1", now).run(tx).await.map(drop)
}
