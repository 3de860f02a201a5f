//! What admins know of a person for policies to use, such as their skills.

use fieldpass_protocol::ids::UserId;
use fieldpass_protocol::json;
use fieldpass_protocol::limits::KIB;
use fieldpass_protocol::policy::{FactType, Facts};
use serde_json::json;

use crate::access::policies;
use crate::base::db::{Conn, Db, DbResult, Json, sql};
use crate::directory::governance::{self, Governance};
use crate::directory::people;
use crate::platform::audit::Event;
use crate::platform::authority::ItAuthority;
use crate::platform::error::{OpError, OpResult};

/// They travel in each lease.
const MOST_BYTES: usize = 4 * KIB;

/// Each that the organisation declares, empty unless it has been set.
pub async fn of(conn: &mut Conn, rules: &Governance, user: UserId) -> DbResult<Facts> {
    let (stored,): (Option<Json<Facts>>,) =
        sql!("SELECT attributes FROM users WHERE id = $1", user).one(conn).await?;
    let mut stored = stored.unwrap_or_default().0;
    let each = rules.attributes.iter().map(|(name, kind)| {
        (
            name.clone(),
            stored
                .remove(name)
                .filter(|value| FactType::of(value) == Some(*kind))
                .unwrap_or_else(|| kind.empty()),
        )
    });
    Ok(each.collect())
}

/// Those that are not named stay as they are, and a null empties one.
pub async fn set(db: &Db, it: &ItAuthority, user: UserId, changes: Facts) -> OpResult<Facts> {
    let mut tx = db.begin_exclusive().await?;
    people::require(&mut tx, it, user).await?;
    let rules = governance::of(&mut tx, it.org).await?;
    let before = of(&mut tx, &rules, user).await?;
    let mut after = before.clone();
    for (name, value) in changes {
        let kind = *rules
            .attributes
            .get(&name)
            .ok_or_else(|| OpError::invalid(format!("No attribute {name} is declared.")))?;
        let value = if value.is_null() { kind.empty() } else { value };
        if FactType::of(&value) != Some(kind) {
            return Err(OpError::invalid(format!("{name} must be of the type {kind}.")));
        }
        after.insert(name, value);
    }
    if json::to_string(&after).len() > MOST_BYTES {
        return Err(OpError::invalid(format!(
            "A person's attributes are at most {} KiB in all.",
            MOST_BYTES / KIB
        )));
    }
    if after != before {
        sql!("UPDATE users SET attributes = $2 WHERE id = $1", user, Json(after.clone()))
            .run(&mut tx)
            .await?;
        it.did(Event::UserUpdated)
            .user(user)
            .details(json!({ "before": before, "after": after }))
            .record(&mut tx)
            .await?;
        policies::renew_leases(&mut tx, it, Some(&[user])).await?;
        tx.commit().await?;
    }
    Ok(after)
}
