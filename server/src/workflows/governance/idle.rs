//! Disables people who have stopped using their accounts.

use fieldpass_protocol::ids::Role;
use fieldpass_protocol::time::DAY;

use crate::access::apps;
use crate::base::db::sql;
use crate::base::text::counted;
use crate::directory::people::User;
use crate::fronts::hub::Hub;
use crate::fronts::web::problem::Outcome;
use crate::platform::authority::It;
use crate::platform::hub_roles::HubRole;
use crate::platform::journal::Revoked;
use crate::platform::messages::{self, Message};
use crate::workflows::people::off_boarding;

/// In a minute.
const AT_ONCE: u32 = 200;

/// Owners and approvers are left, since nobody else could bring them back. So is an operator whose lease still
/// runs, who may be working offline, and the owner of an API token that is in use.
pub async fn disable_idle(hub: &Hub, it: &It, days: u32) -> Outcome<()> {
    let exempt: Vec<Role> =
        HubRole::ALL.iter().filter(|role| role.is_above_it()).map(|role| role.role()).collect();
    let idle = || {
        sql!(
            "SELECT * FROM users WHERE org_id = $1 AND active AND created_at < $2 AND COALESCE(last_sign_in_at, 0) < $2 AND COALESCE(switched_at, 0) < $2
               AND NOT EXISTS (SELECT 1 FROM sessions WHERE user_id = users.id AND ended_at IS NULL AND rotated_at >= $2)
               AND NOT EXISTS (SELECT 1 FROM sessions WHERE user_id = users.id AND device_id IS NOT NULL AND (rotated_at >= $2 OR lease_until > $3))
               AND id NOT IN (SELECT owner_id FROM api_tokens JOIN token_usage ON token_id = api_tokens.id WHERE org_id = $1 AND last_used_at >= $2)
               AND id NOT IN (SELECT user_id FROM grants WHERE app_id = $4 AND revoked_at IS NULL AND role",
            it.org,
            it.now - days * DAY,
            it.now,
            apps::console_id()
        )
        .within(&exempt)
        .push(") LIMIT ")
        .value(&AT_ONCE)
    };
    if idle().optional::<User>(&mut hub.db.read()).await?.is_none() {
        return Ok(());
    }
    let mut tx = hub.db.begin_exclusive().await?;
    let (people, reason) = (idle().all::<User>(&mut tx).await?, format!("idle for {days} days"));
    for user in &people {
        // They may still work here, so their account at the provider is not the hub's to touch.
        off_boarding::switch_off(&mut tx, it, user.id, &reason, "skipped: they are only idle").await?;
    }
    let message = Message {
        title: format!("{} disabled after {days} idle days", counted(people.len(), "person")),
        body: people.iter().map(|user| user.email.to_string()).collect::<Vec<_>>().join(", "),
        link: "/console/people?active=false".into(),
    };
    messages::tell_admins(&mut tx, it, messages::IT, &message).await?;
    hub.journal
        .record(&mut tx, &people.iter().map(|user| Revoked::User(user.id)).collect::<Vec<_>>(), it.now)
        .await?;
    Ok(tx.commit().await?)
}
