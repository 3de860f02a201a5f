//! Grants: a person's role in an app, perhaps in one place, perhaps until a date.

use std::collections::BTreeMap;

use fieldpass_protocol::ids::{AppId, PlantId, Role, UserId};
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::words;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::access::apps::{self, App};
use crate::access::change_tracker::Watch;
use crate::access::exclusions;
use crate::base::db::{
    Conn, DbResult, FromRow, IDS_AT_ONCE, ROWS_AT_ONCE, Row, Sql, Tx, hub_id, sql, word_column,
};
use crate::base::text::Remark;
use crate::directory::orgs::security;
use crate::directory::people::{self, User};
use crate::directory::plants;
use crate::fronts::hub::Hub;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::{self, Actor, Event};
use crate::platform::authority::Admin;
use crate::platform::hub_roles::HubRole;
use crate::platform::journal;
use crate::platform::place::Place;
use crate::sign_in::providers::is_local;
use crate::sign_in::sessions;
use crate::workflows::approvals::RequestId;

hub_id!(GrantId, "a grant id");

words! {
    #[derive(Default, JsonSchema)]
    pub enum Source {
        #[default]
        Admin = "admin",
        Request = "request",
        Emergency = "emergency",
        Position = "position",
        Group = "group",
    }
}
word_column!(Source);

/// One that comes from a position or a group is worked out from its template, whose id it has, and is never stored.
#[derive(Clone, Serialize, JsonSchema)]
pub struct Grant {
    pub id: GrantId,
    #[serde(skip)]
    pub user_id: UserId,
    #[serde(rename = "app")]
    pub app_id: AppId,
    pub role: Role,
    #[serde(flatten)]
    pub place: Place,
    /// The app that an app admin runs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub for_app: Option<AppId>,
    pub source: Source,
    /// The position or the group whose template gives it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub through: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<Remark>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub granted_by: Option<UserId>,
    /// The request that it was approved under.
    #[serde(rename = "request", skip_serializing_if = "Option::is_none")]
    pub request_id: Option<RequestId>,
    pub granted_at: Timestamp,
    /// Since when the person has had a stored grant in this app at this plant, without a break.
    #[serde(skip)]
    pub unbroken_since: Timestamp,
    pub expires_at: Option<Timestamp>,
}

impl FromRow for Grant {
    fn from_row(row: &mut Row) -> DbResult<Self> {
        Ok(Self {
            id: row.take("id")?,
            user_id: row.take("user_id")?,
            app_id: row.take("app_id")?,
            role: row.take("role")?,
            place: Place::from_row(row)?,
            for_app: row.take("for_app")?,
            source: row.take("source")?,
            through: None,
            reason: row.take("reason")?,
            granted_by: row.take("granted_by")?,
            request_id: row.take("request_id")?,
            granted_at: row.take("granted_at")?,
            unbroken_since: row.take("unbroken_since")?,
            expires_at: row.take("expires_at")?,
        })
    }
}

/// Two grants with the same one give the same thing.
pub type Slot<'a> = (&'a AppId, &'a Role, &'a Place, &'a Option<AppId>);

impl Grant {
    pub fn is_at(&self, plant: &PlantId) -> bool {
        self.place.plant.as_ref() == Some(plant)
    }

    pub fn hub_role(&self) -> Option<HubRole> {
        HubRole::of(&self.app_id, &self.role)
    }

    pub fn is_ownership(&self) -> bool {
        self.hub_role() == Some(HubRole::Owner)
    }

    pub fn is_inherited(&self) -> bool {
        self.through.is_some()
    }

