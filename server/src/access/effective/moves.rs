//! What a bulk change to the org chart, a group or a template changes for the people who have yet to be settled in it.
//!
//! It takes effect for everyone at once, but the exclusions that keep their duties apart are stored only as each is
//! settled. Until then they are computed here, so that nobody ever holds two roles that conflict.

use std::collections::{BTreeSet, HashMap};

use fieldpass_protocol::ids::UserId;
use fieldpass_protocol::time::Timestamp;

use super::Sources;
use super::difference::AccessChange;
use crate::access::exclusions::Exclusion;
use crate::access::templates::Templates;
use crate::base::db::{Conn, DbError, DbResult};
use crate::directory::bulk_changes::{BulkChange, BulkKind};
use crate::directory::people::{self, User};
use crate::directory::{governance, groups, org_chart};

/// For people who are marked with `change`, as they are now. It compares their access with what they would have if
/// that one change were undone.
pub async fn of_people(
    conn: &mut Conn,
    change: &BulkChange,
    moved: Vec<User>,
    now: Timestamp,
) -> DbResult<Vec<AccessChange>> {
    let ids: Vec<UserId> = moved.iter().map(|user| user.id).collect();
    let earlier = people::staging::as_they_were(conn, &ids).await?;
    let position_ids: BTreeSet<String> = earlier.iter().filter_map(|user| user.position_id.clone()).collect();
    let old_positions = org_chart::staging::as_they_were(conn, change, &Vec::from_iter(position_ids)).await?;
    let mut earlier: HashMap<UserId, User> = earlier.into_iter().map(|user| (user.id, user)).collect();
    let templates = Templates::all(conn, change.org_id).await?;
    let old_templates = match &change.details {
        Some(replaced) => templates
            .clone()
            .before(serde_json::from_str(replaced).map_err(|_| DbError::Unreadable("details".into()))?),
        None => templates.clone(),
    };
    let mut old_groups = HashMap::<UserId, Vec<String>>::new();
    let grouped: Vec<UserId> = moved.iter().filter(|user| user.in_groups).map(|user| user.id).collect();
    for (user, group) in groups::members::as_they_were(conn, &grouped).await? {
        old_groups.entry(user).or_default().push(group);
    }
    let rules = governance::of(conn, change.org_id).await?;
    let actor = change.actor(now);

    let compare = |mut sources: Sources| {
        let after = sources.resolve(&templates, now).held;
        sources.user = earlier.remove(&sources.user.id)?;
        sources.position = sources.user.position_id.as_ref().and_then(|id| old_positions.get(id)).cloned();
        sources.groups = old_groups.remove(&sources.user.id).unwrap_or_default();
        let before = sources.resolve(&old_templates, now).held;
        Some(AccessChange::new(&rules, &actor, sources.user.id, before, after))
    };
    Ok(Sources::load_stored(conn, moved).await?.into_iter().filter_map(compare).collect())
}

/// The exclusions that settling these people of one organisation will store.
pub async fn pending_exclusions(
    conn: &mut Conn,
    people: &[User],
    now: Timestamp,
) -> DbResult<Vec<Exclusion>> {
    let change = people::staging::unsettled_in(conn, people).await?;
    let Some(change) = change.filter(|change| change.kind != BulkKind::Grants) else { return Ok(Vec::new()) };
    if governance::of(conn, change.org_id).await?.separations.is_empty() {
        return Ok(Vec::new());
    }
    let moved = people.iter().filter(|user| user.changed_in == Some(change.id)).cloned().collect();
    let changes = Box::pin(of_people(conn, &change, moved, now)).await?;
    Ok(changes.into_iter().flat_map(|change| change.withheld).collect())
}
