//! The signing keys as one node last read them, and which of them signs or is published at a given time.

use std::sync::Arc;
use std::time::Duration;

use fieldpass_protocol::keys::KeyPair;
use fieldpass_protocol::time::{DAY, Timestamp};
use fieldpass_protocol::trust::Signer;

use super::master::MasterKey;
use super::signing::{Algorithm, Private, SigningKey};
use crate::base::db::{Conn, DbError, DbResult, Tx, sql};

/// Changes with the keys, so that a node can cheaply see that it is out of step.
const COUNTER: &str = "signing keys";
/// How long a key stays published after its last signature. No token lasts more than a day.
const PUBLISHED_AFTER_USE: Duration = DAY.saturating_mul(7);

pub struct KeySet {
    pub version: i64,
    /// Oldest first. Those that are spent or withdrawn have no private part.
    keys: Vec<Arc<SigningKey>>,
    /// So that there is something to sign with, whatever the clock says.
    first_signer: Arc<Signer>,
}

pub async fn version(conn: &mut Conn) -> DbResult<i64> {
    let row = sql!("SELECT value FROM counters WHERE name = $1", COUNTER.to_owned()).optional(conn).await?;
    Ok(row.map_or(0, |(version,)| version))
}

/// Raises the keys' version to at least the current time. So a restored database never reuses a version for
/// different keys.
pub async fn note_change(tx: &mut Tx, now: Timestamp) -> DbResult<()> {
    let step = (now.millis() - version(tx).await?).max(1);
    tx.take_positions(COUNTER, step).await.map(drop)
}

fn signer(key: &SigningKey) -> Option<Arc<Signer>> {
    match &key.private {
        Some(Private::Ec(signer)) => Some(signer.clone()),
        _ => None,
    }
}

impl KeySet {
    pub async fn read(conn: &mut Conn, master: &MasterKey, root: &KeyPair) -> DbResult<Self> {
        // Read first, so that a change in between only causes another read.
        let version = version(conn).await?;
        let stored = sql!("SELECT * FROM signing_keys ORDER BY active_from, kid");
        let keys =
            stored.all(conn).await?.into_iter().map(|key| SigningKey::open(key, master, root).map(Arc::new));
        let keys: Vec<_> = keys.collect::<DbResult<_>>()?;
        let first_signer = keys
            .iter()
            .find_map(|key| signer(key))
            .ok_or_else(|| DbError::Unreadable("sealed_key".into()))?;
        Ok(Self { version, keys, first_signer })
    }

    pub fn all(&self) -> impl DoubleEndedIterator<Item = &Arc<SigningKey>> {
        self.keys.iter()
    }

    pub fn usable(&self, algorithm: Algorithm) -> impl DoubleEndedIterator<Item = &Arc<SigningKey>> {
        self.all().filter(move |key| key.public.algorithm() == algorithm && key.private.is_some())
    }

    pub fn active(&self, algorithm: Algorithm, now: Timestamp) -> Option<&Arc<SigningKey>> {
        self.usable(algorithm).rfind(|key| key.active_from <= now).or_else(|| self.usable(algorithm).next())
    }

    pub fn for_agents(&self, now: Timestamp) -> Arc<Signer> {
        self.active(Algorithm::Es256, now)
            .and_then(|key| signer(key))
            .unwrap_or_else(|| self.first_signer.clone())
    }

    pub fn is_spent(&self, key: &SigningKey, now: Timestamp) -> bool {
        self.usable(key.public.algorithm()).any(|later| {
            later.active_from > key.active_from && later.active_from + PUBLISHED_AFTER_USE <= now
        })
    }

    pub fn published(&self, now: Timestamp) -> impl Iterator<Item = &Arc<SigningKey>> {
        self.all().filter(move |key| key.private.is_some() && !self.is_spent(key, now))
    }
}