    pub fn slot(&self) -> Slot<'_> {
        (&self.app_id, &self.role, &self.place, &self.for_app)
    }

    pub fn in_words(&self) -> String {
        format!("{}{} in {}", self.role, self.place, self.app_id)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct NewGrant {
    pub app: AppId,
    pub role: Role,
    pub place: Place,
    pub for_app: Option<AppId>,
    pub expires_at: Option<Timestamp>,
    pub reason: Option<Remark>,
    pub source: Source,
    pub request: Option<RequestId>,
}

/// A person's stored grants, oldest first, in one app or in all. [`super::effective`] adds what they inherit.
pub async fn live(
    conn: &mut Conn,
    user: UserId,
    app: Option<&AppId>,
    now: Timestamp,
) -> DbResult<Vec<Grant>> {
    let query = sql!(
        "SELECT * FROM grants WHERE user_id = $1 AND revoked_at IS NULL AND (expires_at IS NULL OR expires_at > $2)",
        user,
        now
    );
    let mut grants: Vec<Grant> = query.equal("app_id", false, &app.cloned()).all(conn).await?;
    // Every token comes this way, and SQLite's sorter costs more to set up than the query does.
    grants.sort_by(|a, b| (&a.app_id, a.granted_at, a.id).cmp(&(&b.app_id, b.granted_at, b.id)));
    Ok(grants)
}

/// The live grants of several people, by person.
pub async fn of_people(
    conn: &mut Conn,
    users: &[UserId],
    now: Timestamp,
) -> DbResult<BTreeMap<UserId, Vec<Grant>>> {
    let mut held = BTreeMap::<UserId, Vec<Grant>>::new();
    for users in users.chunks(IDS_AT_ONCE) {
        let query = sql!(
            "SELECT * FROM grants WHERE revoked_at IS NULL AND (expires_at IS NULL OR expires_at > $1) AND user_id",
            now
        );
        for grant in query.within(users).push(" ORDER BY granted_at, id").all::<Grant>(conn).await? {
            held.entry(grant.user_id).or_default().push(grant);
        }
    }
    Ok(held)
}

/// Safe to repeat: the same role in the same place only gets the new end. It asks for no approval: see
/// [`super::proposal`]. `tx` must be exclusive.
pub async fn grant(tx: &mut Tx, admin: &Admin, user: &User, new: NewGrant) -> Outcome<Grant> {
    vet(tx, admin, user, &new).await?;
    close_lapsed(tx, Some(user.id), admin.now).await?;
    let held = live(tx, user.id, Some(&new.app), admin.now).await?;
    let giving = Giving::plan(user.id, &held, new, admin);
    let grant = giving.after.clone();
    if giving.is_change() {
        give(tx, admin, &[giving]).await?;
    }
    Ok(grant)
}

pub async fn vet(conn: &mut Conn, admin: &Admin, user: &User, new: &NewGrant) -> Outcome<App> {
    let app = apps::require(conn, admin.org, &new.app).await?;
    check(admin, &app, new).map_err(|(_, problem)| problem)?;
    // The first Owner is made before any provider is set up.
    if admin.user.is_some() && app.is_console() && !app.providers.contains(&user.provider_id) {
        return Err(Problem::invalid(not_for_admins(user)));
    }
    if app.is_console() {
        admin.must_have_stepped_up()?;
        if is_local(&user.provider_id) {
            security::of(conn, admin.org).await?.must_allow_local_admins()?;
        }
    }
    if !user.active {
        return Err(Problem::conflict(format!("{} is disabled.", user.email)));
    }
    if let Some(plant) = &new.place.plant {
        plants::require(conn, admin.org, plant).await?;
    }
    if let Some(app) = &new.for_app {
        apps::require(conn, admin.org, app).await?;
    }
    Ok(app)
}

/// Why this person can have no hub role.
pub fn not_for_admins(user: &User) -> String {
    format!("{} signs in with {}, which cannot open the console.", user.email, user.provider_id)
}

impl NewGrant {
    /// Everywhere, and with no end.
    pub fn of(app: AppId, role: Role) -> Self {
        Self {
            app,
            role,
            place: Place::default(),
            for_app: None,
            expires_at: None,
            reason: None,
            source: Source::Admin,
            request: None,
        }
    }

    pub fn slot(&self) -> Slot<'_> {
        (&self.app, &self.role, &self.place, &self.for_app)
    }

    /// The stored grant among `held` that gives the same role in the same place.
    fn repeats<'a>(&self, held: &'a [Grant]) -> Option<&'a Grant> {
        // Emergency access is never made to last, or to look ordinary.
        let is_alike =
            |held: &Grant| (held.source == Source::Emergency) == (self.source == Source::Emergency);
        held.iter().find(|held| !held.is_inherited() && is_alike(held) && held.slot() == self.slot())
    }

    /// Whether it gives a role, or time in one, beyond `held`.
    pub fn widens(&self, held: &[Grant]) -> bool {
        let end = |end: Option<Timestamp>| end.unwrap_or(Timestamp::MAX);
        self.repeats(held).is_none_or(|held| end(self.expires_at) > end(held.expires_at))
    }

    /// For what is only meant to add.
    pub fn or_later_end(self, held: &[Grant]) -> Self {
        match self.repeats(held).filter(|_| !self.widens(held)) {
            Some(longer) => Self { expires_at: longer.expires_at, ..self },
            None => self,
        }
    }

    /// With no end of its own, it keeps the end of the grant that it repeats, so that silence never lengthens access.
    pub fn or_same_end(self, held: &[Grant]) -> Self {
        let same = self.repeats(held);
        Self { expires_at: self.expires_at.or(same.and_then(|held| held.expires_at)), ..self }
    }
}

