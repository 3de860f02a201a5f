//! An admin's checked authority.
//!
//! Each admin operation takes one of these types, and a caller gets one only from a live console sign-in
//! whose holder has the role *now*. So a check cannot be forgotten, by a route or by a page, and a token
//! does not outlive its role.

use std::collections::BTreeSet;
use std::ops::Deref;

use fieldpass_protocol::ids::{AppId, PlantId};
use fieldpass_protocol::problem::Code;

use crate::base::db::Sql;
use crate::platform::audit::Actor;
use crate::platform::error::{OpError, OpResult};
use crate::platform::hub_roles::HubRole;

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
pub enum StepUp {
    /// The organisation does not ask for it, or this is a program or the hub itself.
    NotAsked,
    Due,
    Done,
}

pub fn forbidden(detail: impl Into<String>) -> OpError {
    OpError::new(Code::InsufficientPermissions, detail)
}

impl Admin {
    /// `access::admin_rights` calls this, with the grants that the gate has just let through.
    pub fn with_roles(
        actor: Actor,
        roles: BTreeSet<HubRole>,
        plants: Vec<PlantId>,
        apps: Vec<AppId>,
    ) -> Self {
        Self { actor, roles, plants, apps, step_up: StepUp::NotAsked }
    }

    pub fn with_step_up(self, step_up: StepUp) -> Self {
        Self { step_up, ..self }
    }

    pub fn heads_a_plant(&self) -> bool {
        !self.plants.is_empty()
    }

    /// Where they are a Plant Head.
    pub fn plants(&self) -> &[PlantId] {
        &self.plants
    }

    pub fn is_admin_of(&self, app: &AppId) -> bool {
        self.apps.contains(app)
    }

    pub fn has_stepped_up(&self) -> bool {
        self.step_up == StepUp::Done
    }

    /// For actions that would do much harm from a stolen browser. Revoking a device, a role or a token never needs
    /// it.
    pub fn must_have_stepped_up(&self) -> OpResult<()> {
        match self.step_up {
            StepUp::Due => Err(OpError::new(
                Code::StepUpRequired,
                "This needs a second factor from the last 15 minutes. Nothing was changed.",
            )),
            StepUp::NotAsked | StepUp::Done => Ok(()),
        }
    }

    /// The authority `A`, or a refusal that says who has it.
    pub fn to<A: Authority>(&self) -> OpResult<A> {
        A::of(self).ok_or_else(|| forbidden(format!("This needs {}.", A::WHO)))
    }

    /// Marks the admin's actions as done through an API token, for the audit log.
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

    /// Whether they are an Owner or an IT admin.
    pub fn is_it_admin(&self) -> bool {
        self.has(HubRole::Owner) || self.has(HubRole::ItAdmin)
    }

    pub fn covers(&self, plant: &PlantId) -> bool {
        self.is_it_admin() || self.plants.contains(plant)
    }

    pub fn runs(&self, app: &AppId) -> bool {
        self.is_it_admin() || self.apps.contains(app)
    }

    /// Narrows a query to the plants covered. `column` is written as ` AND plant_id`.
    pub fn limit_to_plants(&self, query: Sql, column: &'static str) -> Sql {
        if self.is_it_admin() { query } else { query.push(column).within(&self.plants) }
    }

    pub fn limit_to_apps(&self, query: Sql, column: &'static str) -> Sql {
        if self.is_it_admin() { query } else { query.push(column).within(&self.apps) }
    }

    pub fn must_be_owner(&self, to: &str) -> OpResult<()> {
        if self.has(HubRole::Owner) { Ok(()) } else { Err(forbidden(format!("Only an Owner may {to}."))) }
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

/// Declares authority types. Owners and IT admins hold each one, and so do the roles listed.
macro_rules! authorities {
    ($($(#[$doc:meta])* $name:ident = [$($role:ident),*], $who:literal;)+) => {$(
        $(#[$doc])*
        pub struct $name(Admin);

        impl Authority for $name {
            const WHO: &'static str = $who;

            fn of(admin: &Admin) -> Option<Self> {
                (admin.is_it_admin() $(|| admin.has(HubRole::$role))*).then(|| Self(admin.clone()))
            }
        }

        impl Deref for $name {
            type Target = Admin;

            fn deref(&self) -> &Admin {
                &self.0
            }
        }
    )+};
}

authorities! {
    /// Over the whole organisation.
    ItAuthority = [], "an Owner or an IT admin";
    /// Over devices and held captures, at the plants that it [covers](Admin::covers).
    PlantAuthority = [PlantHead], "a Plant Head, an Owner or an IT admin";
    /// Over the rules and tokens of the apps that it [runs](Admin::runs).
    AppAuthority = [AppAdmin], "an app admin, an Owner or an IT admin";
    /// Over the grants that the admin may give.
    Grantor = [PlantHead, AppAdmin], "a Plant Head, an app admin, an Owner or an IT admin";
    /// To see the access reviews of their apps, or as an auditor all.
    Reviewer = [AppAdmin, Auditor], "an app admin, an auditor, an Owner or an IT admin";
    /// To ask for records, or for an API token that reads them. Each app says whether it lets them.
    PossibleReader = [PlantHead, AppAdmin, Auditor, RecordsReader], "a hub role that can read records";
    /// To read the audit log and who has what.
    Auditor = [Auditor], "an auditor, an Owner or an IT admin";
}

impl ItAuthority {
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
