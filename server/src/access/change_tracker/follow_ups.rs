//! Acts on changes to people's access: makes tokens stale, ends sign-ins, and records who gained and lost what.

use std::collections::{BTreeMap, BTreeSet};

use fieldpass_protocol::ids::{AppId, Role, UserId};
use fieldpass_protocol::time::Timestamp;
use serde_json::json;

use super::gaps::{self, Gaps};
use crate::access::admins;
use crate::access::effective::difference::{AccessChange, not_in};
use crate::access::grants::Grant;
use crate::access::revocations::{self, EndReason, SessionSet};
use crate::base::db::{DbResult, ExclusiveTx, IDS_AT_ONCE};
use crate::base::text::counted;
use crate::platform::audit::{self, Actor, Event};
use crate::platform::journal::{LostRole, Revoked};
use crate::platform::messages::Message;
use crate::platform::place::Place;

/// Returns the journal lines for the inherited roles that were lost.
pub async fn carry_out(
    tx: &mut ExclusiveTx,
    actor: &Actor,
    changes: Vec<AccessChange>,
    cause: &str,
) -> DbResult<Vec<Revoked>> {
    let mut follow_ups = FollowUps::default();
    let mut entries = Vec::new();
    let mut conflicts = 0;
    for AccessChange { user, before, after, withheld } in changes {
        for exclusion in withheld {
            exclusion.insert(tx, actor).await?;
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
            body: format!("When {cause}, someone would have held roles that a separation rule keeps apart."),
            link: format!("/console/audit?event={}", Event::RoleWithheld),
        };
        admins::tell(tx, actor, admins::IT, &message).await?;
    }
    follow_ups.carry_out(tx, actor.now).await
}

fn inherited_in_words<'a>(grants: impl Iterator<Item = &'a Grant>) -> Vec<String> {
    grants.filter(|grant| grant.is_inherited()).map(Grant::in_words).collect()
}

/// What a change calls for, gathered so that it can be done in batches.
#[derive(Default)]
struct FollowUps {
    /// People whose roles in an app changed. Their tokens become stale.
    stale: BTreeMap<AppId, Vec<UserId>>,
    /// People with no role left in an app. Their sign-ins end.
    ended: BTreeMap<AppId, Vec<UserId>>,
    gaps: Gaps,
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
            if let Some(plant) = left {
                self.gaps.entry((grant.app_id.clone(), plant.clone())).or_default().push(user);
            }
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
        gaps::record(tx, self.gaps, now).await?;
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
