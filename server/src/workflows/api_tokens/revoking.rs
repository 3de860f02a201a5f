//! Revokes API tokens, and withdraws any request for approval that still waits for one.

use fieldpass_protocol::ids::UserId;
use fieldpass_protocol::time::Timestamp;
use serde_json::json;

use crate::access::tokens::api_tokens::{self, ApiToken, ApiTokenView};
use crate::base::db::{DbResult, ExclusiveTx, sql};
use crate::platform::audit::{Actor, Event};
use crate::platform::authority::Admin;
use crate::platform::error::OpResult;
use crate::platform::ids::ApiTokenId;
use crate::platform::journal::{self, Revoked};
use crate::platform::state::Platform;
use crate::workflows::approvals;

/// Safe to repeat.
pub async fn withdraw(
    platform: &Platform,
    authority: &Admin,
    id: ApiTokenId,
    reason: &str,
) -> OpResult<ApiTokenView> {
    let mut tx = platform.db.begin_exclusive_in(authority.org).await?;
    let token = api_tokens::one(&mut tx, authority, id).await?.stored;
    if token.revoked_at.is_none() {
        revoke(&mut tx, authority, &token, reason).await?;
        platform.journal.record(&mut tx, &[Revoked::ApiToken(id)], authority.now).await?;
    }
    let view = api_tokens::one(&mut tx, authority, id).await?;
    tx.commit().await?;
    Ok(view)
}

async fn revoke(tx: &mut ExclusiveTx, actor: &Actor, token: &ApiToken, reason: &str) -> DbResult<()> {
    sql!("UPDATE api_tokens SET revoked_at = $2 WHERE id = $1", token.id, actor.now).run(tx).await?;
    approvals::withdraw_for_token(tx, actor, token.owner_id, token.id).await?;
    let entry = actor.did(Event::ApiTokenRevoked).user(token.owner_id).app(&token.app_id);
    entry.details(json!({ "id": token.id, "reason": reason })).record(tx).await
}

pub async fn replay_revocations(tx: &mut ExclusiveTx, ids: &[ApiTokenId], now: Timestamp) -> DbResult<usize> {
    let live: Vec<ApiToken> =
        sql!("SELECT * FROM api_tokens WHERE revoked_at IS NULL AND id").within(ids).all(tx).await?;
    for token in &live {
        revoke(tx, &Actor::the_hub(token.org_id, now), token, journal::REPLAYED).await?;
    }
    Ok(live.len())
}

/// Revokes a disabled person's tokens, so that enabling the person again does not revive them.
pub async fn revoke_all_of(tx: &mut ExclusiveTx, actor: &Actor, owner: UserId) -> DbResult<()> {
    let theirs = sql!(
        "SELECT * FROM api_tokens WHERE org_id = $1 AND owner_id = $2 AND revoked_at IS NULL",
        actor.org,
        owner
    );
    for token in theirs.all::<ApiToken>(tx).await? {
        revoke(tx, actor, &token, "its owner was disabled").await?;
    }
    Ok(())
}
