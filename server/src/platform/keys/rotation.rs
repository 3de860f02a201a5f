//! Replaces the signing keys: on a schedule, which nobody notices, or at once after a leak.

use std::collections::BTreeSet;
use std::time::Duration;

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::time::{DAY, Timestamp};
use fieldpass_protocol::trust::Epoch;
use serde_json::{Value, json};

use super::Keys;
use super::master::MasterKey;
use super::set::{KeySet, note_change};
use super::signing::{Algorithm, NewKey, Public};
use crate::base::db::{Db, DbResult, ExclusiveTx, Json, Tx, sql};
use crate::platform::audit::{self, Actor, Event};
use crate::platform::error::{OpError, OpResult};
use crate::platform::steady_time::TimeReading;

const LIFETIME: Duration = DAY.saturating_mul(30);
/// How long a key is published before it signs, so that apps have it by then.
const PUBLISHED_BEFORE_USE: Duration = DAY.saturating_mul(2);
/// How often each node looks for changed keys.
pub const POLL_INTERVAL: Duration = Duration::from_millis(400);

pub async fn poll_for_changes(db: &Db, keys: &Keys) {
    let mut is_failing = false;
    loop {
        tokio::time::sleep(POLL_INTERVAL).await;
        let polled = keys.current(db).await;
        if let Err(error) = &polled
            && !is_failing
        {
            tracing::warn!(%error, "cannot look for new signing keys; trying again");
        }
        is_failing = polled.is_err();
    }
}

/// Publishes successors that are due, and erases keys that are spent.
pub async fn rotate_if_due(db: &Db, keys: &Keys, time: TimeReading) -> OpResult<()> {
    // A new key is dated by the clock. Behind, it would sign before apps have it. Far ahead, it would put off every later
    // rotation. A little ahead is usual for a hub that is stopped each night.
    if time.clock < time.never_behind() || time.clock > time.earliest() + LIFETIME {
        return Ok(());
    }
    let set = keys.current(db).await?;
    for algorithm in
        Algorithm::ALL.iter().copied().filter(|algorithm| set.usable(*algorithm).next().is_some())
    {
        renew_if_due(db, keys, algorithm).await?;
    }
    let spent = set.all().filter(|key| key.private.is_some() && set.is_spent(key, time.earliest()));
    let spent: Vec<Digest> = spent.map(|key| key.kid).collect();
    if !spent.is_empty() {
        let mut tx = db.begin_exclusive().await?;
        sql!("UPDATE signing_keys SET sealed_key = NULL WHERE kid").within(&spent).run(&mut tx).await?;
        note_change(&mut tx, keys.now()).await?;
        tx.commit().await?;
    }
    Ok(())
}

/// When a key that was made now would begin to sign. `None` if none is due.
fn next_start(set: &KeySet, algorithm: Algorithm, now: Timestamp) -> Option<Timestamp> {
    match set.usable(algorithm).next_back() {
        None => Some(now),
        Some(newest) => (newest.active_from + LIFETIME <= now + PUBLISHED_BEFORE_USE)
            .then_some(now + PUBLISHED_BEFORE_USE),
    }
}

pub(super) async fn renew_if_due(db: &Db, keys: &Keys, algorithm: Algorithm) -> OpResult<()> {
    if next_start(&*keys.current(db).await?, algorithm, keys.now()).is_none() {
        return Ok(());
    }
    let new_key = NewKey::generate(algorithm).await.map_err(OpError::internal)?;
    let mut tx = db.begin_exclusive().await?;
    // Another node may have been quicker.
    let set = KeySet::read(&mut tx, &keys.master, &keys.root_key).await?;
    let now = keys.now();
    if let Some(start) = next_start(&set, algorithm, now) {
        add(&mut tx, &keys.master, &new_key, set.for_agents(now).epoch, start, now).await?;
    }
    tx.commit().await?;
    Ok(keys.current(db).await.map(drop)?)
}

async fn add(
    tx: &mut ExclusiveTx,
    master: &MasterKey,
    key: &NewKey,
    epoch: Epoch,
    start: Timestamp,
    now: Timestamp,
) -> DbResult<()> {
    let kid = key.store(tx, master, epoch, start).await?;
    note_change(tx, now).await?;
    record(tx, Event::KeyCreated, json!({ "kid": kid, "signs_from": start }), now).await
}

/// Makes new signing keys if there are none, or all were withdrawn. Each epoch after the first is numbered by the
/// current time, so that it is above any epoch that a restored database has forgotten.
pub async fn begin_epoch_if_keyless(
    tx: &mut ExclusiveTx,
    master: &MasterKey,
    now: Timestamp,
) -> OpResult<()> {
    let keys = sql!("SELECT MAX(epoch), COUNT(*) - COUNT(withdrawn_at) FROM signing_keys");
    let (last, live): (Option<u64>, i64) = keys.one(tx).await?;
    if live == 0 {
        let epoch = Epoch(last.map_or(0, |last| (last + 1).max(now.millis().unsigned_abs())));
        let earlier: Vec<(Json<Public>,)> = sql!("SELECT public_key FROM signing_keys").all(tx).await?;
        let in_use = earlier.iter().map(|(key,)| key.algorithm()).chain([Algorithm::Es256]);
        for algorithm in in_use.collect::<BTreeSet<_>>() {
            add(tx, master, &NewKey::generate(algorithm).await.map_err(OpError::internal)?, epoch, now, now)
                .await?;
        }
    }
    Ok(())
}

pub async fn record(tx: &mut Tx, event: Event, details: Value, now: Timestamp) -> DbResult<()> {
    match audit::first_org(tx).await? {
        Some(org) => Actor::the_hub(org, now).did(event).details(details).record(tx).await,
        None => Ok(()),
    }
}
