//! Seals the audit log into a chain, off the request path, and signs checkpoints of it.
//!
//! Each seal is a keyed hash of the previous seal and of one entry. Its key comes from the master key, so someone
//! who can write only to the database cannot compute one. [`Mark`] stops them from making the hub compute it for
//! them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::json;
use fieldpass_protocol::time::{HOUR, Timestamp};
use fieldpass_protocol::trust::Statement;
use ring::hmac;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::mark::Mark;
use super::{Actor, Event, first_org};
use crate::base::db::{Conn, Db, DbResult, ROWS_AT_ONCE, Topic, Tx, record, sql};

use crate::platform::authority::Auditor;
use crate::platform::error::{OpError, OpResult};
use crate::platform::keys::{Keys, MasterKey};
use crate::platform::metrics::Metrics;

const SEAL_INTERVAL: Duration = Duration::from_secs(1);
/// On SQLite, other writers wait while a batch is sealed.
const BATCH: u32 = 2048;
const LOCK: &str = "audit chain";

/// What sealing the log needs.
pub struct Sealer {
    db: Db,
    keys: Arc<Keys>,
    metrics: Arc<Metrics>,
    mark: tokio::sync::Mutex<Mark>,
}

impl Sealer {
    pub fn new(db: Db, keys: Arc<Keys>, metrics: Arc<Metrics>, mark: Mark) -> Self {
        Self { db, keys, metrics, mark: mark.into() }
    }
}

record! {
    /// An entry as it is stored, in the order that it is hashed. Nothing is parsed, so any damage can be read.
    #[derive(Serialize)]
    pub struct RawEntry {
        pub id: i64,
        pub at: i64,
        pub org_id: String,
        pub event: String,
        result: String,
        actor_id: Option<String>,
        user_id: Option<String>,
        app_id: Option<String>,
        device_id: Option<String>,
        ip: Option<String>,
        user_agent: Option<String>,
        pub details: String,
        actor_email: Option<String>,
        user_email: Option<String>,
    }
}

record! {
    #[derive(Clone, Default)]
    pub struct Seal {
        pub id: i64,
        pub previous: i64,
        pub hash: Vec<u8>,
    }
}

impl Seal {
    pub fn next(&self, master: &MasterKey, entry: &RawEntry) -> Self {
        let hash = hmac::sign(&master.audit, &[&self.hash, json::to_string(entry).as_bytes()].concat());
        Self { id: entry.id, previous: self.id, hash: hash.as_ref().into() }
    }
}

pub async fn entries_after(conn: &mut Conn, id: i64) -> DbResult<Vec<RawEntry>> {
    sql!("SELECT * FROM audit WHERE id > $1 ORDER BY id LIMIT $2", id, BATCH).all(conn).await
}

pub async fn has_seal(conn: &mut Conn, id: i64, hash: &[u8]) -> DbResult<bool> {
    let seal = sql!("SELECT id FROM audit_seals WHERE id = $1 AND hash = $2", id, hash.to_vec());
    Ok(seal.optional::<(i64,)>(conn).await?.is_some())
}

pub async fn head(conn: &mut Conn) -> DbResult<Seal> {
    Ok(sql!("SELECT * FROM audit_seals ORDER BY id DESC LIMIT 1").optional(conn).await?.unwrap_or_default())
}

pub async fn seal_until_stopped(sealer: &Sealer) {
    let mut is_failing = false;
    loop {
        let sealed = seal_unless_another_does(sealer).await;
        if let Err(error) = &sealed
            && !is_failing
        {
            tracing::warn!(%error, "cannot seal the audit log; trying again");
        }
        is_failing = sealed.is_err();
        let pause = if matches!(sealed, Ok(true)) { SEAL_INTERVAL / 200 } else { SEAL_INTERVAL };
        tokio::select! { () = tokio::time::sleep(pause) => {}, () = sealer.db.bus.closed() => break }
    }
}

/// Seals a last batch and stores a checkpoint, as the hub stops.
pub async fn seal_and_sign(sealer: &Sealer) {
    let sealed = seal(sealer).await;
    let signed = store_checkpoint(sealer).await;
    if let Err(error) = sealed.and(signed) {
        tracing::warn!(%error, "the last audit entries will be sealed at the next start");
    }
}

/// One node's sealing is enough, so the others only follow it. Returns whether more entries are waiting.
async fn seal_unless_another_does(sealer: &Sealer) -> DbResult<bool> {
    let mut mark = sealer.mark.lock().await;
    let conn = &mut sealer.db.read();
    let last = head(conn).await?;
    if last.id > 0 && !mark.is_at(last.id) && mark.lost(conn).await?.is_none() {
        mark.set(last).await;
        return Ok(false);
    }
    drop(mark);
    seal(sealer).await
}

/// Seals one batch. Returns whether more are waiting.
pub async fn seal(sealer: &Sealer) -> DbResult<bool> {
    let mut mark = sealer.mark.lock().await;
    let lost = mark.lost(&mut sealer.db.read()).await?;
    let ends = sql!("SELECT (SELECT MAX(id) FROM audit), (SELECT MAX(id) FROM audit_seals)");
    let (written, sealed): (Option<i64>, Option<i64>) = ends.one(&mut sealer.db.read()).await?;
    let (last, has_more) = match (lost, written) {
        (Some(reached), _) => (seal_after_break(sealer, reached).await?, false),
        (None, Some(newest)) if written > sealed => {
            // An entry with a lower id may belong to a transaction that has yet to commit.
            sealer.db.wait_for_open_writers().await?;
            let mut tx = sealer.db.begin().await?;
            tx.lock(LOCK).await?;
            let mut last = head(&mut tx).await?;
            let has_more = seal_batch(sealer, &mut tx, &mut last, newest).await?;
            tx.commit().await?;
            (last, has_more)
        }
        (None, _) => return Ok(false),
    };
    mark.set(last).await;
    Ok(has_more)
}

