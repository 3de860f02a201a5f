//! Grants: a person's role in an app, perhaps at one plant, perhaps until a date.

use fieldpass_protocol::ids::{AppId, OrgId, PlantId, Role, UserId};
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::uuid_id;
use serde::Serialize;
use serde_json::json;

use super::authority::{HubRole, It};
use crate::audit::{Actor, Event};
use crate::db::{Conn, DbResult, Sql, Tx, record, sql, text_column};
use crate::hub::Hub;
use crate::oauth::sessions::{self, EndReason, Which};
use crate::people::User;
use crate::web::problem::{Outcome, Problem};
use crate::{apps, journal, plants};

uuid_id!(GrantId, "a grant id");
text_column!(GrantId);

record! {
    #[derive(Clone, Serialize)]
    pub struct Grant {
        pub id: GrantId,
        #[serde(skip)]
        pub user_id: UserId,
        #[serde(rename = "app")]
        pub app_id: AppId,
        pub role: Role,
        #[serde(rename = "plant")]
        pub plant_id: Option<PlantId>,
        pub granted_at: Timestamp,
        /// Since when the person has had some role in this app at this plant, without a break.
        #[serde(skip)]
        pub unbroken_since: Timestamp,
        pub expires_at: Option<Timestamp>,
    }
}

impl Grant {
    pub fn is_at(&self, plant: &PlantId) -> bool {
        self.plant_id.as_ref() == Some(plant)
    }

    pub fn is_ownership(&self) -> bool {
        self.app_id == apps::console_id() && HubRole::Owner.is(&self.role)
    }
}

pub struct NewGrant {
    pub app: AppId,
    pub role: Role,
    pub plant: Option<PlantId>,
    pub expires_at: Option<Timestamp>,
}

/// Oldest first, in one app or in all.
pub async fn live(
    conn: &mut Conn,
    user: UserId,
    app: Option<&AppId>,
    now: Timestamp,
) -> DbResult<Vec<Grant>> {
    sql!(
        "SELECT * FROM grants WHERE user_id = $1 AND revoked_at IS NULL AND (expires_at IS NULL OR expires_at > $2)",
        user,
        now
    )
    .filter(" AND app_id = ", &app.cloned())
    .push(" ORDER BY app_id, granted_at, id")
    .all(conn)
    .await
}

/// Safe to repeat: the same role at the same plant only gets the new end. `tx` must be exclusive.
pub async fn grant(tx: &mut Tx, it: &It, user: &User, new: NewGrant) -> Outcome<Grant> {
    check(tx, it, user, &new).await?;
    close_lapsed(tx, Some(user.id), it.now).await?;
    let mut at_plant = live(tx, user.id, Some(&new.app), it.now).await?;
    at_plant.retain(|held| held.plant_id == new.plant);
    let same = at_plant.iter().find(|held| held.role == new.role);
    if let Some(unchanged) = same.filter(|held| held.expires_at == new.expires_at) {
        return Ok(unchanged.clone());
    }
    let grant: Grant = sql!(
        "INSERT INTO grants (id, user_id, app_id, role, plant_id, granted_at, unbroken_since, expires_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8) ON CONFLICT (id) DO UPDATE SET expires_at = $8 RETURNING *",
        same.map_or_else(|| GrantId::generate(it.now), |held| held.id),
        user.id,
        new.app,
        new.role,
        new.plant,
        it.now,
        at_plant.iter().map(|held| held.unbroken_since).min().unwrap_or(it.now),
        new.expires_at
    )
    .one(tx)
    .await?;
    sessions::make_stale(tx, &grant.app_id, Some(user.id), it.now).await?;
    let details = json!({ "before": same, "after": grant });
    it.did(Event::GrantCreated).user(user.id).app(&grant.app_id).details(details).record(tx).await?;
    Ok(grant)
}

