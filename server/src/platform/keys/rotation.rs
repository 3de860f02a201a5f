//! Replacing the signing keys: by routine, which nobody notices, and at once after a leak.

use std::collections::BTreeSet;
use std::time::Duration;

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::AppId;
use fieldpass_protocol::time::{DAY, Timestamp};
use fieldpass_protocol::trust::Epoch;
use serde_json::{Value, json};

use super::master::MasterKey;
use super::set::{KeySet, note_change};
use super::signing::{Algorithm, Fresh, Public};
use crate::base::db::{DbResult, Json, Tx, sql};
use crate::directory::orgs;
use crate::fronts::hub::Hub;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::{Actor, Event};
use crate::platform::journal;
use crate::sign_in::oauth::client_grant;
use crate::sign_in::sessions;

const LIFETIME: Duration = DAY.saturating_mul(30);
/// How long a key is published before it signs, so that apps have it by then.
const NOTICE: Duration = DAY.saturating_mul(2);
/// How often each node looks for changed keys.
pub const WATCH: Duration = Duration::from_millis(400);

pub async fn watch(hub: &Hub) {
    let mut is_failing = false;
    loop {
        tokio::time::sleep(WATCH).await;
        let looked = hub.keys.current(&hub.db).await;
        if let (Err(error), false) = (&looked, is_failing) {
            tracing::warn!(%error, "cannot look for new signing keys; trying again");
        }
        is_failing = looked.is_err();
    }
}

/// Publishes successors that are due, and erases keys that are spent.
pub async fn routine(hub: &Hub) -> Outcome<()> {
    let set = hub.keys.current(&hub.db).await?;
    for algorithm in
        Algorithm::ALL.iter().copied().filter(|algorithm| set.usable(*algorithm).next().is_some())
    {
        renew_if_due(hub, algorithm).await?;
    }
    let spent = set.all().filter(|key| key.private.is_some() && set.is_spent(key, hub.now()));
    let spent: Vec<Digest> = spent.map(|key| key.kid).collect();
    if !spent.is_empty() {
        let mut tx = hub.db.begin_exclusive().await?;
        sql!("UPDATE signing_keys SET sealed_key = NULL WHERE kid").within(&spent).run(&mut tx).await?;
        note_change(&mut tx, hub.now()).await?;
        tx.commit().await?;
    }
    Ok(())
}

/// When a key that was made now would begin to sign. `None` if none is due.
fn next_start(set: &KeySet, algorithm: Algorithm, now: Timestamp) -> Option<Timestamp> {
    match set.usable(algorithm).next_back() {
        None => Some(now),
        Some(newest) => (newest.active_from + LIFETIME <= now + NOTICE).then_some(now + NOTICE),
    }
}

pub(super) async fn renew_if_due(hub: &Hub, algorithm: Algorithm) -> Outcome<()> {
    let keys = &hub.keys;
    if next_start(&*keys.current(&hub.db).await?, algorithm, hub.now()).is_none() {
        return Ok(());
    }
    let fresh = Fresh::generate(algorithm).await.map_err(Problem::internal)?;
    let mut tx = hub.db.begin_exclusive().await?;
    // Another node may have been quicker.
    let (set, now) = (KeySet::read(&mut tx, &keys.master, &keys.root_key).await?, hub.now());
    if let Some(start) = next_start(&set, algorithm, now) {
        add(&mut tx, &keys.master, &fresh, set.for_agents(now).epoch, start, now).await?;
    }
    tx.commit().await?;
    Ok(keys.current(&hub.db).await.map(drop)?)
}

async fn add(
    tx: &mut Tx,
    master: &MasterKey,
    key: &Fresh,
    epoch: Epoch,
    start: Timestamp,
    now: Timestamp,
) -> DbResult<()> {
    let kid = key.store(tx, master, epoch, start).await?;
    note_change(tx, now).await?;
    record(tx, Event::KeyCreated, json!({ "kid": kid, "signs_from": start }), now).await
}

/// A later epoch is the time, so that it is above those that a restored database has forgotten.
pub async fn begin_epoch_if_keyless(tx: &mut Tx, master: &MasterKey, now: Timestamp) -> Outcome<()> {
    let keys = sql!("SELECT MAX(epoch), COUNT(*) - COUNT(withdrawn_at) FROM signing_keys");
    let (last, live): (Option<u64>, i64) = keys.one(tx).await?;
    if live == 0 {
        let epoch = Epoch(last.map_or(0, |last| (last + 1).max(now.millis().unsigned_abs())));
        let earlier: Vec<(Json<Public>,)> = sql!("SELECT public_key FROM signing_keys").all(tx).await?;
        let in_use = earlier.iter().map(|(key,)| key.algorithm()).chain([Algorithm::Es256]);
        for algorithm in in_use.collect::<BTreeSet<_>>() {
            add(tx, master, &Fresh::generate(algorithm).await.map_err(Problem::internal)?, epoch, now, now)
                .await?;
        }
    }
    Ok(())
}

/// Withdraws every key and makes every token stale, so that its holder refreshes. Returns the keys' ids.
/// `tx` must be exclusive, and must go on to load the keys, which makes a new one.
pub async fn withdraw_all(tx: &mut Tx, reason: &str, now: Timestamp) -> DbResult<Vec<Digest>> {
    let update = sql!(
        "UPDATE signing_keys SET withdrawn_at = $1, sealed_key = NULL WHERE withdrawn_at IS NULL RETURNING kid",
        now
    );
    let kids: Vec<Digest> = update.all(tx).await?.into_iter().map(|(kid,)| kid).collect();
    for (app,) in sql!("SELECT id FROM apps ORDER BY id").all::<(AppId,)>(tx).await? {
        sessions::make_stale(tx, &app, None, now).await?;
        client_grant::end(tx, &app, None, now).await?;
    }
    record(tx, Event::KeysWithdrawn, json!({ "kids": kids, "reason": reason }), now).await?;
    Ok(kids)
}

pub async fn withdraw_again(tx: &mut Tx, kids: &[Digest], now: Timestamp) -> DbResult<usize> {
    let live = sql!("SELECT kid FROM signing_keys WHERE withdrawn_at IS NULL AND kid").within(kids);
    match live.optional::<(Digest,)>(tx).await? {
        Some(_) => Ok(withdraw_all(tx, journal::REPLAYED, now).await?.len()),
        None => Ok(0),
    }
}

async fn record(tx: &mut Tx, event: Event, details: Value, now: Timestamp) -> DbResult<()> {
    match orgs::first(tx).await? {
        Some(org) => Actor::the_hub(org, now).did(event).details(details).record(tx).await,
        None => Ok(()),
    }
}
