//! An organisation's standing rules about access, and the work that keeps them.

use std::collections::{BTreeMap, BTreeSet};

use fieldpass_protocol::ids::{AppId, OrgId, Role};
use fieldpass_protocol::policy::{FactType, is_fact_name};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::access::{apps, effective, policies};
use crate::base::db::{Conn, DbError, DbResult, Json, sql};
use crate::base::text::Name;
use crate::directory::people::Person;
use crate::fronts::hub::Hub;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::{Actor, Event};
use crate::platform::authority::{Auditor, It};
use crate::workflows::governance::{idle, reviews};

const MOST_ATTRIBUTES: usize = 32;
const MOST_SEPARATIONS: usize = 200;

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
    pub roles: BTreeSet<Duty>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Duty {
    pub app: AppId,
    pub role: Role,
}

type Pair<'a> = (&'a AppId, &'a Role);

impl Separation {
    fn has(&self, pair: Pair<'_>) -> bool {
        self.roles.iter().any(|duty| (&duty.app, &duty.role) == pair)
    }
}

impl Governance {
    /// Why `new` cannot be held beside `held`, if it cannot.
    pub fn conflict(&self, held: &[Pair<'_>], new: Pair<'_>) -> Option<String> {
        self.separations.iter().filter(|rule| rule.has(new)).find_map(|rule| {
            let (app, role) = held.iter().find(|other| **other != new && rule.has(**other))?;
            Some(format!("The rule “{}” keeps {} in {} apart from {role} in {app}.", rule.name, new.1, new.0))
        })
    }

    async fn vet(&self, conn: &mut Conn, it: &It, before: &Self) -> Outcome<()> {
        let is_within = |days: Option<u32>, least| days.is_none_or(|days| (least..=730).contains(&days));
        let is_unfit = |name: &&String| !is_fact_name(name) || policies::own_attributes().contains_key(*name);
        let is_retyped = |(name, kind): &(&String, &FactType)| {
            before.attributes.get(*name).is_some_and(|was| was != *kind)
        };
        let fault = if !is_within(self.idle_days, 30) {
            "The idle time must be from 30 to 730 days.".into()
        } else if !is_within(self.review_days, 7) {
            "Reviews must be from 7 to 730 days apart.".into()
        } else if self.attributes.len() > MOST_ATTRIBUTES || self.separations.len() > MOST_SEPARATIONS {
            format!("There may be {MOST_ATTRIBUTES} attributes and {MOST_SEPARATIONS} separation rules.")
        } else if let Some(name) = self.attributes.keys().find(is_unfit) {
            format!(
                "An attribute cannot be called {name:?}. Use letters, digits and _, and no name that the hub supplies itself."
            )
        } else if let Some((name, _)) = self.attributes.iter().find(is_retyped) {
            format!("The type of {name} cannot change, since people have values of the old one.")
        } else if let Some(rule) = self.separations.iter().find(|rule| rule.roles.len() < 2) {
            format!("The rule “{}” must name two roles or more.", rule.name)
        } else {
            for duty in self
                .separations
                .iter()
                .filter(|rule| !before.separations.contains(rule))
                .flat_map(|rule| &rule.roles)
            {
                if !apps::require(conn, it.org, &duty.app).await?.roles.contains_key(&duty.role) {
                    return Err(Problem::invalid(format!("{} has no role {}.", duty.app, duty.role)));
                }
            }
            return Ok(());
        };
        Err(Problem::invalid(fault))
    }
}

pub async fn of(conn: &mut Conn, org: OrgId) -> DbResult<Governance> {
    let mut found = sql!("SELECT governance FROM orgs WHERE id = $1", org).steady(conn).await?;
    found.pop().map(|(Json(rules),)| rules).ok_or(DbError::NoRow)
}

pub async fn change(hub: &Hub, it: &It, edit: impl FnOnce(&mut Governance)) -> Outcome<Governance> {
    it.must_have_stepped_up()?;
    let mut tx = hub.db.begin_exclusive().await?;
    let before = of(&mut tx, it.org).await?;
    let mut after = before.clone();
    edit(&mut after);
    after.vet(&mut tx, it, &before).await?;
    if after.attributes != before.attributes {
        policies::must_fit(&mut tx, it, &before, &after).await?;
        policies::renew_leases(&mut tx, it, None).await?;
    }
    if after != before {
        sql!("UPDATE orgs SET governance = $2 WHERE id = $1", it.org, Json(after.clone()))
            .run(&mut tx)
            .await?;
        it.did(Event::GovernanceChanged)
            .details(json!({ "before": before, "after": after }))
            .record(&mut tx)
            .await?;
        tx.commit().await?;
    }
    Ok(after)
}

#[derive(Serialize, JsonSchema)]
pub struct Conflict {
    pub person: Person,
    pub rule: Name,
    pub roles: Vec<String>,
}

/// Those who held both sides of a rule before it was made, or took emergency access. A new rule takes nothing away.
pub async fn conflicts(conn: &mut Conn, reader: &Auditor) -> DbResult<Vec<Conflict>> {
    let mut found = Vec::new();
    for rule in of(conn, reader.org).await?.separations {
        let mut seen = BTreeSet::new();
        // Whoever has two has one besides the first.
        for duty in rule.roles.iter().skip(1) {
            for (user, held) in
                effective::holders(conn, reader.org, &duty.app, std::slice::from_ref(&duty.role), reader.now)
                    .await?
            {
                let theirs = held.iter().filter(|grant| rule.has((&grant.app_id, &grant.role)));
                let roles: BTreeSet<String> =
                    theirs.map(|grant| format!("{} in {}", grant.role, grant.app_id)).collect();
                if roles.len() > 1 && seen.insert(user.id) {
                    found.push(Conflict {
                        person: user.into(),
                        rule: rule.name.clone(),
                        roles: roles.into_iter().collect(),
                    });
                }
            }
        }
    }
    Ok(found)
}

pub async fn keep_up(hub: &Hub) -> Outcome<()> {
    let all = sql!("SELECT id, governance FROM orgs WHERE governance <> '{}'")
        .all::<(OrgId, Json<Governance>)>(&mut hub.db.read())
        .await?;
    for (org, rules) in all {
        let it = It::of_the_hub(Actor::the_hub(org, hub.now()));
        if let Some(days) = rules.idle_days {
            idle::disable_idle(hub, &it, days).await?;
        }
        if let Some(days) = rules.review_days {
            reviews::open_due(hub, &it, days).await?;
        }
    }
    Ok(())
}
