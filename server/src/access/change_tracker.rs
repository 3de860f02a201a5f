//! Finds whose access a change affects, and acts on the difference.
//!
//! Effective access is not stored, so nothing else knows whose has changed. A change tracker computes it before and
//! after the change. Then it makes tokens stale, ends sign-ins, and records who gained and lost what in the audit log.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use fieldpass_protocol::ids::{AppId, PlantId, Role, UserId};
use fieldpass_protocol::time::Timestamp;
use serde_json::json;

use crate::access::admins;
use crate::access::effective::Sources;
use crate::access::exclusions::Exclusion;
use crate::access::grants::Grant;
use crate::access::revocations::{self, EndReason, SessionSet};
use crate::access::templates::Templates;
use crate::base::db::{Conn, DbResult, ExclusiveTx, IDS_AT_ONCE, ROWS_AT_ONCE, sql};
use crate::base::text::counted;
use crate::directory::governance::{self, Governance};
use crate::directory::people;
use crate::platform::audit::{self, Actor, Event};
use crate::platform::error::OpResult;
use crate::platform::journal::{Journal, LostRole, Revoked};
use crate::platform::messages::Message;
use crate::platform::place::Place;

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
        let mut follow_ups = FollowUps::default();
        let mut entries = Vec::new();
        let mut conflicts = 0;
        for user in self.users {
            let before = self.before.remove(&user).unwrap_or_default();
            let mut after = now_held.remove(&user).unwrap_or_default();
            for (grant, conflict) in withhold_conflicts(&rules, &before, &mut after) {
                Exclusion { made_by: None, ..Exclusion::of(&grant, actor, conflict) }
                    .insert(tx, actor)
                    .await?;
                conflicts += 1;
            }
            follow_ups.note(user, &before, &after);
            let gained = inherited_in_words(not_in(&after, &before));
            let lost = inherited_in_words(not_in(&before, &after));
            if !gained.is_empty() || !lost.is_empty() {
                entries.push(
                    actor
                        .did(Event::AccessChanged)
                        .user(user)
                        .details(json!({ "gained": gained, "lost": lost, "cause": cause })),
                );
            }
        }
        audit::record_all(tx, &entries).await?;
        if conflicts > 0 {
            let message = Message {
                title: format!("{} withheld to keep duties apart", counted(conflicts, "role")),
                body: format!(
                    "When {cause}, someone would have held roles that a separation rule keeps apart."
                ),
                link: format!("/console/audit?event={}", Event::RoleWithheld),
            };
            admins::tell(tx, actor, admins::IT, &message).await?;
        }
        follow_ups.carry_out(tx, actor.now).await
    }
}

/// The grants in `these` that give something that `others` do not.
pub fn not_in<'a>(these: &'a [Grant], others: &'a [Grant]) -> impl Iterator<Item = &'a Grant> {
    these.iter().filter(|grant| !others.iter().any(|other| other.slot() == grant.slot()))
}

/// Removes from `after` each newly inherited role that would break a separation rule. Returns those grants, each with
/// the reason.
pub fn withhold_conflicts(
    rules: &Governance,
    before: &[Grant],
    after: &mut Vec<Grant>,
) -> Vec<(Grant, String)> {
    let mut withheld = Vec::new();
    if rules.separations.is_empty() {
        return withheld;
    }
    let is_new = |grant: &Grant| {
        grant.is_inherited() && !before.iter().any(|old| old.app_and_role() == grant.app_and_role())
    };
    let mut held: Vec<_> = after.iter().filter(|grant| !is_new(grant)).map(Grant::app_and_role).collect();
    for grant in after.iter().filter(|grant| is_new(grant)) {
        match rules.conflict(&held, grant.app_and_role()) {
            Some(conflict) => withheld.push((grant.clone(), conflict)),
            None => held.push(grant.app_and_role()),
        }
    }
    after.retain(|grant| {
        !withheld.iter().any(|(conflicting, _)| grant.is_inherited() && conflicting.slot() == grant.slot())
    });
    withheld
}