async fn check(tx: &mut Tx, it: &It, user: &User, new: &NewGrant) -> Outcome<()> {
    let app = apps::require(tx, it.org, &new.app).await?;
    if !user.active {
        return Err(Problem::conflict(format!("{} is disabled.", user.email)));
    }
    if !app.roles.contains_key(&new.role) {
        let roles: Vec<&str> = app.roles.keys().map(Role::as_str).collect();
        return Err(Problem::invalid(format!(
            "{} has no role {}. It has: {}.",
            app.id,
            new.role,
            roles.join(", ")
        )));
    }
    if new.expires_at.is_some_and(|end| end <= it.now) {
        return Err(Problem::invalid("expires_at is in the past."));
    }
    let is_for_a_plant = app.on_devices() || (app.is_console() && HubRole::PlantHead.is(&new.role));
    match &new.plant {
        None if is_for_a_plant => {
            return Err(Problem::invalid(format!("The role {} needs a plant.", new.role)));
        }
        Some(_) if app.is_console() && !is_for_a_plant => {
            return Err(Problem::invalid(format!(
                "The role {} covers every plant, so it takes none.",
                new.role
            )));
        }
        Some(plant) => plants::require(tx, it.org, plant).await?,
        None => {}
    }
    if app.is_console() && HubRole::Owner.is(&new.role) {
        it.must_be_owner("make an Owner")?;
        if new.expires_at.is_some() {
            return Err(Problem::invalid("An Owner's role cannot expire."));
        }
    }
    Ok(())
}

/// Only an Owner takes an Owner's access away, and never the last one's.
pub async fn guard_owners(tx: &mut Tx, it: &It, losing: &[Grant]) -> Outcome<()> {
    let Some(ownership) = losing.iter().find(|grant| grant.is_ownership()) else { return Ok(()) };
    it.must_be_owner("remove an Owner")?;
    let (others,): (i64,) = sql!(
        "SELECT COUNT(*) FROM grants JOIN users ON users.id = user_id
         WHERE app_id = $1 AND role = $2 AND revoked_at IS NULL AND org_id = $3 AND active AND user_id <> $4",
        ownership.app_id,
        ownership.role,
        it.org,
        ownership.user_id
    )
    .one(tx)
    .await?;
    if others == 0 { Err(Problem::conflict("This is the last Owner. Make another first.")) } else { Ok(()) }
}

/// Ends the person's sign-ins to the app if this was their last grant in it. `tx` must be exclusive.
pub async fn revoke(tx: &mut Tx, actor: &Actor, grant: &Grant, reason: Option<&str>) -> DbResult<()> {
    let (user, app) = (grant.user_id, &grant.app_id);
    sql!("UPDATE grants SET revoked_at = $2 WHERE id = $1", grant.id, actor.now).run(tx).await?;
    if live(tx, user, Some(app), actor.now).await?.is_empty() {
        sessions::end(tx, Which::UserInApp(user, app), EndReason::GrantRevoked, actor.now).await?;
    } else {
        sessions::make_stale(tx, app, Some(user), actor.now).await?;
    }
    actor
        .did(Event::GrantRevoked)
        .user(user)
        .app(app)
        .details(json!({ "before": grant, "reason": reason }))
        .record(tx)
        .await
}

pub async fn revoke_again(tx: &mut Tx, ids: &[GrantId], now: Timestamp) -> DbResult<usize> {
    let live: Vec<Grant> =
        sql!("SELECT * FROM grants WHERE revoked_at IS NULL AND id").within(ids).all(tx).await?;
    for grant in &live {
        let (org,): (OrgId,) = sql!("SELECT org_id FROM users WHERE id = $1", grant.user_id).one(tx).await?;
        revoke(tx, &Actor::the_hub(org, now), grant, Some(journal::REPLAYED)).await?;
    }
    Ok(live.len())
}

/// A grant that runs out opens nothing from that moment. This ends the sign-ins that it leaves behind, so
/// that apps are told and a later grant does not revive them. `tx` must be exclusive.
async fn close_lapsed(tx: &mut Tx, user: Option<UserId>, now: Timestamp) -> DbResult<()> {
    for grant in lapsed(user, now).all::<Grant>(tx).await? {
        let (org,): (OrgId,) = sql!("SELECT org_id FROM users WHERE id = $1", grant.user_id).one(tx).await?;
        revoke(tx, &Actor::the_hub(org, now), &grant, Some("it ran out")).await?;
    }
    Ok(())
}

fn lapsed(user: Option<UserId>, now: Timestamp) -> Sql {
    sql!("SELECT * FROM grants WHERE revoked_at IS NULL AND expires_at IS NOT NULL AND expires_at <= $1", now)
        .filter(" AND user_id = ", &user)
        .push(" LIMIT 200")
}

pub async fn close_all_lapsed(hub: &Hub) -> DbResult<()> {
    while lapsed(None, hub.now()).optional::<Grant>(&mut hub.db.read()).await?.is_some() {
        let mut tx = hub.db.begin_exclusive().await?;
        close_lapsed(&mut tx, None, hub.now()).await?;
        tx.commit().await?;
    }
    Ok(())
}
