//! An admin's checked authority.
//!
//! Each admin operation takes one of these types, and a caller gets one only from a live console sign-in
//! whose holder has the role *now*. So a check cannot be forgotten, by a route or by a page, and a token
//! does not outlive its role.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use fieldpass_protocol::ids::{AppId, PlantId, Role};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::time::Timestamp;

use crate::access::apps::{self, App};
use crate::access::assurance::{Assurance, Level};
use crate::access::gate::Access;
use crate::access::grants::Grant;
use crate::base::db::Sql;
use crate::directory::orgs::security::{self, Security};
use crate::fronts::hub::Hub;
use crate::fronts::web::openapi::{Input, Notes};
use crate::fronts::web::origin::Origin;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::Actor;
use crate::platform::hub_roles::HubRole;
use crate::sign_in::oauth::bearer::{self, SignedIn};

pub const WRONG_NETWORK: &str =
    "Your organisation does not open the console from this network. Use its own, or ask an Owner.";

/// Someone with any hub role.
#[derive(Clone)]
pub struct Admin {
    actor: Actor,
    roles: BTreeSet<HubRole>,
    /// Where they are a Plant Head.
    plants: Vec<PlantId>,
    /// Where they are an app admin.
    apps: Vec<AppId>,
    step_up: StepUp,
}

#[derive(Clone, Copy, PartialEq)]
enum StepUp {
    /// The organisation does not ask for it, or this is a program or the hub itself.
    NotAsked,
    Due,
    Done,
}

pub fn forbidden(detail: impl Into<String>) -> Problem {
    Problem::new(Code::InsufficientPermissions, detail)
}

impl Admin {
    pub fn new(access: &Access, origin: Origin, now: Timestamp) -> Self {
        let grants = || access.grants.iter();
        Self {
            actor: access.user.actor(origin, now),
            roles: grants().filter_map(Grant::hub_role).collect(),
            plants: grants().filter_map(|grant| grant.place.plant.clone()).collect(),
            apps: grants().filter_map(|grant| grant.for_app.clone()).collect(),
            step_up: StepUp::NotAsked,
        }
    }

    /// For a person, who is held to the organisation's networks and to step-up.
    pub async fn signed_in(hub: &Hub, signed_in: &SignedIn, origin: Origin) -> Outcome<Self> {
        let security = security::of(&mut hub.db.read(), signed_in.access.user.org_id).await?;
        Self::under(&security, &signed_in.access, &signed_in.session.assurance, origin, hub.now())
    }

    pub fn under(
        security: &Security,
        access: &Access,
        assurance: &Assurance,
        origin: Origin,
        now: Timestamp,
    ) -> Outcome<Self> {
        if !security.opens_console_to(&origin) {
            return Err(forbidden(WRONG_NETWORK));
        }
        let step_up = match (assurance.reaches(Level::StepUp, now), security.step_up) {
            (true, _) => StepUp::Done,
            (false, true) => StepUp::Due,
            (false, false) => StepUp::NotAsked,
        };
        Ok(Self { step_up, ..Self::new(access, origin, now) })
    }

    pub fn has_stepped_up(&self) -> bool {
        self.step_up == StepUp::Done
    }

    /// For what would be costly in a stolen browser's hands. Revoking a device, a role or a token never waits for it.
    pub fn must_have_stepped_up(&self) -> Outcome<()> {
        match self.step_up {
            StepUp::Due => Err(Problem::new(
                Code::StepUpRequired,
                "This needs a second factor from the last 15 minutes. Nothing was changed.",
            )),
            StepUp::NotAsked | StepUp::Done => Ok(()),
        }
    }

    pub fn to<A: Authority>(&self) -> Outcome<A> {
        A::of(self).ok_or_else(|| forbidden(format!("This needs {}.", A::WHO)))
    }

    /// For what is done in their name by an API token.
    pub fn through(mut self, token: impl std::fmt::Display) -> Self {
        let client = self.actor.origin.user_agent.take().unwrap_or_default();
        self.actor.origin.user_agent = Some(format!("API token {token} {client}").trim_end().into());
        self
    }

    pub fn roles(&self) -> Vec<HubRole> {
        self.roles.iter().copied().collect()
    }

    pub fn has(&self, role: HubRole) -> bool {
        self.roles.contains(&role)
    }

    pub fn is_it(&self) -> bool {
        self.has(HubRole::Owner) || self.has(HubRole::ItAdmin)
    }

    pub fn covers(&self, plant: &PlantId) -> bool {
        self.is_it() || self.plants.contains(plant)
    }

    pub fn runs(&self, app: &AppId) -> bool {
        self.is_it() || self.apps.contains(app)
    }

    /// Narrows a query to the plants covered. `column` is written as ` AND plant_id`.
    pub fn limit_to_plants(&self, query: Sql, column: &'static str) -> Sql {
        if self.is_it() { query } else { query.push(column).within(&self.plants) }
    }

