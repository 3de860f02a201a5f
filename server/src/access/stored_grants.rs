//! Writes checked grants: at once, or in the steps of a bulk change.

use std::collections::BTreeMap;

use fieldpass_protocol::ids::{AppId, UserId};
use serde::Serialize;
use serde_json::json;

use crate::access::grants::{Grant, NewGrant};
use crate::access::revocations;
use crate::base::db::{DbResult, ExclusiveTx, FromRow, IDS_AT_ONCE, ROWS_AT_ONCE, Row, Sql, sql};
use crate::directory::bulk_changes::BulkChange;
use crate::platform::audit::{self, Actor, Event};
use crate::platform::ids::GrantId;

/// A checked grant, beside the one that it replaces.
#[derive(Serialize)]
pub struct PlannedGrant {
    pub before: Option<Grant>,
    pub after: Grant,
}

impl PlannedGrant {
    /// `held` is the person's live grants.
    pub fn plan(user_id: UserId, held: &[Grant], new: NewGrant, actor: &Actor) -> Self {
        let before = new.repeats(held).cloned();
        let now = actor.now;
        let there = held.iter().filter(|held| held.app_id == new.app && held.place.plant == new.place.plant);
        let unbroken_since = there.map(|held| held.unbroken_since).min().unwrap_or(now);
        let NewGrant { app: app_id, role, place, for_app, expires_at, reason, source, request: request_id } =
            new;
        let after = match before.clone() {
            Some(same) => Grant {
                expires_at,
                reason: reason.or(same.reason),
                request_id: request_id.or(same.request_id),
                ..same
            },
            None => Grant {
                id: GrantId::generate(now),
                user_id,
                app_id,
                role,
                place,
                for_app,
                source,
                through: None,
                reason,
                granted_by: actor.user,
                request_id,
                granted_at: now,
                unbroken_since,
                expires_at,
            },
        };
        Self { before, after }
    }

    pub fn is_change(&self) -> bool {
        self.before.as_ref().is_none_or(|before| before.expires_at != self.after.expires_at)
    }
}

/// Appends the values for the columns from `id` to `expires_at`.
fn with_values(insert: Sql, grant: &Grant) -> Sql {
    (insert.value(&grant.id).and(&grant.user_id))
        .and(&grant.app_id)
        .and(&grant.role)
        .and(&grant.place.plant)
        .and(&grant.place.project)
        .and(&grant.place.country)
        .and(&grant.for_app)
        .and(&grant.source)
        .and(&grant.reason)
        .and(&grant.granted_by)
        .and(&grant.request_id)
        .and(&grant.granted_at)
        .and(&grant.unbroken_since)
        .and(&grant.expires_at)
}

pub async fn give(tx: &mut ExclusiveTx, actor: &Actor, planned: PlannedGrant) -> DbResult<()> {
    let insert = sql!(
        "INSERT INTO grants (id, user_id, app_id, role, plant_id, project, country, for_app, source, reason, granted_by,
           request_id, granted_at, unbroken_since, expires_at) VALUES ("
    );
    let upsert = with_values(insert, &planned.after).push(
        ") ON CONFLICT (id) DO UPDATE
           SET expires_at = excluded.expires_at, reason = excluded.reason, request_id = excluded.request_id",
    );
    upsert.run(tx).await?;
    follow_up(tx, actor, &[planned]).await
}

async fn follow_up(tx: &mut ExclusiveTx, actor: &Actor, given: &[PlannedGrant]) -> DbResult<()> {
    let mut by_app = BTreeMap::<&AppId, Vec<UserId>>::new();
    let mut entries = Vec::new();
    for planned in given {
        let Grant { user_id, app_id, .. } = &planned.after;
        by_app.entry(app_id).or_default().push(*user_id);
        entries.push(actor.did(Event::GrantCreated).user(*user_id).app(app_id).details(json!(planned)));
    }
    for (app, users) in by_app {
        for users in users.chunks(IDS_AT_ONCE) {
            revocations::make_stale(tx, app, Some(users), actor.now).await?;
        }
    }
    audit::record_all(tx, &entries).await
}

