//! Walks the audit log against its chain and its checkpoints, and names the first thing that is wrong.

use std::collections::BTreeMap;

use fieldpass_protocol::time::{HOUR, Timestamp};
use serde_json::Value;
use thiserror::Error;

use super::Event;
use super::chain::{self, Checkpoint, RawEntry, Seal};
use crate::base::db::{Conn, DbError, sql};
use crate::platform::keys::Keys;

#[derive(Debug, Error)]
pub enum ChainError {
    #[error("entry {0} has been changed")]
    Changed(i64),
    #[error("entry {0} is missing")]
    Missing(i64),
    #[error("what followed entry {after} is missing, up to and including entry {up_to}")]
    Gone { after: i64, up_to: i64 },
    #[error("entry {0} has no seal: it was slipped in, or its seal was removed")]
    Unsealed(i64),
    #[error(
        "the log is cut off: it is sealed up to entry {ends}, and a checkpoint shows that it reached entry {reached}"
    )]
    CutOff { ends: i64, reached: i64 },
    #[error(
        "entry {0} is not the one that a checkpoint signed: the log was cut back, or restored, and has grown since"
    )]
    Rewritten(i64),
    #[error("the checkpoint at entry {0} is not one that this hub signed")]
    Forged(i64),
    #[error(
        "entry {entry} records that the hub found its log cut back to entry {ends}, so what lies between cannot be trusted. \
             If a backup was restored then, add --restored {entry}"
    )]
    Resealed { entry: i64, ends: i64 },
    #[error("entry {0} is hidden from searches by date: the table audit_hours has been changed")]
    Hidden(i64),
    #[error("the database cannot be read: {0}")]
    Database(#[from] DbError),
}

#[derive(Default)]
pub struct Verified {
    pub sealed: u64,
    pub last: i64,
    pub checkpoints: u64,
    /// The newest entries, which the hub has yet to seal.
    pub unsealed: u64,
}

/// `conn` must be a snapshot. `kept` is a checkpoint that was kept outside the hub. `restored` has the ids of
/// `audit.chain_broken` entries that are known to come from a restore.
pub async fn verify(
    conn: &mut Conn,
    keys: &Keys,
    kept: Option<Checkpoint>,
    restored: &[i64],
) -> Result<Verified, ChainError> {
    let last_sealed = chain::head(conn).await?.id;
    let hours = sql!("SELECT org_id, hour, first_id, last_id FROM audit_hours")
        .all::<(String, Timestamp, i64, i64)>(conn)
        .await?;
    let hours: BTreeMap<_, _> =
        hours.iter().map(|(org, hour, first, last)| ((org, *hour), *first..=*last)).collect();
    let mut verified = Verified::default();
    let mut last = Seal::default();
    let mut read_to = i64::MIN;
    loop {
        let entries = chain::entries_after(conn, read_to).await?;
        let up_to = entries.last().map_or(i64::MAX, |entry| entry.id);
        let seals = sql!(
            "SELECT * FROM audit_seals WHERE id > $1 AND id <= $2 ORDER BY id LIMIT $3",
            read_to,
            up_to,
            entries.len() as u64 + 1
        );
        let mut seals = seals.all::<Seal>(conn).await?.into_iter().peekable();
        let signed =
            sql!("SELECT id, signed FROM audit_checkpoints WHERE id > $1 AND id <= $2", read_to, up_to);
        let mut signed: BTreeMap<i64, String> = signed.all(conn).await?.into_iter().collect();
        for entry in &entries {
            let Some(seal) = seals.next_if(|seal| seal.id <= entry.id) else {
                if entry.id <= last_sealed {
                    return Err(ChainError::Unsealed(entry.id));
                }
                verified.unsealed += 1;
                continue;
            };
            check_follows(&last, &seal)?;
            if seal.id < entry.id {
                return Err(ChainError::Missing(seal.id));
            }
            last = last.next(&keys.master, entry);
            if last.hash != seal.hash {
                return Err(ChainError::Changed(entry.id));
            }
            refuse_unexplained_break(entry, restored)?;
            let hour = Timestamp::from_millis(entry.at).rounded_down(HOUR);
            if hours.get(&(&entry.org_id, hour)).is_none_or(|ids| !ids.contains(&entry.id)) {
                return Err(ChainError::Hidden(entry.id));
            }
            verified.sealed += 1;
            let stored = signed.remove(&entry.id).map(|signed| keys.verify::<Checkpoint>(&signed));
            let stored =
                stored.transpose().or(Err(ChainError::Forged(entry.id)))?.map(|verified| verified.statement);
            let kept_here = kept.iter().filter(|kept| kept.entry == entry.id);
            for checkpoint in stored.iter().chain(kept_here) {
                if checkpoint.hash.0 != *last.hash {
                    return Err(ChainError::Rewritten(entry.id));
                }
                verified.checkpoints += 1;
            }
        }
        if let Some(seal) = seals.next() {
            return check_follows(&last, &seal).and(Err(ChainError::Missing(seal.id)));
        }
        let was_skipped = |kept: &&Checkpoint| {
            kept.entry > read_to
                && kept.entry <= up_to
                && (kept.entry > last.id || entries.iter().all(|entry| entry.id != kept.entry))
        };
        if let Some(reached) =
            signed.into_keys().chain(kept.iter().filter(was_skipped).map(|kept| kept.entry)).min()
        {
            return Err(if reached > last_sealed {
                ChainError::CutOff { ends: last_sealed, reached }
            } else {
                ChainError::Rewritten(reached)
            });
        }
        if entries.is_empty() {
            return Ok(Verified { last: last.id, ..verified });
        }
        read_to = up_to;
    }
}

/// If entries were deleted together with their seals, the next seal still names the last of them.
fn check_follows(last: &Seal, seal: &Seal) -> Result<(), ChainError> {
    match seal.previous.checked_sub(last.id) {
        Some(0) => Ok(()),
        Some(1) => Err(ChainError::Missing(seal.previous)),
        _ => Err(ChainError::Gone { after: last.id, up_to: seal.previous }),
    }
}

/// Fails on an entry that records a break in the chain, unless a known restore caused it.
fn refuse_unexplained_break(entry: &RawEntry, restored: &[i64]) -> Result<(), ChainError> {
    if entry.event != Event::ChainBroken.as_str() || restored.contains(&entry.id) {
        return Ok(());
    }
    let details: Value = serde_json::from_str(&entry.details).unwrap_or_default();
    let ends = details.get("found_sealed_to").and_then(Value::as_i64).unwrap_or(0);
    Err(ChainError::Resealed { entry: entry.id, ends })
}
