//! Role templates: the roles in one app that a position or a group gives.

use std::collections::HashMap;

use fieldpass_protocol::ids::{AppId, CountryId, OrgId, PlantId, ProjectId, Role, UserId};
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::words;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::access::apps::{self, App};
use crate::access::change_tracker::Watch;
use crate::access::grants::{self, Grant, GrantId, NewGrant, Source};
use crate::base::db::{Conn, DbResult, IDS_AT_ONCE, Json, Sql, Tx, record, sql, word_column};
use crate::base::text::{self, Name};
use crate::directory::org_chart::{self, Position};
use crate::directory::people::User;
use crate::directory::{governance, groups, plants};
use crate::fronts::hub::Hub;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::Event;
use crate::platform::authority::It;
use crate::platform::hub_roles::HubRole;
use crate::platform::place::Place;
use crate::workflows::approvals::{self, Approver, Filing, OrPending, RequestId, Subject};

const MOST_ROLES: usize = 32;

words! {
    #[derive(JsonSchema)]
    pub enum HolderKind {
        Position = "position",
        Group = "group",
    }
}
word_column!(HolderKind);

words! {
    #[derive(JsonSchema)]
    pub enum Own {
        Plant = "plant",
        Project = "project",
        Country = "country",
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TemplateRole {
    pub role: Role,
    /// It holds in the plant, project or country of each person's own position. With none there, it gives nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub own: Option<Own>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub plant: Option<PlantId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub project: Option<ProjectId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub country: Option<CountryId>,
}

impl TemplateRole {
    fn named_place(&self) -> Place {
        Place { plant: self.plant.clone(), project: self.project.clone(), country: self.country.clone() }
    }

    fn place(&self, position: Option<&Position>) -> Option<Place> {
        let Some(own) = self.own else { return Some(self.named_place()) };
        let Place { plant, project, country } = &position?.place;
        Some(match own {
            Own::Plant => Place::at(Some(plant.clone()?)),
            Own::Project => Place { project: Some(project.clone()?), ..Place::default() },
            Own::Country => Place { country: Some(country.clone()?), ..Place::default() },
        })
    }

    pub fn in_words(&self) -> String {
        let own = self.own.map(|own| format!(" in their own {own}")).unwrap_or_default();
        format!("{}{}{own}", self.role, self.named_place())
    }
}

record! {
    #[derive(Clone, Serialize, JsonSchema)]
    pub struct Template {
        #[serde(skip)]
        pub id: GrantId,
        pub holder: HolderKind,
        pub holder_id: String,
        #[serde(rename = "app")]
        pub app_id: AppId,
        pub roles: Json<Vec<TemplateRole>>,
        pub passes_down: bool,
        pub set_by: Option<UserId>,
        #[serde(rename = "request")]
        pub request_id: Option<RequestId>,
        pub set_at: Timestamp,
    }
}

impl Template {
    pub fn gives(&self, user: &User, position: Option<&Position>) -> Vec<Grant> {
        let give = |given: &TemplateRole| {
            Some(Grant {
                id: self.id,
                user_id: user.id,
                app_id: self.app_id.clone(),
                role: given.role.clone(),
                place: given.place(position)?,
                for_app: None,
                source: if self.holder == HolderKind::Group { Source::Group } else { Source::Position },
                through: Some(self.holder_id.clone()),
                reason: None,
                granted_by: self.set_by,
                request_id: self.request_id,
                granted_at: self.set_at,
                unbroken_since: Timestamp::MAX,
                expires_at: user.inherits_until,
            })
        };
        self.roles.iter().filter_map(give).collect()
    }
}

/// By their holder's id.
pub struct Templates(HashMap<String, Vec<Template>>);

impl Templates {
    pub async fn all(conn: &mut Conn, org: OrgId) -> DbResult<Self> {
        Ok(sql!("SELECT * FROM templates WHERE org_id = $1", org).all(conn).await?.into_iter().collect())
    }

    pub async fn of(conn: &mut Conn, org: OrgId, app: Option<&AppId>, holders: &[String]) -> DbResult<Self> {
        let mut found = Vec::new();
        for holders in holders.chunks(IDS_AT_ONCE) {
            let query = sql!("SELECT * FROM templates WHERE org_id = $1 AND holder_id", org).within(holders);
            found.extend(query.equal("app_id", false, &app.cloned()).steady::<Template>(conn).await?);
        }
        Ok(found.into_iter().collect())
    }

    pub fn at<'a>(&'a self, kind: HolderKind, id: &str) -> impl Iterator<Item = &'a Template> + use<'a> {
        self.0.get(id).into_iter().flatten().filter(move |template| template.holder == kind)
    }
}

impl FromIterator<Template> for Templates {
    fn from_iter<I: IntoIterator<Item = Template>>(templates: I) -> Self {
        let mut by_holder = HashMap::<String, Vec<Template>>::new();
        for template in templates {
            by_holder.entry(template.holder_id.clone()).or_default().push(template);
        }
        Self(by_holder)
    }
}

pub async fn of_app(conn: &mut Conn, org: OrgId, app: &AppId) -> DbResult<Vec<Template>> {
    sql!("SELECT * FROM templates WHERE app_id = $1 AND org_id = $2", *app, org).all(conn).await
}

/// Those whom a template there could reach.
pub async fn people_under(conn: &mut Conn, org: OrgId, kind: HolderKind, id: &str) -> DbResult<Vec<UserId>> {
    let query = match kind {
        HolderKind::Group => sql!("SELECT user_id FROM group_members WHERE group_id = $1", id.to_owned()),
        HolderKind::Position => sql!(
            "SELECT users.id FROM positions top CROSS JOIN positions below CROSS JOIN users
             WHERE top.org_id = $1 AND top.id = $2 AND below.org_id = $1 AND below.lineage >= top.lineage AND below.lineage < top.lineage_end
               AND users.position_id = below.id AND (users.org_id = $1) = TRUE",
            org,
            id.to_owned()
        ),
    };
    Ok(query.all(conn).await?.into_iter().map(|(id,)| id).collect())
}

/// Appends a condition on `users` that all who inherit a role in `app` meet, and few others.
pub fn may_inherit(query: Sql, org: OrgId, app: &AppId) -> Sql {
    let giving = |query: Sql| {
        query
            .push("templates.roles <> '[]' AND templates.org_id = ")
            .value(&org)
            .push(" AND templates.app_id = ")
            .value(app)
    };
    let query = query.push(
        "(users.position_id IN (SELECT below.id FROM templates CROSS JOIN positions top CROSS JOIN positions below
           WHERE top.org_id = templates.org_id AND top.id = holder_id AND below.org_id = top.org_id
             AND below.lineage >= top.lineage AND below.lineage < top.lineage_end AND ",
    );
    let query = giving(query).push(") OR users.id IN (SELECT user_id FROM templates CROSS JOIN group_members WHERE group_id = holder_id AND ");
    giving(query).push("))")
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "TemplateSetting")]
pub struct Setting {
    pub holder: HolderKind,
    pub holder_id: Name,
    pub app: AppId,
    /// The first is the primary role. An empty list gives none, and stops a position inheriting any. Null removes the template.
    #[serde(deserialize_with = "Option::deserialize")]
    pub roles: Option<Vec<TemplateRole>>,
    /// Positions below this one inherit it, unless they have their own. The default is true.
    pub passes_down: Option<bool>,
}

