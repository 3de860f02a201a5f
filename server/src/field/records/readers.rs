//! Who may read an app's records, and at which plants.

use fieldpass_protocol::ids::{AppId, PlantId, Role};

use crate::access::apps::{self, App, RecordRules};
use crate::access::gate;
use crate::access::grants::Grant;
use crate::access::tokens::service_tokens::Service;
use crate::base::db::{Conn, DbResult};
use crate::base::time_zones::Zone;
use crate::directory::plants::{self, Plant};
use crate::directory::tier::Tier;
use crate::platform::audit::Actor;
use crate::platform::authority::{Admin, forbidden};
use crate::platform::error::{OpError, OpResult};
use crate::platform::hub_roles::{self, HubRole};
use crate::platform::origin::Origin;
use crate::platform::state::Platform;

/// Someone's checked authority over one app's records. Every operation on records takes one.
#[derive(Clone)]
pub struct Reader {
    pub admin: Admin,
    pub app: App,
    /// Where they may read, in order of name.
    pub plants: Vec<Plant>,
    pub reads_every_plant: bool,
    reviews_at: Vec<PlantId>,
}

impl Reader {
    /// An app that the organisation does not have is not found. Any other refusal says what is missing.
    pub async fn of(platform: &Platform, admin: &Admin, app: &AppId) -> OpResult<Self> {
        let conn = &mut platform.db.read();
        let app = apps::require(conn, admin.org, app).await.or(Err(OpError::not_found("app")))?;
        Self::check(platform, conn, admin, app).await?
    }

    /// For each app whose records the admin may read.
    pub async fn all(platform: &Platform, admin: &Admin) -> OpResult<Vec<Self>> {
        let conn = &mut platform.db.read();
        let mut readers = Vec::new();
        for app in apps::of_org(conn, admin.org).await? {
            readers.extend(Self::check(platform, conn, admin, app).await?.ok());
        }
        Ok(readers)
    }

    /// The app's backend, which has every capture in its feed already.
    pub async fn of_service(platform: &Platform, service: &Service, origin: Origin) -> OpResult<Self> {
        let conn = &mut platform.db.read();
        let app = apps::load(conn, &service.app_id).await?;
        rules_of(&app)?;
        let actor = Actor { org: service.org_id, user: None, origin, now: platform.now() };
        Ok(Self {
            admin: Admin::with_roles(actor, [].into(), Vec::new(), Vec::new()),
            app,
            plants: plants::of_org(conn, service.org_id).await?,
            reads_every_plant: true,
            reviews_at: Vec::new(),
        })
    }

    async fn check(
        platform: &Platform,
        conn: &mut Conn,
        admin: &Admin,
        app: App,
    ) -> DbResult<OpResult<Self>> {
        let rules = match rules_of(&app) {
            Ok(rules) => rules,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let own = match admin.user {
            Some(user) => gate::current_access(platform, conn, &app, user, None).await?.ok(),
            None => None,
        };
        let own: Vec<Grant> = own.map(|access| access.without_emergency().grants).unwrap_or_default();
        let holds_at = |grant: &Grant, plant: &Plant| grant.place.limits() == 0 || grant.is_at(&plant.id);
        let has_role = |roles: &[Role], plant: &Plant| {
            own.iter().any(|grant| roles.contains(&grant.role) && holds_at(grant, plant))
        };
        let is_listed = |role| rules.hub_roles.contains(&role) && admin.has(role);
        let reviews_all = admin.has(HubRole::Owner) || is_listed(HubRole::ItAdmin);
        let reads_all = reviews_all
            || is_listed(HubRole::Auditor)
            || (is_listed(HubRole::AppAdmin) && admin.is_admin_of(&app.id));
        let reviews = |plant: &Plant| {
            reviews_all || admin.plants().contains(&plant.id) || has_role(&rules.reviewers, plant)
        };

        let mut plants = plants::of_org(conn, admin.org).await?;
        let in_all = plants.len();
        plants.retain(|plant| reads_all || reviews(plant) || has_role(&rules.readers, plant));
        if plants.is_empty() {
            return Ok(Err(forbidden(format!("{} does not let your roles read its records.", app.name))));
        }
        // A role in such an app needs approval, and passes the gate's checks of the account. A hub role is no way round.
        if app.tier >= Tier::Confidential {
            plants.retain(|plant| own.iter().any(|grant| holds_at(grant, plant)));
            if plants.is_empty() {
                let refusal = format!(
                    "{} is {}, so only someone with a role in it may read its records.",
                    app.name, app.tier
                );
                return Ok(Err(forbidden(refusal)));
            }
        }
        let reviews_at = plants.iter().filter(|plant| reviews(plant)).map(|plant| plant.id.clone()).collect();
        Ok(Ok(Self {
            admin: admin.clone(),
            reads_every_plant: plants.len() == in_all,
            app,
            plants,
            reviews_at,
        }))
    }

    /// For a long export, which must stop if its reader loses the right to it.
    pub async fn must_still_read(&self, platform: &Platform) -> OpResult<()> {
        let Some(user) = self.admin.user else { return Ok(()) };
        let lost = || forbidden("You may no longer read these records.");
        let conn = &mut platform.db.read();
        let console = apps::load(conn, &hub_roles::console_id()).await?;
        let access = gate::current_access(platform, conn, &console, user, None).await?.or(Err(lost()))?;
        let admin = Admin::new(&access, self.admin.origin.clone(), platform.now());
        let now = Self::of(platform, &admin, &self.app.id).await?;
        if self.plants.iter().all(|plant| now.reads(&plant.id)) { Ok(()) } else { Err(lost()) }
    }

    pub fn plant(&self, id: &PlantId) -> Option<&Plant> {
        self.plants.iter().find(|plant| plant.id == *id)
    }

    pub fn zone(&self, plant: &PlantId) -> Zone {
        self.plant(plant).map(|plant| plant.time_zone.clone()).unwrap_or_default()
    }

    pub fn reads(&self, plant: &PlantId) -> bool {
        self.plant(plant).is_some()
    }

    pub fn reviews(&self, plant: &PlantId) -> bool {
        self.reviews_at.contains(plant)
    }

    pub fn reviews_somewhere(&self) -> bool {
        !self.reviews_at.is_empty()
    }

    pub fn must_review(&self, plant: &PlantId) -> OpResult<()> {
        if self.reviews(plant) {
            Ok(())
        } else {
            Err(forbidden("You may read this plant's records, but not review them."))
        }
    }
}

fn rules_of(app: &App) -> OpResult<&RecordRules> {
    let off = || {
        forbidden(format!("{} has not turned Records on. Its admin can, in the app's settings.", app.name))
    };
    app.records.as_ref().ok_or_else(off)
}
