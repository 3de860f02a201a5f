//! An admin's checked authority.
//!
//! Each admin operation takes one of these types, and a request gets one only by showing a live
//! console token whose holder has the role *now*. So a check cannot be forgotten, and a token does
//! not outlive its role.

use std::ops::Deref;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use fieldpass_protocol::ids::{PlantId, Role};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::words;

use super::grants::Grant;
use crate::apps;
use crate::audit::Actor;
use crate::db::Sql;
use crate::hub::Hub;
use crate::oauth::bearer;
use crate::text::literal;
use crate::web::origin::Origin;
use crate::web::problem::{Outcome, Problem};

words! {
    /// The roles of the `console` app.
    pub enum HubRole {
        Owner = "owner",
        ItAdmin = "it_admin",
        PlantHead = "plant_head",
        Auditor = "auditor",
        ConfidentialApprover = "confidential_approver",
        SecretApprover = "secret_approver",
    }
}

impl HubRole {
    pub fn role(self) -> Role {
        literal(self.as_str())
    }

    pub fn is(self, role: &Role) -> bool {
        role.as_str() == self.as_str()
    }
}

struct Admin {
    actor: Actor,
    grants: Vec<Grant>,
}

impl Admin {
    async fn of(parts: &Parts, hub: &Hub) -> Outcome<Self> {
        let access = bearer::authenticate(hub, parts, Some(&apps::console_id())).await?.access;
        let origin = Origin::of(parts, &hub.trusted_proxies);
        let actor = Actor { org: access.user.org_id, user: Some(access.user.id), origin, now: hub.now() };
        Ok(Self { actor, grants: access.grants })
    }

    fn has(&self, role: HubRole) -> bool {
        self.grants.iter().any(|grant| role.is(&grant.role))
    }

    fn is_it(&self) -> bool {
        self.has(HubRole::Owner) || self.has(HubRole::ItAdmin)
    }
}

fn needs(who: &str) -> Problem {
    Problem::new(Code::InsufficientPermissions, format!("This needs {who}."))
}

/// An Owner or an IT admin: authority over the whole organisation.
pub struct It {
    actor: Actor,
    is_owner: bool,
}

impl It {
    /// For setting up, from the command line.
    pub fn of_the_hub(actor: Actor) -> Self {
        Self { actor, is_owner: true }
    }

    pub fn must_be_owner(&self, to: &str) -> Outcome<()> {
        if self.is_owner {
            Ok(())
        } else {
            Err(Problem::new(Code::InsufficientPermissions, format!("Only an Owner may {to}.")))
        }
    }
}

impl FromRequestParts<Arc<Hub>> for It {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, hub: &Arc<Hub>) -> Outcome<Self> {
        let admin = Admin::of(parts, hub).await?;
        if !admin.is_it() {
            return Err(needs("an Owner or an IT admin"));
        }
        Ok(Self { is_owner: admin.has(HubRole::Owner), actor: admin.actor })
    }
}

/// Authority over devices and held captures: a Plant Head's at their own plants, IT's at all.
pub struct PlantAuthority {
    actor: Actor,
    only: Option<Vec<PlantId>>,
}

impl PlantAuthority {
    pub fn covers(&self, plant: &PlantId) -> bool {
        self.only.as_ref().is_none_or(|plants| plants.contains(plant))
    }

    /// Narrows a query to the plants covered. `column` is written as ` AND plant_id`.
    pub fn limit(&self, query: Sql, column: &'static str) -> Sql {
        match &self.only {
            Some(plants) => query.push(column).within(plants),
            None => query,
        }
    }
}

impl FromRequestParts<Arc<Hub>> for PlantAuthority {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, hub: &Arc<Hub>) -> Outcome<Self> {
        let admin = Admin::of(parts, hub).await?;
        let headed = admin.grants.iter().filter(|grant| HubRole::PlantHead.is(&grant.role));
        let only =
            (!admin.is_it()).then(|| headed.filter_map(|grant| grant.plant_id.clone()).collect::<Vec<_>>());
        if only.as_ref().is_some_and(Vec::is_empty) {
            return Err(needs("a Plant Head, an Owner or an IT admin"));
        }
        Ok(Self { actor: admin.actor, only })
    }
}

/// May read the audit log.
pub struct Auditor {
    actor: Actor,
}

impl FromRequestParts<Arc<Hub>> for Auditor {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, hub: &Arc<Hub>) -> Outcome<Self> {
        let admin = Admin::of(parts, hub).await?;
        if !admin.is_it() && !admin.has(HubRole::Auditor) {
            return Err(needs("an auditor, an Owner or an IT admin"));
        }
        Ok(Self { actor: admin.actor })
    }
}

macro_rules! acts {
    ($($authority:ty),+) => {$(
        impl Deref for $authority {
            type Target = Actor;

            fn deref(&self) -> &Actor {
                &self.actor
            }
        }
    )+};
}
acts!(It, PlantAuthority, Auditor);

/// Whether these console grants give authority over a plant's devices.
pub fn heads_plant(grants: &[Grant], plant: &PlantId) -> bool {
    grants.iter().any(|grant| {
        let role = &grant.role;
        HubRole::Owner.is(role)
            || HubRole::ItAdmin.is(role)
            || (HubRole::PlantHead.is(role) && grant.is_at(plant))
    })
}