impl Setting {
    async fn stored(&self, conn: &mut Conn, org: OrgId) -> DbResult<Option<Template>> {
        let query = sql!(
            "SELECT * FROM templates WHERE org_id = $1 AND holder_id = $2 AND holder = $3 AND app_id = $4",
            org,
            self.holder_id,
            self.holder,
            self.app
        );
        query.optional(conn).await
    }

    /// What its position would inherit, but for a template of its own.
    async fn covered_up(&self, conn: &mut Conn, org: OrgId) -> DbResult<Vec<TemplateRole>> {
        let position = org_chart::find(conn, org, self.holder_id.as_str())
            .await?
            .filter(|_| self.holder == HolderKind::Position);
        let above: Vec<String> =
            position.iter().flat_map(|position| position.upwards().skip(1)).map(Into::into).collect();
        let templates = Templates::of(conn, org, Some(&self.app), &above).await?;
        let nearest = above
            .iter()
            .flat_map(|id| templates.at(HolderKind::Position, id))
            .find(|template| template.passes_down);
        Ok(nearest.map(|template| template.roles.0.clone()).unwrap_or_default())
    }

    /// Returns the app, and the holder's name.
    async fn vet(&mut self, conn: &mut Conn, it: &It) -> Outcome<(App, String)> {
        let (app, id) = (apps::require(conn, it.org, &self.app).await?, self.holder_id.as_str());
        let name = match self.holder {
            HolderKind::Position => org_chart::find(conn, it.org, id).await?.map(|position| position.title),
            HolderKind::Group => groups::find(conn, it.org, id).await?.map(|group| group.name),
        };
        let Some(roles) = &mut self.roles else { return Ok((app, name.unwrap_or_else(|| id.into()))) };
        let name = name.ok_or_else(|| Problem::invalid(format!("There is no {} {id}.", self.holder)))?;
        if roles.len() > MOST_ROLES {
            return Err(Problem::invalid(format!("A template has at most {MOST_ROLES} roles.")));
        }
        for given in roles.iter_mut() {
            let mut place = given.named_place();
            if app.is_console() && HubRole::of(&app.id, &given.role) != Some(HubRole::PlantHead) {
                return Err(Problem::invalid("Of the hub's own roles, a template can give only plant_head."));
            } else if place.limits() + usize::from(given.own.is_some()) > 1 {
                return Err(Problem::invalid("Give a role one of own, plant, project and country at most."));
            } else if let Some(plant) = &place.plant {
                plants::require(conn, it.org, plant).await?;
            } else if (app.on_devices() || app.is_console())
                && place.limits() == 0
                && *given.own.get_or_insert(Own::Plant) == Own::Plant
            {
                place.plant = Some(text::literal("own"));
            }
            let sample = NewGrant { place, ..NewGrant::of(app.id.clone(), given.role.clone()) };
            grants::check(it, &app, &sample).map_err(|(_, problem)| problem)?;
        }
        let rules = governance::of(conn, it.org).await?;
        let held: Vec<_> = roles.iter().map(|given| (&app.id, &given.role)).collect();
        match held.iter().find_map(|new| rules.conflict(&held, *new)) {
            Some(conflict) => Err(Problem::conflict(conflict)),
            None => Ok((app, name)),
        }
    }

