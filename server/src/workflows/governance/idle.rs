//! Disables people who have stopped using their accounts.

use fieldpass_protocol::ids::Role;
use fieldpass_protocol::time::DAY;

use crate::access::admins;
use crate::base::db::sql;
use crate::base::text::counted;
use crate::directory::people::User;
use crate::platform::authority::ItAuthority;
use crate::platform::error::OpResult;
use crate::platform::hub_roles::{self, HubRole};
use crate::platform::journal::Revoked;
use crate::platform::messages::Message;
use crate::platform::state::Platform;
use crate::workflows::people::off_boarding;

/// The most people disabled in one run of housekeeping, which comes once a minute.
const BATCH: u32 = 200;

/// Owners and approvers are exempt, since nobody else could bring them back. So is an operator whose lease still runs,
/// who may be working offline. So is the owner of an API token that is in use.
pub async fn disable_idle(platform: &Platform, it: &ItAuthority, days: u32) -> OpResult<()> {
    let exempt: Vec<Role> =
        HubRole::ALL.iter().filter(|role| role.outranks_it_admin()).map(|role| role.role()).collect();
    let idle = || {
        sql!(
            "SELECT * FROM current_users users WHERE org_id = $1 AND active AND created_at < $2 AND COALESCE(last_sign_in_at, 0) < $2 AND COALESCE(switched_at, 0) < $2
               AND NOT EXISTS (SELECT 1 FROM sessions WHERE user_id = users.id AND ended_at IS NULL AND rotated_at >= $2)
               AND NOT EXISTS (SELECT 1 FROM sessions WHERE user_id = users.id AND device_id IS NOT NULL AND (rotated_at >= $2 OR lease_until > $3))
               AND id NOT IN (SELECT owner_id FROM api_tokens JOIN token_usage ON token_id = api_tokens.id WHERE org_id = $1 AND last_used_at >= $2)
               AND id NOT IN (SELECT user_id FROM current_grants WHERE app_id = $4 AND revoked_at IS NULL AND role",
            it.org,
            platform.steady_time.read().before(days * DAY),
            it.now,
            hub_roles::console_id()
        )
        .within(&exempt)
        .push(") LIMIT ")
        .value(&BATCH)
    };
    if idle().optional::<User>(&mut platform.db.read()).await?.is_none() {
        return Ok(());
    }
    let mut tx = platform.db.begin_exclusive_in(it.org).await?;
    let people = idle().all::<User>(&mut tx).await?;
    let reason = format!("idle for {days} days");
    for user in &people {
        // They may still work here, so their account at the provider is not the hub's to touch.
        off_boarding::deactivate(&mut tx, it, user.id, &reason, "skipped: they are only idle").await?;
    }
    let message = Message {
        title: format!("{} disabled after {days} idle days", counted(people.len(), "person")),
        body: people.iter().map(|user| user.email.to_string()).collect::<Vec<_>>().join(", "),
        link: "/console/people?active=false".into(),
    };
    admins::tell(&mut tx, it, admins::IT, &message).await?;
    platform
        .journal
        .record(&mut tx, &people.iter().map(|user| Revoked::User(user.id)).collect::<Vec<_>>(), it.now)
        .await?;
    Ok(tx.commit().await?)
}
