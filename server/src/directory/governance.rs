//! An organisation's governance rules: idle accounts, access reviews, separation of duties and people's attributes.

use std::collections::{BTreeMap, BTreeSet};

use fieldpass_protocol::ids::{AppId, OrgId, Role};
use fieldpass_protocol::policy::FactType;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::db::{Conn, DbError, DbResult, Json, sql};
use crate::base::text::Name;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Governance {
    /// Disable a person after so many days with no sign-in and no refresh.
    pub idle_days: Option<u32>,
    /// Open a review of each app this often.
    pub review_days: Option<u32>,
    pub separations: Vec<Separation>,
    /// What admins may record about people, for policies to use.
    pub attributes: BTreeMap<String, FactType>,
}

/// Nobody may hold two of these roles, wherever each holds.
#[derive(Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Separation {
    pub name: Name,
    pub roles: BTreeSet<AppRole>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Duty")]
pub struct AppRole {
    pub app: AppId,
    pub role: Role,
}

type AppAndRole<'a> = (&'a AppId, &'a Role);

impl Separation {
    pub fn has(&self, pair: AppAndRole<'_>) -> bool {
        self.roles.iter().any(|app_role| (&app_role.app, &app_role.role) == pair)
    }
}

impl Governance {
    /// Why `new` cannot be held beside `held`, if it cannot.
    pub fn conflict(&self, held: &[AppAndRole<'_>], new: AppAndRole<'_>) -> Option<String> {
        self.separations.iter().filter(|rule| rule.has(new)).find_map(|rule| {
            let (app, role) = held.iter().find(|other| **other != new && rule.has(**other))?;
            Some(format!("The rule “{}” keeps {} in {} apart from {role} in {app}.", rule.name, new.1, new.0))
        })
    }
}

pub async fn of(conn: &mut Conn, org: OrgId) -> DbResult<Governance> {
    let mut found = sql!("SELECT governance FROM orgs WHERE id = $1", org).cached(conn).await?;
    found.pop().map(|(Json(rules),)| rules).ok_or(DbError::NoRow)
}
