//! Exclusions: a role that one person would inherit, and is not to have.

use fieldpass_protocol::ids::{AppId, CountryId, PlantId, ProjectId, Role, UserId};
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::access::change_tracker::Watch;
use crate::access::effective;
use crate::access::grants::{Grant, GrantId};
use crate::base::db::{Conn, DbResult, IDS_AT_ONCE, Tx, hub_id, record, sql};
use crate::directory::people;
use crate::fronts::hub::Hub;
use crate::platform::audit::{Actor, Event};
use crate::platform::journal;
use crate::platform::place::Place;

hub_id!(ExclusionId, "an exclusion's id");

record! {
    #[derive(Clone, Serialize, JsonSchema)]
    pub struct Exclusion {
        pub id: ExclusionId,
        #[serde(skip)]
        pub user_id: UserId,
        #[serde(rename = "app")]
        pub app_id: AppId,
        /// Null for every role.
        pub role: Option<Role>,
        /// With none of these three, it is for everywhere.
        #[serde(rename = "plant")]
        pub plant_id: Option<PlantId>,
        pub project: Option<ProjectId>,
        pub country: Option<CountryId>,
        /// The grant that stands in its place, and that it ends with.
        #[serde(rename = "grant")]
        pub grant_id: Option<GrantId>,
        pub reason: String,
        pub made_by: Option<UserId>,
        pub made_at: Timestamp,
        pub expires_at: Option<Timestamp>,
    }
}

impl Exclusion {
    /// Of every role, everywhere, until it is lifted.
    pub fn new(actor: &Actor, user_id: UserId, app_id: AppId, reason: String) -> Self {
        Self {
            id: ExclusionId::generate(actor.now),
            user_id,
            app_id,
            role: None,
            plant_id: None,
            project: None,
            country: None,
            grant_id: None,
            reason,
            made_by: actor.user,
            made_at: actor.now,
            expires_at: None,
        }
    }

    pub fn of(grant: &Grant, actor: &Actor, reason: String) -> Self {
        Self {
            role: Some(grant.role.clone()),
            plant_id: grant.place.plant.clone(),
            project: grant.place.project.clone(),
            country: grant.place.country.clone(),
            ..Self::new(actor, grant.user_id, grant.app_id.clone(), reason)
        }
    }

    pub fn place(&self) -> Place {
        Place { plant: self.plant_id.clone(), project: self.project.clone(), country: self.country.clone() }
    }

    pub fn covers(&self, inherited: &Grant) -> bool {
        self.app_id == inherited.app_id
            && self.role.as_ref().is_none_or(|role| *role == inherited.role)
            && self.place().covers(&inherited.place)
    }

    /// Under a [`Watch`].
    pub async fn insert(&self, tx: &mut Tx, actor: &Actor) -> DbResult<()> {
        sql!(
            "INSERT INTO exclusions (id, user_id, app_id, role, plant_id, project, country, grant_id, reason, made_by, made_at, expires_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)",
            self.id,
            self.user_id,
            self.app_id,
            self.role,
            self.plant_id,
            self.project,
            self.country,
            self.grant_id,
            self.reason,
            self.made_by,
            self.made_at,
            self.expires_at
        )
        .run(tx)
        .await?;
        actor
            .did(Event::RoleWithheld)
            .user(self.user_id)
            .app(&self.app_id)
            .details(json!({ "after": self }))
            .record(tx)
            .await
    }

    /// Under a [`Watch`].
    pub async fn end(&self, tx: &mut Tx, actor: &Actor) -> DbResult<()> {
        sql!("DELETE FROM exclusions WHERE id = $1", self.id).run(tx).await?;
        actor
            .did(Event::ExclusionEnded)
            .user(self.user_id)
            .app(&self.app_id)
            .details(json!({ "before": self }))
            .record(tx)
            .await
    }
}

/// With those that have run out but are not yet closed.
pub async fn of_people(conn: &mut Conn, users: &[UserId]) -> DbResult<Vec<Exclusion>> {
    let mut found = Vec::new();
    for users in users.chunks(IDS_AT_ONCE) {
        found.extend(
            sql!("SELECT * FROM exclusions WHERE user_id").within(users).all::<Exclusion>(conn).await?,
        );
    }
    Ok(found)
}

pub async fn end_with(tx: &mut Tx, grant: &Grant) -> DbResult<()> {
    sql!("DELETE FROM exclusions WHERE user_id = $1 AND grant_id = $2", grant.user_id, grant.id)
        .run(tx)
        .await
        .map(drop)
}

/// What one withheld is back from the moment that it runs out. This tells apps, and checks separation of duties.
pub async fn close_lapsed(hub: &Hub) -> DbResult<()> {
    let lapsed = || {
        sql!(
            "SELECT * FROM exclusions WHERE expires_at IS NOT NULL AND expires_at <= $1 LIMIT 200",
            hub.now()
        )
    };
    while lapsed().optional::<Exclusion>(&mut hub.db.read()).await?.is_some() {
        let mut tx = hub.db.begin_exclusive().await?;
        for exclusion in lapsed().all::<Exclusion>(&mut tx).await? {
            let org = people::org_of(&mut tx, exclusion.user_id).await?;
            let actor = Actor::the_hub(org, hub.now());
            let watch = Watch::begin(&mut tx, &[exclusion.user_id], actor.now).await?;
            exclusion.end(&mut tx, &actor).await?;
            watch.settle(&mut tx, &actor, "an exclusion ran out").await?;
        }
        tx.commit().await?;
    }
    Ok(())
}

/// A line of the journal: these people stopped inheriting this role.
#[derive(Clone, Serialize, Deserialize)]
pub struct Lost {
    pub app: AppId,
    pub role: Role,
    pub place: Place,
    pub users: Vec<UserId>,
}

/// The change that took the role away is gone, so an exclusion stands in for it until an admin lifts it.
pub async fn withhold_again(tx: &mut Tx, all: &[Lost], now: Timestamp) -> DbResult<usize> {
    let mut withheld = 0;
    for lost in all {
        for user in people::find_all(tx, &lost.users).await? {
            let held = effective::of(tx, &user, Some(&lost.app), now).await?;
            let is_it =
                |grant: &&Grant| grant.is_inherited() && grant.role == lost.role && grant.place == lost.place;
            let Some(grant) = held.iter().find(is_it) else { continue };
            let (actor, watch) = (Actor::the_hub(user.org_id, now), Watch::begin(tx, &[user.id], now).await?);
            Exclusion::of(grant, &actor, journal::REPLAYED.into()).insert(tx, &actor).await?;
            watch.settle(tx, &actor, journal::REPLAYED).await?;
            withheld += 1;
        }
    }
    Ok(withheld)
}
