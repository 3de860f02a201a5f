//! Changes a group and its members, whose inherited roles then change too.

use std::collections::BTreeSet;

use fieldpass_protocol::ids::{OrgId, UserId};
use serde_json::json;

use crate::access::change_tracker::ChangeTracker;
use crate::access::templates::{self, HolderKind};
use crate::base::db::{Conn, DbResult, ExclusiveTx, IDS_AT_ONCE, ROWS_AT_ONCE, sql};
use crate::base::text::search_key;
use crate::directory::groups::Group;
use crate::directory::people;
use crate::platform::audit::Event;
use crate::platform::authority::ItAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::state::Platform;

pub async fn members(conn: &mut Conn, org: OrgId, group: &Group) -> DbResult<BTreeSet<UserId>> {
    Ok(templates::people_under(conn, org, HolderKind::Group, &group.id).await?.into_iter().collect())
}

/// Makes the group, or replaces it and its members.
pub async fn save(
    platform: &Platform,
    tx: &mut ExclusiveTx,
    it: &ItAuthority,
    group: &Group,
    after: &BTreeSet<UserId>,
) -> OpResult<()> {
    sql!(
        "INSERT INTO user_groups (id, org_id, name, name_key, external_id, created_at, modified_at) VALUES ($1, $2, $3, $4, $5, $6, $6)
         ON CONFLICT (id) DO UPDATE SET name = $3, name_key = $4, external_id = $5, modified_at = $6",
        group.id,
        it.org,
        group.name,
        search_key(&group.name),
        group.external_id,
        it.now
    )
    .run(tx)
    .await?;
    let before = members(tx, it.org, group).await?;
    let joined: Vec<UserId> = after.difference(&before).copied().collect();
    let left: Vec<UserId> = before.difference(after).copied().collect();
    let joiners = people::find_all(tx, &joined).await?;
    if joiners.iter().filter(|user| user.org_id == it.org).count() < joined.len() {
        return Err(OpError::invalid("A member is not one of the people here."));
    }
    let tracker = ChangeTracker::begin(tx, &[&joined[..], &left].concat(), it.now).await?;
    for batch in joined.chunks(ROWS_AT_ONCE) {
        let insert = sql!("INSERT INTO group_members (group_id, user_id) VALUES ", group.id);
        insert.list(batch, |insert, user| insert.push("($1").and(user).push(")")).run(tx).await?;
        sql!("UPDATE users SET in_groups = TRUE WHERE id").within(batch).run(tx).await?;
    }
    for user in joiners.iter().filter(|user| platform.providers.is_outside(&user.provider_id)) {
        people::set_inherits_until(tx, user.id, user.renewed_term(&platform.providers, it.now)).await?;
    }
    for batch in left.chunks(IDS_AT_ONCE) {
        sql!("DELETE FROM group_members WHERE group_id = $1 AND user_id", group.id)
            .within(batch)
            .run(tx)
            .await?;
        sql!("UPDATE users SET in_groups = EXISTS (SELECT 1 FROM group_members WHERE user_id = users.id) WHERE id").within(batch).run(tx).await?;
    }
    it.did(Event::GroupChanged)
        .details(json!({ "id": group.id, "name": group.name, "joined": joined.len(), "left": left.len() }))
        .record(tx)
        .await?;
    tracker.apply_and_journal(&platform.journal, tx, it, "a group changed").await
}

pub async fn delete(
    platform: &Platform,
    tx: &mut ExclusiveTx,
    it: &ItAuthority,
    group: &Group,
) -> OpResult<()> {
    save(platform, tx, it, group, &BTreeSet::new()).await?;
    templates::forget_group(tx, it.org, &group.id).await?;
    sql!("DELETE FROM user_groups WHERE id = $1", group.id).run(tx).await?;
    Ok(it
        .did(Event::GroupChanged)
        .details(json!({ "id": group.id, "name": group.name, "deleted": true }))
        .record(tx)
        .await?)
}