/// A checked grant, beside the one that it replaces.
#[derive(Serialize)]
pub struct Giving {
    pub before: Option<Grant>,
    pub after: Grant,
}

impl Giving {
    /// `held` is the person's live grants.
    pub fn plan(user_id: UserId, held: &[Grant], new: NewGrant, actor: &Actor) -> Self {
        let (before, now) = (new.repeats(held).cloned(), actor.now);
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

/// `tx` must be exclusive.
pub async fn give(tx: &mut Tx, actor: &Actor, all: &[Giving]) -> DbResult<()> {
    for some in all.chunks(ROWS_AT_ONCE) {
        let insert = sql!(
            "INSERT INTO grants (id, user_id, app_id, role, plant_id, project, country, for_app, source, reason, granted_by,
               request_id, granted_at, unbroken_since, expires_at) VALUES "
        );
        let insert = insert.list(some, |insert, Giving { after, .. }| {
            let insert =
                insert.push("(").value(&after.id).and(&after.user_id).and(&after.app_id).and(&after.role);
            insert
                .and(&after.place.plant)
                .and(&after.place.project)
                .and(&after.place.country)
                .and(&after.for_app)
                .and(&after.source)
                .and(&after.reason)
                .and(&after.granted_by)
                .and(&after.request_id)
                .and(&after.granted_at)
                .and(&after.unbroken_since)
                .and(&after.expires_at)
                .push(")")
        });
        insert.push(" ON CONFLICT (id) DO UPDATE SET expires_at = excluded.expires_at, reason = excluded.reason, request_id = excluded.request_id").run(tx).await?;
        let mut by_app = BTreeMap::<&AppId, Vec<UserId>>::new();
        let mut entries = Vec::new();
        for giving in some {
            let Grant { user_id, app_id, .. } = &giving.after;
            by_app.entry(app_id).or_default().push(*user_id);
            entries.push(actor.did(Event::GrantCreated).user(*user_id).app(app_id).details(json!(giving)));
        }
        for (app, users) in by_app {
            sessions::make_stale(tx, app, Some(&users), actor.now).await?;
        }
        audit::record_all(tx, &entries).await?;
    }
    Ok(())
}

/// What is wrong with a grant, and in which of its fields. Whether its plant exists is checked apart.
pub fn check(admin: &Admin, app: &App, new: &NewGrant) -> Result<(), (&'static str, Problem)> {
    let (role, hub_role) = (&new.role, HubRole::of(&app.id, &new.role));
    admin.may_grant(app, role, new.place.plant.as_ref()).map_err(|problem| ("role", problem))?;
    let is_for_a_plant = app.on_devices() || hub_role == Some(HubRole::PlantHead);
    let (field, fault) = if !app.roles.contains_key(role) {
        let roles: Vec<&str> = app.roles.keys().map(Role::as_str).collect();
        ("role", format!("{} has no role {role}. It has: {}.", app.id, roles.join(", ")))
    } else if new.expires_at.is_some_and(|end| end <= admin.now) {
        ("expires_at", "The end date is in the past.".into())
    } else if hub_role == Some(HubRole::Owner) && new.expires_at.is_some() {
        ("expires_at", "An Owner's role cannot expire.".into())
    } else if is_for_a_plant && new.place.plant.is_none() {
        ("plant", format!("The role {role} needs a plant."))
    } else if new.place.limits() > 1 {
        (
            "plant",
            "A role holds at one plant, or in one project, or in one country. Give it once for each.".into(),
        )
    } else if app.is_console() && !is_for_a_plant && new.place.limits() > 0 {
        ("plant", format!("The role {role} covers every plant, so it takes none."))
    } else if (hub_role == Some(HubRole::AppAdmin)) != new.for_app.is_some()
        || new.for_app == Some(apps::console_id())
    {
        ("role", "The role app_admin, and no other, needs for_app: the app that they are to run.".into())
    } else {
        return Ok(());
    };
    Err((field, Problem::invalid(fault)))
}

/// Only an Owner takes an Owner's access away, and never the last one's. One who has not signed in may be a slip of the keyboard.
pub async fn guard_owners(tx: &mut Tx, admin: &Admin, losing: &[Grant]) -> Outcome<()> {
    let Some(ownership) = losing.iter().find(|grant| grant.is_ownership()) else { return Ok(()) };
    admin.must_be_owner("remove an Owner")?;
    let (others,): (i64,) = sql!(
        "SELECT COUNT(*) FROM grants JOIN users ON users.id = user_id
         WHERE app_id = $1 AND role = $2 AND revoked_at IS NULL AND org_id = $3 AND active AND user_id <> $4
           AND last_sign_in_at IS NOT NULL",
        ownership.app_id,
        ownership.role,
        admin.org,
        ownership.user_id
    )
    .one(tx)
    .await?;
    if others == 0 {
        Err(Problem::conflict("This is the last Owner. Make another first, and have them sign in."))
    } else {
        Ok(())
    }
}

/// Ends the person's sign-ins to the app if this was their last role in it. `tx` must be exclusive.
pub async fn revoke(tx: &mut Tx, actor: &Actor, grant: &Grant, reason: Option<&str>) -> DbResult<()> {
    let (user, app) = (grant.user_id, &grant.app_id);
    let watch = Watch::begin(tx, &[user], actor.now).await?;
    sql!("UPDATE grants SET revoked_at = $2 WHERE id = $1", grant.id, actor.now).run(tx).await?;
    exclusions::end_with(tx, grant).await?;
    watch.settle(tx, actor, "a grant ended").await?;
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
        let org = people::org_of(tx, grant.user_id).await?;
        revoke(tx, &Actor::the_hub(org, now), grant, Some(journal::REPLAYED)).await?;
    }
    Ok(live.len())
}

/// A grant that runs out opens nothing from that moment. This ends the sign-ins that it leaves behind, so
/// that apps are told and a later grant does not revive them. `tx` must be exclusive.
pub async fn close_lapsed(tx: &mut Tx, user: Option<UserId>, now: Timestamp) -> DbResult<()> {
    for grant in lapsed(user, now).all::<Grant>(tx).await? {
        let org = people::org_of(tx, grant.user_id).await?;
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
    exclusions::close_lapsed(hub).await
}
