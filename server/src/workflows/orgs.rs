//! Makes an organisation, with its first Owner.

use std::time::Duration;

use fieldpass_protocol::ids::OrgId;
use fieldpass_protocol::time::Timestamp;
use serde_json::json;

use crate::access::granting;
use crate::access::grants::NewGrant;
use crate::base::db::{ExclusiveTx, sql};
use crate::base::text::Name;
use crate::directory::orgs::security::SecurityRules;
use crate::directory::people::{self, NewUser, User};
use crate::directory::tier::Tier;
use crate::platform::audit::{Actor, Event};
use crate::platform::authority::ItAuthority;
use crate::platform::error::OpResult;
use crate::platform::hub_roles::{self, HubRole};
use crate::platform::providers::is_local;
use crate::workflows::security_settings;

/// Makes an organisation with its first Owner, and returns the hub's own authority over it.
pub async fn create(
    tx: &mut ExclusiveTx,
    name: &Name,
    owner: NewUser,
    now: Timestamp,
) -> OpResult<(ItAuthority, User)> {
    let it = ItAuthority::of_the_hub(Actor::the_hub(OrgId::generate(now), now));
    // The oldest organisation is trusted as the hub's operator, so a clock that was set back must not change which
    // one that is.
    let (newest,): (Option<Timestamp>,) = sql!("SELECT MAX(created_at) FROM orgs").one(tx).await?;
    let created_at = newest.map_or(now, |newest| now.max(newest + Duration::from_millis(1)));
    sql!("INSERT INTO orgs (id, name, created_at) VALUES ($1, $2, $3)", it.org, *name, created_at)
        .run(tx)
        .await?;
    it.did(Event::OrgCreated).details(json!({ "name": name })).record(tx).await?;
    if is_local(&owner.provider) {
        let rules = SecurityRules {
            local_accounts: true,
            local_tier: Tier::Confidential,
            ..SecurityRules::default()
        };
        security_settings::store(tx, &it, rules).await?;
    }
    let owner = people::register(tx, &it, owner).await?;
    granting::grant(tx, &it, &owner, NewGrant::of(hub_roles::console_id(), HubRole::Owner.role())).await?;
    Ok((it, owner))
}
