//! Follows a change through to those whom it affects.
//!
//! Effective access is not stored, so nothing else knows whose has changed. A watch works it out before and after, and
//! then does what the difference calls for: tokens go stale, sign-ins end, and the audit log says who gained and lost what.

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

/// Those of `these` that give something which `others` do not.
pub fn not_in<'a>(these: &'a [Grant], others: &'a [Grant]) -> impl Iterator<Item = &'a Grant> {
    these.iter().filter(|grant| !others.iter().any(|other| other.slot() == grant.slot()))
}

/// Takes out of `after` each newly inherited role that would break a separation rule, and returns it with why.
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
        grant.is_inherited()
            && !before.iter().any(|old| (&old.app_id, &old.role) == (&grant.app_id, &grant.role))
    };
    let mut held: Vec<_> =
        after.iter().filter(|grant| !is_new(grant)).map(|grant| (&grant.app_id, &grant.role)).collect();
    for grant in after.iter().filter(|grant| is_new(grant)) {
        match rules.conflict(&held, (&grant.app_id, &grant.role)) {
            Some(conflict) => withheld.push((grant.clone(), conflict)),
            None => held.push((&grant.app_id, &grant.role)),
        }
    }
    after.retain(|grant| {
        !withheld.iter().any(|(kept_back, _)| grant.is_inherited() && kept_back.slot() == grant.slot())
    });
    withheld
}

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

impl ChangeTracker {
    /// What has run out counts until it is closed, so that closing it is a change.
    pub async fn begin(tx: &mut ExclusiveTx, users: &[UserId], now: Timestamp) -> DbResult<Self> {
        let users = Vec::from_iter(BTreeSet::from_iter(users.iter().copied()));
        Ok(Self { before: held_by(tx, &users, Timestamp::default(), now).await?, users })
    }

    /// For a change that can take inherited roles away, which a restore must not bring back.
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

    pub async fn apply(mut self, tx: &mut ExclusiveTx, actor: &Actor, cause: &str) -> DbResult<Vec<Revoked>> {
        let rules = governance::of(tx, actor.org).await?;
        let mut now_held = held_by(tx, &self.users, actor.now, actor.now).await?;
        let mut due = FollowUps::default();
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
            due.note(user, &before, &after);
            let [gained, lost] = [(&after, &before), (&before, &after)].map(|(these, others)| {
                not_in(these, others)
                    .filter(|grant| grant.is_inherited())
                    .map(Grant::in_words)
                    .collect::<Vec<_>>()
            });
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
        due.carry_out(tx, actor.now).await
    }
}

#[derive(Default)]
struct FollowUps {
    stale: BTreeMap<AppId, Vec<UserId>>,
    ended: BTreeMap<AppId, Vec<UserId>>,
    gaps: BTreeSet<(UserId, AppId, PlantId)>,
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
                if now.is_empty() { &mut self.ended } else { &mut self.stale }
                    .entry(app.clone())
                    .or_default()
                    .push(user);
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
