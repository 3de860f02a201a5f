//! Exclusions: a role that one person would inherit, and is not to have.

use fieldpass_protocol::ids::{AppId, CountryId, PlantId, ProjectId, Role, UserId};
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use crate::access::grants::Grant;
use crate::base::db::{Conn, DbResult, ExclusiveTx, IDS_AT_ONCE, hub_id, record, sql};
use crate::platform::audit::{Actor, Event};
use crate::platform::ids::GrantId;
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
        /// The grant that replaces the withheld roles. The exclusion ends when that grant does.
        #[serde(rename = "grant")]
        pub grant_id: Option<GrantId>,
        pub reason: String,
        pub made_by: Option<UserId>,
        pub made_at: Timestamp,
        pub expires_at: Option<Timestamp>,
    }
}

impl Exclusion {
    /// Withholds every role in the app, everywhere, until it is lifted.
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

    /// Call it inside a [`ChangeTracker`](super::change_tracker::ChangeTracker), which acts on the roles lost.
    pub async fn insert(&self, tx: &mut ExclusiveTx, actor: &Actor) -> DbResult<()> {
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

    /// Call it inside a [`ChangeTracker`](super::change_tracker::ChangeTracker), which acts on the roles regained.
    pub async fn end(&self, tx: &mut ExclusiveTx, actor: &Actor) -> DbResult<()> {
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

/// Includes exclusions that have expired but are not yet closed.
pub async fn of_people(conn: &mut Conn, users: &[UserId]) -> DbResult<Vec<Exclusion>> {
    let mut found = Vec::new();
    for users in users.chunks(IDS_AT_ONCE) {
        found.extend(
            sql!("SELECT * FROM exclusions WHERE user_id").within(users).all::<Exclusion>(conn).await?,
        );
    }
    Ok(found)
}

/// Deletes the exclusion that is tied to this grant, if there is one.
pub async fn end_with(tx: &mut ExclusiveTx, grant: &Grant) -> DbResult<()> {
    sql!("DELETE FROM exclusions WHERE user_id = $1 AND grant_id = $2", grant.user_id, grant.id)
        .run(tx)
        .await
        .map(drop)
}