fn inherited_in_words<'a>(grants: impl Iterator<Item = &'a Grant>) -> Vec<String> {
    grants.filter(|grant| grant.is_inherited()).map(Grant::in_words).collect()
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
        for sources in Sources::load(conn, users).await? {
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

/// What a change calls for, gathered so that it can be done in batches.
#[derive(Default)]
struct FollowUps {
    /// People whose roles in an app changed. Their tokens become stale.
    stale: BTreeMap<AppId, Vec<UserId>>,
    /// People with no role left in an app. Their sign-ins end.
    ended: BTreeMap<AppId, Vec<UserId>>,
    /// People with no role left in an app at a plant. See [`had_gap_since`].
    gaps: BTreeSet<(UserId, AppId, PlantId)>,
    /// People who no longer inherit a role.
    lost: BTreeMap<(AppId, Role, Place), Vec<UserId>>,
}

impl FollowUps {
    fn note(&mut self, user: UserId, before: &[Grant], after: &[Grant]) {
        for app in before.iter().chain(after).map(|grant| &grant.app_id).collect::<BTreeSet<_>>() {
            let [then, now] = [before, after].map(|all| {
                all.iter()
                    .filter(|grant| grant.app_id == *app)
                    .map(|grant| (grant.slot(), grant.source, grant.expires_at))
                    .collect::<Vec<_>>()
            });
            if then != now {
                let affected = if now.is_empty() { &mut self.ended } else { &mut self.stale };
                affected.entry(app.clone()).or_default().push(user);
            }
        }
        for grant in before.iter().filter(|grant| grant.is_inherited()) {
            if !after.iter().any(|kept| kept.is_inherited() && kept.slot() == grant.slot()) {
                self.lost
                    .entry((grant.app_id.clone(), grant.role.clone(), grant.place.clone()))
                    .or_default()
                    .push(user);
            }
        }
        for grant in before {
            let left =
                grant.place.plant.as_ref().filter(|plant| {
                    !after.iter().any(|kept| kept.app_id == grant.app_id && kept.is_at(plant))
                });
            self.gaps.extend(left.map(|plant| (user, grant.app_id.clone(), plant.clone())));
        }
    }

    async fn carry_out(self, tx: &mut ExclusiveTx, now: Timestamp) -> DbResult<Vec<Revoked>> {
        for (app, users) in &self.stale {
            for users in users.chunks(IDS_AT_ONCE) {
                revocations::make_stale(tx, app, Some(users), now).await?;
            }
        }
        for (app, users) in &self.ended {
            for users in users.chunks(IDS_AT_ONCE) {
                revocations::end_sessions(
                    tx,
                    SessionSet::UsersInApp(users, app),
                    EndReason::GrantRevoked,
                    now,
                )
                .await?;
            }
        }
        for gaps in Vec::from_iter(self.gaps).chunks(ROWS_AT_ONCE) {
            sql!("INSERT INTO access_gaps (at, user_id, app_id, plant_id) VALUES ", now)
                .list(gaps, |insert, (user, app, plant)| {
                    insert.push("($1").and(user).and(app).and(plant).push(")")
                })
                .push(" ON CONFLICT (user_id, app_id, plant_id) DO UPDATE SET at = $1")
                .run(tx)
                .await?;
        }
        let mut lines = Vec::new();
        for ((app, role, place), users) in self.lost {
            let line = |users: &[UserId]| LostRole {
                app: app.clone(),
                role: role.clone(),
                place: place.clone(),
                users: users.into(),
            };
            lines.extend(users.chunks(IDS_AT_ONCE).map(line).map(Revoked::Inherited));
        }
        Ok(lines)
    }
}

/// Whether the person has been without any role in the app at the plant since then.
pub async fn had_gap_since(
    conn: &mut Conn,
    user: UserId,
    app: &AppId,
    plant: &PlantId,
    since: Timestamp,
) -> DbResult<bool> {
    let gap = sql!(
        "SELECT at FROM access_gaps WHERE user_id = $1 AND app_id = $2 AND plant_id = $3 AND at > $4",
        user,
        *app,
        *plant,
        since
    );
    Ok(gap.optional::<(Timestamp,)>(conn).await?.is_some())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::grants::Source::{self, Admin, Group, Position};
    use crate::base::text::literal;
    use crate::directory::governance::{AppRole, Separation};

    type Held = &'static [(&'static str, Source)];

    fn grants(held: Held) -> Vec<Grant> {
        held.iter().map(|(role, source)| Grant::example("stores", role, *source)).collect()
    }

    /// Checks which roles are kept and which withheld, under a rule that separates `buyer` from `payer`.
    #[track_caller]
    fn check(before: Held, after: Held, kept: &[&str], withheld: &[&str]) {
        let roles = ["buyer", "payer"].map(|role| AppRole { app: literal("stores"), role: literal(role) });
        let separation = Separation { name: literal("Purchasing"), roles: roles.into() };
        let rules = Governance { separations: vec![separation], ..Governance::default() };
        let mut after = grants(after);
        let conflicts = withhold_conflicts(&rules, &grants(before), &mut after);
        assert_eq!(after.iter().map(|grant| grant.role.as_str()).collect::<Vec<_>>(), kept);
        assert_eq!(conflicts.iter().map(|(grant, _)| grant.role.as_str()).collect::<Vec<_>>(), withheld);
    }

    #[test]
    fn a_newly_inherited_role_that_conflicts_is_withheld() {
        check(&[("buyer", Admin)], &[("payer", Position), ("buyer", Admin)], &["buyer"], &["payer"]);
        check(&[("buyer", Group)], &[("payer", Position), ("buyer", Group)], &["buyer"], &["payer"]);
    }

    #[test]
    fn the_first_of_two_new_conflicting_roles_is_kept() {
        check(&[], &[("payer", Position), ("buyer", Group)], &["payer"], &["buyer"]);
    }

    #[test]
    fn roles_already_held_or_given_directly_are_never_withheld() {
        let both: Held = &[("buyer", Position), ("payer", Group)];
        check(both, both, &["buyer", "payer"], &[]);
        check(&[("buyer", Admin)], &[("buyer", Admin), ("payer", Admin)], &["buyer", "payer"], &[]);
    }

    #[test]
    fn a_new_role_with_no_conflict_is_kept() {
        check(&[("buyer", Admin)], &[("buyer", Admin), ("viewer", Group)], &["buyer", "viewer"], &[]);
        check(&[("buyer", Position)], &[("payer", Position)], &["payer"], &[]);
    }
}