    pub fn limit_to_apps(&self, query: Sql, column: &'static str) -> Sql {
        if self.is_it() { query } else { query.push(column).within(&self.apps) }
    }

    pub fn must_be_owner(&self, to: &str) -> Outcome<()> {
        if self.has(HubRole::Owner) { Ok(()) } else { Err(forbidden(format!("Only an Owner may {to}."))) }
    }

    /// For acting on a whole account. `to` is a verb whose object is its holder.
    pub fn must_equal(&self, held: &[Grant], to: &str) -> Outcome<()> {
        match held.iter().filter_map(Grant::hub_role).find(|role| role.is_above_it()) {
            Some(_) => self.must_be_owner(&format!("{to} an Owner or an approver")),
            None => Ok(()),
        }
    }

    pub fn grants_in(&self, app: &App) -> bool {
        self.runs(&app.id) || (app.on_devices() && !self.plants.is_empty())
    }

    /// Nobody gives or takes a role above their own level, or beyond their own plants and apps.
    pub fn may_grant(&self, app: &App, role: &Role, plant: Option<&PlantId>) -> Outcome<()> {
        if !self.grants_in(app) {
            return Err(forbidden(format!("You may not change who has access to {}.", app.name)));
        }
        match HubRole::of(&app.id, role) {
            Some(role) if role.is_above_it() => self.must_be_owner(&format!("give or take the role {role}")),
            _ if self.runs(&app.id) || plant.is_some_and(|plant| self.covers(plant)) => Ok(()),
            _ => Err(forbidden("A Plant Head gives and takes roles at their own plants only.")),
        }
    }
}

impl Deref for Admin {
    type Target = Actor;

    fn deref(&self) -> &Actor {
        &self.actor
    }
}

pub trait Authority: Sized {
    const WHO: &'static str;

    fn of(admin: &Admin) -> Option<Self>;
}

impl Authority for Admin {
    const WHO: &'static str = "any hub role";

    fn of(admin: &Admin) -> Option<Self> {
        Some(admin.clone())
    }
}

macro_rules! extracted {
    ($name:ident) => {
        impl FromRequestParts<Arc<Hub>> for $name {
            type Rejection = Problem;

            async fn from_request_parts(parts: &mut Parts, hub: &Arc<Hub>) -> Outcome<Self> {
                let signed_in = bearer::authenticate(hub, parts, Some(&apps::console_id())).await?;
                Admin::signed_in(hub, &signed_in, Origin::of(parts, &hub.trusted_proxies)).await?.to()
            }
        }

        impl Input for $name {
            fn describe(notes: &mut Notes<'_>) {
                notes.needs(&["console"], Self::WHO);
            }
        }
    };
}

extracted!(Admin);

/// Each is held by IT, and by the roles listed.
macro_rules! authorities {
    ($($(#[$doc:meta])* $name:ident = [$($role:ident),*], $who:literal;)+) => {$(
        $(#[$doc])*
        pub struct $name(Admin);

        impl Authority for $name {
            const WHO: &'static str = $who;

            fn of(admin: &Admin) -> Option<Self> {
                (admin.is_it() $(|| admin.has(HubRole::$role))*).then(|| Self(admin.clone()))
            }
        }

        impl Deref for $name {
            type Target = Admin;

            fn deref(&self) -> &Admin {
                &self.0
            }
        }

        extracted!($name);
    )+};
}

authorities! {
    /// Over the whole organisation.
    It = [], "an Owner or an IT admin";
    /// Over devices and held captures, at the plants that it [covers](Admin::covers).
    PlantAuthority = [PlantHead], "a Plant Head, an Owner or an IT admin";
    /// Over the rules and tokens of the apps that it [runs](Admin::runs).
    AppAuthority = [AppAdmin], "an app admin, an Owner or an IT admin";
    /// Over the grants that it [may give](Admin::may_grant).
    Grantor = [PlantHead, AppAdmin], "a Plant Head, an app admin, an Owner or an IT admin";
    /// To see the access reviews of their apps, or as an auditor all.
    Reviewer = [AppAdmin, Auditor], "an app admin, an auditor, an Owner or an IT admin";
    /// To read the audit log and who has what.
    Auditor = [Auditor], "an auditor, an Owner or an IT admin";
}

impl It {
    /// For setting up from the command line, and for carrying out what has been approved.
    pub fn of_the_hub(actor: Actor) -> Self {
        Self(Admin {
            actor,
            roles: [HubRole::Owner].into(),
            plants: Vec::new(),
            apps: Vec::new(),
            step_up: StepUp::NotAsked,
        })
    }
}

/// Whether these console grants give authority over a plant's devices.
pub fn heads_plant(grants: &[Grant], plant: &PlantId) -> bool {
    grants.iter().any(|grant| match grant.hub_role() {
        Some(HubRole::Owner | HubRole::ItAdmin) => true,
        Some(HubRole::PlantHead) => grant.is_at(plant),
        _ => false,
    })
}