/// A grant that is held already gets only its new end and request. The caller marks the people with `change`.
pub async fn stage(tx: &mut ExclusiveTx, change: &BulkChange, all: &[PlannedGrant]) -> DbResult<()> {
    for batch in all.chunks(ROWS_AT_ONCE) {
        let insert = sql!(
            "INSERT INTO grants (added_in, id, user_id, app_id, role, plant_id, project, country, for_app, source, reason,
               granted_by, request_id, granted_at, unbroken_since, expires_at) VALUES ",
            change.id
        );
        let insert =
            insert.list(batch, |insert, planned| with_values(insert.push("($1, "), &planned.after).push(")"));
        let upsert = " ON CONFLICT (id) DO UPDATE
            SET changed_in = $1, next_expires_at = excluded.expires_at, next_request_id = excluded.request_id";
        insert.push(upsert).run(tx).await?;
    }
    Ok(())
}

/// For people who were off-boarded while the change was being staged. Their new grants end with their others.
pub async fn revoke_staged(tx: &mut ExclusiveTx, change: &BulkChange, people: &[UserId]) -> DbResult<()> {
    for people in people.chunks(IDS_AT_ONCE) {
        let update = sql!(
            "UPDATE grants SET revoked_at = (SELECT switched_at FROM current_users WHERE id = user_id AND NOT active)
             WHERE added_in = $1 AND user_id",
            change.id
        );
        update.within(people).run(tx).await?;
    }
    Ok(())
}

impl FromRow for PlannedGrant {
    /// From a row that a bulk change has staged.
    fn from_row(row: &mut Row) -> DbResult<Self> {
        let stored = Grant::from_row(row)?;
        Ok(match row.take::<Option<String>>("added_in")? {
            Some(_) => Self { before: None, after: stored },
            None => {
                let after = Grant {
                    expires_at: row.take("next_expires_at")?,
                    request_id: row.take("next_request_id")?,
                    ..stored.clone()
                };
                Self { before: Some(stored), after }
            }
        })
    }
}

/// Makes what was staged for these people their own, and follows it up.
pub async fn settle(
    tx: &mut ExclusiveTx,
    change: &BulkChange,
    actor: &Actor,
    people: &[UserId],
) -> DbResult<()> {
    for people in people.chunks(IDS_AT_ONCE) {
        let staged =
            sql!("SELECT * FROM grants WHERE (added_in = $1 OR changed_in = $1) AND user_id", change.id);
        let given: Vec<PlannedGrant> = staged.within(people).push(" ORDER BY id").all(tx).await?;
        let added = sql!("UPDATE grants SET added_in = NULL WHERE added_in = $1 AND user_id", change.id);
        added.within(people).run(tx).await?;
        let changed = sql!(
            "UPDATE grants SET expires_at = next_expires_at, request_id = next_request_id,
               changed_in = NULL, next_expires_at = NULL, next_request_id = NULL
             WHERE changed_in = $1 AND user_id",
            change.id
        );
        changed.within(people).run(tx).await?;
        follow_up(tx, actor, &given).await?;
    }
    Ok(())
}

/// Undoes what the change staged for these people.
pub async fn discard(tx: &mut ExclusiveTx, change: &BulkChange, people: &[UserId]) -> DbResult<()> {
    for people in people.chunks(IDS_AT_ONCE) {
        sql!("DELETE FROM grants WHERE added_in = $1 AND user_id", change.id).within(people).run(tx).await?;
        let changed = sql!(
            "UPDATE grants SET changed_in = NULL, next_expires_at = NULL, next_request_id = NULL
             WHERE changed_in = $1 AND user_id",
            change.id
        );
        changed.within(people).run(tx).await?;
    }
    Ok(())
}