/// Records that seals are missing, and seals everything that is waiting. The mark must not advance until the entry
/// that records the break is sealed.
async fn seal_after_break(sealer: &Sealer, reached: i64) -> DbResult<Seal> {
    // No other transaction writes to the log beside this one, so no entry with a lower id can commit later.
    let mut tx = sealer.db.begin_exclusive().await?;
    let mut last = head(&mut tx).await?;
    if let Some(org) = first_org(&mut tx).await? {
        tracing::error!(
            reached,
            ends = last.id,
            "the audit log has lost seals: it was altered, or restored from a backup"
        );
        let details = json!({ "was_sealed_to": reached, "found_sealed_to": last.id });
        Actor::the_hub(org, sealer.keys.now())
            .did(Event::ChainBroken)
            .details(details)
            .record(&mut tx)
            .await?;
    }
    while seal_batch(sealer, &mut tx, &mut last, i64::MAX).await? {}
    tx.commit().await?;
    Ok(last)
}

/// Seals entries after `last`, and none after `newest`. Returns whether the batch was full.
async fn seal_batch(sealer: &Sealer, tx: &mut Tx, last: &mut Seal, newest: i64) -> DbResult<bool> {
    let mut entries = entries_after(tx, last.id).await?;
    entries.retain(|entry| entry.id <= newest);
    tx.announce(Topic::audit());
    for chunk in entries.chunks(ROWS_AT_ONCE) {
        let seals = chunk.iter().map(|entry| {
            *last = last.next(&sealer.keys.master, entry);
            last.clone()
        });
        let insert = sql!("INSERT INTO audit_seals (id, previous, hash) VALUES ");
        let insert = insert.list(seals, |insert, seal| {
            insert.push("(").value(&seal.id).and(&seal.previous).and(&seal.hash).push(")")
        });
        insert.run(tx).await?;
    }
    summarise_hours(tx, &entries).await?;
    for (event, entry) in entries.iter().filter_map(|entry| Some((Event::parse(&entry.event)?, entry))) {
        sealer.metrics.sealed(event, entry.device_id.is_some());
    }
    Ok(entries.len() == BATCH as usize)
}

/// One organisation's entries in one hour.
struct HourSummary {
    first_id: i64,
    last_id: i64,
    sign_ins: u64,
    denials: u64,
}

async fn summarise_hours(tx: &mut Tx, entries: &[RawEntry]) -> DbResult<()> {
    let mut hours = BTreeMap::<(String, Timestamp), HourSummary>::new();
    for entry in entries {
        let key = (entry.org_id.clone(), Timestamp::from_millis(entry.at).rounded_down(HOUR));
        let summary = hours.entry(key).or_insert(HourSummary {
            first_id: entry.id,
            last_id: entry.id,
            sign_ins: 0,
            denials: 0,
        });
        summary.last_id = entry.id;
        summary.sign_ins += u64::from(entry.event == Event::Login.as_str());
        summary.denials += u64::from(entry.event == Event::LoginDenied.as_str());
    }
    for ((org, hour), summary) in hours {
        sql!(
            "INSERT INTO audit_hours (org_id, hour, first_id, last_id, sign_ins, denials) VALUES ($1, $2, $3, $4, $5, $6)
             ON CONFLICT (org_id, hour) DO UPDATE
             SET last_id = $4, sign_ins = audit_hours.sign_ins + $5, denials = audit_hours.denials + $6",
            org, hour, summary.first_id, summary.last_id, summary.sign_ins, summary.denials
        )
        .run(tx)
        .await?;
    }
    Ok(())
}

/// The hub's word that its log once reached this entry, with this hash.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Checkpoint {
    pub entry: i64,
    pub hash: Digest,
    pub at: Timestamp,
}

impl Statement for Checkpoint {
    const TYPE: &'static str = "fieldpass-audit+jwt";
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "SignedCheckpoint")]
pub struct SignedCheckpoint {
    #[serde(flatten)]
    pub statement: Checkpoint,
    /// The same, signed. This is what `fieldpass audit verify --checkpoint` reads.
    pub checkpoint: String,
}

/// `None` while nothing is sealed.
pub async fn checkpoint(conn: &mut Conn, keys: &Keys, now: Timestamp) -> DbResult<Option<SignedCheckpoint>> {
    let head = head(conn).await?;
    let statement =
        head.hash.try_into().ok().map(|hash| Checkpoint { entry: head.id, hash: Digest(hash), at: now });
    Ok(statement.map(|statement| SignedCheckpoint { checkpoint: keys.sign(&statement), statement }))
}

pub async fn store_checkpoint(sealer: &Sealer) -> DbResult<()> {
    let Some(signed) = checkpoint(&mut sealer.db.read(), &sealer.keys, sealer.keys.now()).await? else {
        return Ok(());
    };
    let mut tx = sealer.db.begin().await?;
    sql!(
        "INSERT INTO audit_checkpoints (id, signed) VALUES ($1, $2) ON CONFLICT DO NOTHING",
        signed.statement.entry,
        signed.checkpoint
    )
    .run(&mut tx)
    .await?;
    tx.commit().await
}

pub async fn fresh_checkpoint(sealer: &Sealer, auditor: &Auditor) -> OpResult<SignedCheckpoint> {
    seal(sealer).await?;
    checkpoint(&mut sealer.db.read(), &sealer.keys, auditor.now)
        .await?
        .ok_or_else(|| OpError::not_found("sealed entry"))
}
