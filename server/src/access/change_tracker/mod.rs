//! Finds whose access a change affects, and acts on the difference.
//!
//! Effective access is not stored, so nothing else knows whose has changed. A change tracker computes it before and
//! after the change. Then it makes tokens stale, ends sign-ins, and records who gained and lost what in the audit log.

mod follow_ups;
pub mod gaps;
pub mod settling;

use std::collections::{BTreeSet, HashMap};

use fieldpass_protocol::ids::UserId;
use fieldpass_protocol::time::Timestamp;

use crate::access::effective::Sources;
use crate::access::effective::difference::AccessChange;
use crate::access::grants::Grant;
use crate::access::templates::Templates;
use crate::base::db::{Conn, DbResult, ExclusiveTx, IDS_AT_ONCE};
use crate::directory::{governance, people};
use crate::platform::audit::Actor;
use crate::platform::error::OpResult;
use crate::platform::journal::{Journal, Revoked};

#[must_use = "a tracker does nothing until it is applied"]
pub struct ChangeTracker {
    users: Vec<UserId>,
    before: HashMap<UserId, Vec<Grant>>,
}

impl ChangeTracker {
    /// Notes the users' access before the change. Expired grants and exclusions count until they are closed, so
    /// closing one is seen as a change.
    pub async fn begin(tx: &mut ExclusiveTx, users: &[UserId], now: Timestamp) -> DbResult<Self> {
        let users = Vec::from_iter(BTreeSet::from_iter(users.iter().copied()));
        for ids in users.chunks(8 * IDS_AT_ONCE) {
            let people = people::find_all(tx, ids).await?;
            settling::settle_first(tx, &people, now).await?;
        }
        Ok(Self { before: held_by(tx, &users, Timestamp::default(), now).await?, users })
    }

    /// Like [`Self::apply`], for a change that can take inherited roles away. The journal stops a restore from
    /// bringing them back.
    pub async fn apply_and_journal(
        self,
        journal: &Journal,
        tx: &mut ExclusiveTx,
        actor: &Actor,
        cause: &str,
    ) -> OpResult<()> {
        let lost = self.apply(tx, actor, cause).await?;
        if lost.is_empty() { Ok(()) } else { journal.record(tx, &lost, actor.now).await }
    }

    /// Acts on what has changed since [`Self::begin`]. Returns the journal lines for the inherited roles that were
    /// lost.
    pub async fn apply(mut self, tx: &mut ExclusiveTx, actor: &Actor, cause: &str) -> DbResult<Vec<Revoked>> {
        let rules = governance::of(tx, actor.org).await?;
        let mut now_held = held_by(tx, &self.users, actor.now, actor.now).await?;
        let compare = |user| {
            let before = self.before.remove(&user).unwrap_or_default();
            AccessChange::new(&rules, actor, user, before, now_held.remove(&user).unwrap_or_default())
        };
        follow_ups::carry_out(tx, actor, self.users.into_iter().map(compare).collect(), cause).await
    }
}

/// Each person's effective grants, counting the grants and exclusions that end after `since`.
async fn held_by(
    conn: &mut Conn,
    ids: &[UserId],
    since: Timestamp,
    now: Timestamp,
) -> DbResult<HashMap<UserId, Vec<Grant>>> {
    let mut held = HashMap::new();
    let mut templates = None;
    for ids in ids.chunks(8 * IDS_AT_ONCE) {
        let users = people::find_all(conn, ids).await?;
        for sources in Sources::load(conn, users, now).await? {
            if templates.is_none() && sources.user.inherits(now) {
                templates = Some(Templates::all(conn, sources.user.org_id).await?);
            }
            let none = Templates::from_iter([]);
            held.insert(
                sources.user.id,
                sources.resolve_keeping(templates.as_ref().unwrap_or(&none), since, now).held,
            );
        }
    }
    Ok(held)
}
