//! Changes a group and its members, whose inherited roles then change too.

use std::collections::BTreeSet;

use fieldpass_protocol::ids::{OrgId, UserId};
use fieldpass_protocol::problem::Code;
use serde_json::json;

use crate::access::change_tracker::ChangeTracker;
use crate::access::templates;
use crate::base::db::{Conn, DbResult, ExclusiveTx, IDS_AT_ONCE};
use crate::directory::bulk_changes::{self, BulkKind};
use crate::directory::groups::{self, Group, members};
use crate::directory::people::{self, User};
use crate::platform::audit::Event;
use crate::platform::authority::ItAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::state::Platform;
use crate::workflows::bulk::{self, BulkOperation, BulkResult, BulkWork, FEW_PEOPLE};

/// Who joins a group and who leaves it. It is worked out beforehand, so it merges with any change made meanwhile.
pub struct MemberChange<'a> {
    it: &'a ItAuthority,
    group: &'a Group,
    joined: Vec<UserId>,
    left: Vec<UserId>,
}

impl<'a> MemberChange<'a> {
    pub async fn plan(
        conn: &mut Conn,
        it: &'a ItAuthority,
        group: &'a Group,
        before: &BTreeSet<UserId>,
        after: &BTreeSet<UserId>,
    ) -> OpResult<Self> {
        let joined: Vec<UserId> = after.difference(before).copied().collect();
        for ids in joined.chunks(IDS_AT_ONCE) {
            if people::find_all(conn, ids).await?.iter().filter(|user| user.org_id == it.org).count()
                < ids.len()
            {
                return Err(OpError::invalid("A member is not one of the people here."));
            }
        }
        Ok(Self { it, group, joined, left: before.difference(after).copied().collect() })
    }

    /// `tx` has the change to the group itself. If few members change, they do so in it. Otherwise they change after
    /// it, all at once. Call it inside [`heavy::run`](crate::base::heavy::run).
    pub async fn carry_out(&self, platform: &Platform, mut tx: ExclusiveTx) -> OpResult<()> {
        if self.joined.len() + self.left.len() > FEW_PEOPLE {
            tx.commit().await?;
            return bulk::run(platform, self.it, self).await;
        }
        self.apply(platform, &mut tx).await?;
        Ok(tx.commit().await?)
    }

    async fn apply(&self, platform: &Platform, tx: &mut ExclusiveTx) -> OpResult<()> {
        let Self { it, group, joined, left } = self;
        let tracker = ChangeTracker::begin(tx, &[&joined[..], left].concat(), it.now).await?;
        members::add(tx, &group.id, joined, None).await?;
        for user in people::find_all(tx, joined).await? {
            if platform.providers.is_outside(&user.provider_id) {
                people::set_inherits_until(tx, user.id, user.renewed_term(&platform.providers, it.now))
                    .await?;
            }
        }
        members::remove(tx, &group.id, left).await?;
        self.record(tx).await?;
        tracker.apply_and_journal(&platform.journal, tx, it, BulkKind::Group.cause()).await
    }

    async fn record(&self, tx: &mut ExclusiveTx) -> DbResult<()> {
        let Self { it, group, joined, left } = self;
        let details =
            json!({ "id": group.id, "name": group.name, "joined": joined.len(), "left": left.len() });
        it.did(Event::GroupChanged).details(details).record(tx).await
    }
}

impl BulkOperation for MemberChange<'_> {
    type Output = ();
    const KIND: BulkKind = BulkKind::Group;

    async fn attempt(&self, work: &BulkWork<'_>) -> BulkResult<()> {
        let providers = &work.platform.providers;
        work.must_have_room_for(self.joined.len())?;
        let mut steps = work.steps(&self.joined);
        while let Some((mut tx, ids)) = steps.next().await? {
            let confirm = |user: User| match providers.is_outside(&user.provider_id) {
                true => User { inherits_until: user.renewed_term(providers, self.it.now), ..user },
                false => user,
            };
            let joiners: Vec<User> = people::find_all(&mut tx, ids).await?.into_iter().map(confirm).collect();
            people::staging::place(&mut tx, &work.change, &joiners).await?;
            members::add(&mut tx, &self.group.id, ids, Some(work.change.id)).await?;
            steps.commit(tx).await?;
        }
        let mut steps = work.steps(&self.left);
        while let Some((mut tx, ids)) = steps.next().await? {
            people::staging::mark(&mut tx, &work.change, ids).await?;
            members::stage_removal(&mut tx, &work.change, &self.group.id, ids).await?;
            steps.commit(tx).await?;
        }
        let mut tx = work.begin_switch().await?;
        self.record(&mut tx).await?;
        Ok(tx.commit().await?)
    }
}

async fn everyone_leaves<'a>(
    conn: &mut Conn,
    it: &'a ItAuthority,
    group: &'a Group,
) -> OpResult<MemberChange<'a>> {
    let before = members::of(conn, &group.id).await?;
    MemberChange::plan(conn, it, group, &before, &BTreeSet::new()).await
}

/// Call it inside [`heavy::run`](crate::base::heavy::run).
pub async fn delete(platform: &Platform, it: &ItAuthority, group: &Group) -> OpResult<()> {
    let emptying = everyone_leaves(&mut platform.db.read(), it, group).await?;
    if emptying.left.len() > FEW_PEOPLE {
        bulk::run(platform, it, &emptying).await?;
    }
    let mut tx = platform.db.begin_exclusive_in(it.org).await?;
    must_not_be_changing(&mut tx, it.org).await?;
    everyone_leaves(&mut tx, it, group).await?.apply(platform, &mut tx).await?;
    templates::forget_group(&mut tx, it.org, &group.id).await?;
    groups::delete(&mut tx, &group.id).await?;
    let details = json!({ "id": group.id, "name": group.name, "deleted": true });
    it.did(Event::GroupChanged).details(details).record(&mut tx).await?;
    Ok(tx.commit().await?)
}

/// Settling a group's former members needs its templates, and staging new ones needs its row.
async fn must_not_be_changing(tx: &mut ExclusiveTx, org: OrgId) -> OpResult<()> {
    match bulk_changes::of_org(tx, org).await? {
        Some(change) if change.kind == BulkKind::Group => {
            Err(OpError::new(Code::Unavailable, "A large change to a group is under way. Try again shortly."))
        }
        _ => Ok(()),
    }
}
