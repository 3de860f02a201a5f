//! Organisations. Everything else belongs to one, and a hub with only one never shows the concept.

pub mod invitations;
pub mod password_rules;
pub mod security;

use fieldpass_protocol::ids::OrgId;
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use self::security::SecurityRules;
use crate::access::apps::{self, Tier};
use crate::access::grants::{self, NewGrant};
use crate::base::db::{Conn, DbResult, Tx, record, sql};
use crate::base::text::Name;
use crate::directory::people::{self, NewUser, User};
use crate::fronts::hub::Hub;
use crate::fronts::web::problem::Outcome;
use crate::platform::audit::{Actor, Event};
use crate::platform::authority::It;
use crate::platform::hub_roles::HubRole;
use crate::sign_in::providers::is_local;

record! {
    #[derive(Serialize, JsonSchema)]
    pub struct Organisation {
        pub id: OrgId,
        pub name: String,
    }
}

/// Makes an organisation with its first Owner, and returns the hub's own authority over it. `tx` must be exclusive.
pub async fn create(tx: &mut Tx, name: &Name, owner: NewUser, now: Timestamp) -> Outcome<(It, User)> {
    let it = It::of_the_hub(Actor::the_hub(OrgId::generate(now), now));
    sql!("INSERT INTO orgs (id, name, created_at) VALUES ($1, $2, $3)", it.org, *name, now).run(tx).await?;
    it.did(Event::OrgCreated).details(json!({ "name": name })).record(tx).await?;
    if is_local(&owner.provider) {
        let rules = SecurityRules {
            local_accounts: true,
            local_tier: Tier::Confidential,
            ..SecurityRules::default()
        };
        security::store(tx, &it, rules).await?;
    }
    let owner = people::register(tx, &it, owner).await?;
    grants::grant(tx, &it, &owner, NewGrant::of(apps::console_id(), HubRole::Owner.role())).await?;
    Ok((it, owner))
}

/// The organisation that the hub was set up for. Its log takes the entries that belong to no other.
pub async fn first(conn: &mut Conn) -> DbResult<Option<OrgId>> {
    Ok(sql!("SELECT id FROM orgs ORDER BY created_at, id LIMIT 1").optional(conn).await?.map(|(id,)| id))
}

/// For an id that came from another row.
pub async fn load(conn: &mut Conn, id: OrgId) -> DbResult<Organisation> {
    sql!("SELECT id, name FROM orgs WHERE id = $1", id).one(conn).await
}

pub async fn are_several(conn: &mut Conn) -> DbResult<bool> {
    Ok(sql!("SELECT id FROM orgs LIMIT 2").all::<(OrgId,)>(conn).await?.len() > 1)
}

pub async fn any_has_local_accounts(conn: &mut Conn) -> DbResult<bool> {
    Ok(sql!("SELECT id FROM orgs WHERE local_accounts LIMIT 1").optional::<(OrgId,)>(conn).await?.is_some())
}

pub async fn rename(hub: &Hub, it: &It, name: &Name) -> Outcome<Organisation> {
    it.must_be_owner("rename the organisation")?;
    let mut tx = hub.db.begin_exclusive().await?;
    let before = load(&mut tx, it.org).await?.name;
    sql!("UPDATE orgs SET name = $2 WHERE id = $1", it.org, *name).run(&mut tx).await?;
    let details = json!({ "before": { "name": before }, "after": { "name": name } });
    it.did(Event::OrgRenamed).details(details).record(&mut tx).await?;
    tx.commit().await?;
    Ok(Organisation { id: it.org, name: name.to_string() })
}