    /// `tx` must be exclusive.
    pub async fn carry_out(
        mut self,
        hub: &Hub,
        tx: &mut Tx,
        it: &It,
        request: Option<RequestId>,
    ) -> Outcome<Option<Template>> {
        self.vet(tx, it).await?;
        let before = self.stored(tx, it.org).await?;
        let reached = people_under(tx, it.org, self.holder, self.holder_id.as_str()).await?;
        let watch = Watch::begin(tx, &reached, it.now).await?;
        sql!(
            "DELETE FROM templates WHERE org_id = $1 AND holder_id = $2 AND holder = $3 AND app_id = $4",
            it.org,
            self.holder_id,
            self.holder,
            self.app
        )
        .run(tx)
        .await?;
        if let Some(roles) = &self.roles {
            sql!(
                "INSERT INTO templates (org_id, holder_id, holder, app_id, id, roles, passes_down, set_by, request_id, set_at)
                 VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)",
                it.org,
                self.holder_id,
                self.holder,
                self.app,
                GrantId::generate(it.now),
                Json(roles.clone()),
                self.passes_down.unwrap_or(true),
                it.user,
                request.or(before.as_ref().and_then(|before| before.request_id)),
                it.now
            )
            .run(tx)
            .await?;
        }
        let after = self.stored(tx, it.org).await?;
        it.did(Event::TemplateSet)
            .app(&self.app)
            .details(json!({ "before": before, "after": after }))
            .record(tx)
            .await?;
        watch.finish(hub, tx, it, "a template changed").await.map(|()| after)
    }
}

/// One that gives more of a Confidential or Secret app waits for approval. After that, the chart needs none.
pub async fn set(hub: &Hub, it: &It, mut setting: Setting) -> Outcome<OrPending<Option<Template>>> {
    it.must_have_stepped_up()?;
    let mut tx = hub.db.begin_exclusive().await?;
    let (app, name) = setting.vet(&mut tx, it).await?;
    let before = setting.stored(&mut tx, it.org).await?;
    let reaches_further =
        setting.passes_down != Some(false) && before.as_ref().is_some_and(|before| !before.passes_down);
    let is_new = |given: &TemplateRole| {
        reaches_further || before.as_ref().is_none_or(|before| !before.roles.contains(given))
    };
    let mut roles = setting.roles.clone().unwrap_or_default();
    if before.as_ref().is_some_and(|before| {
        setting.roles.is_none() || (before.passes_down && setting.passes_down == Some(false))
    }) {
        roles.extend(setting.covered_up(&mut tx, it.org).await?);
    }
    let approvers = roles
        .iter()
        .filter(|given| is_new(given))
        .filter_map(|given| Approver::of_giving(&app, &given.role, it, None));
    let outcome = match approvers.max() {
        Some(approver) => {
            let roles: Vec<String> = roles.iter().map(TemplateRole::in_words).collect();
            let below = if setting.holder == HolderKind::Position
                && (setting.passes_down != Some(false)
                    || setting.roles.as_ref().map(Vec::len) != Some(roles.len()))
            {
                ", and those below it"
            } else {
                ""
            };
            let summary =
                format!("{} in {} for the {} {name}{below}", roles.join(", "), app.name, setting.holder);
            let filing = Filing {
                app: app.id,
                subject: Subject::Template(setting),
                summary,
                reason: None,
                approvers: vec![approver],
            };
            OrPending::Pending(approvals::file(hub, &mut tx, it, filing).await?.into())
        }
        None => OrPending::Done(setting.carry_out(hub, &mut tx, it, None).await?),
    };
    tx.commit().await?;
    Ok(outcome)
}

/// For a group that is being deleted.
pub async fn forget_group(tx: &mut Tx, org: OrgId, id: &str) -> DbResult<()> {
    sql!(
        "DELETE FROM templates WHERE org_id = $1 AND holder_id = $2 AND holder = $3",
        org,
        id.to_owned(),
        HolderKind::Group
    )
    .run(tx)
    .await
    .map(drop)
}
