//! Finds the people who hold roles that a separation rule keeps apart.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::Serialize;

use crate::access::effective;
use crate::base::db::{Conn, DbResult};
use crate::base::text::Name;
use crate::directory::governance;
use crate::directory::people::Person;
use crate::platform::authority::Auditor;

#[derive(Serialize, JsonSchema)]
pub struct Conflict {
    pub person: Person,
    pub rule: Name,
    pub roles: Vec<String>,
}

/// People who held both sides of a rule before it was made, or who took emergency access. A new rule takes no role
/// away.
pub async fn conflicts(conn: &mut Conn, reader: &Auditor) -> DbResult<Vec<Conflict>> {
    let mut found = Vec::new();
    for rule in governance::of(conn, reader.org).await?.separations {
        let mut seen = BTreeSet::new();
        // Anyone with two of the roles has one that is not the first, so the first can be skipped.
        for duty in rule.roles.iter().skip(1) {
            for (user, held) in
                effective::holders(conn, reader.org, &duty.app, std::slice::from_ref(&duty.role), reader.now)
                    .await?
            {
                let theirs = held.iter().filter(|grant| rule.has(grant.app_and_role()));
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
