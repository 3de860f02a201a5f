//! Withdraws every signing key at once, after a leak.

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::AppId;
use fieldpass_protocol::time::Timestamp;
use serde_json::json;

use crate::access::revocations;
use crate::base::db::{DbResult, ExclusiveTx, sql};
use crate::platform::audit::Event;
use crate::platform::journal;
use crate::platform::keys::rotation;

/// Withdraws every key and makes every token stale, so that its holder refreshes. Returns the keys' ids. The caller
/// must then load the keys in `tx`, which makes a new one.
pub async fn withdraw_all(tx: &mut ExclusiveTx, reason: &str, now: Timestamp) -> DbResult<Vec<Digest>> {
    let update = sql!(
        "UPDATE signing_keys SET withdrawn_at = $1, sealed_key = NULL WHERE withdrawn_at IS NULL RETURNING kid",
        now
    );
    let kids: Vec<Digest> = update.all(tx).await?.into_iter().map(|(kid,)| kid).collect();
    for (app,) in sql!("SELECT id FROM apps ORDER BY id").all::<(AppId,)>(tx).await? {
        revocations::make_stale(tx, &app, None, now).await?;
        revocations::end_client_tokens(tx, &app, None, now).await?;
    }
    rotation::record(tx, Event::KeysWithdrawn, json!({ "kids": kids, "reason": reason }), now).await?;
    Ok(kids)
}

pub async fn replay_withdrawal(tx: &mut ExclusiveTx, kids: &[Digest], now: Timestamp) -> DbResult<usize> {
    let live = sql!("SELECT kid FROM signing_keys WHERE withdrawn_at IS NULL AND kid").within(kids);
    match live.optional::<(Digest,)>(tx).await? {
        Some(_) => Ok(withdraw_all(tx, journal::REPLAYED, now).await?.len()),
        None => Ok(0),
    }
}
