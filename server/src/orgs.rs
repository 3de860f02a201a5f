//! Organisations. Everything else belongs to one, and a hub with only one never shows the concept.

use fieldpass_protocol::ids::OrgId;
use fieldpass_protocol::time::Timestamp;
use serde_json::json;

use crate::access::authority::It;
use crate::access::grants::{self, NewGrant};
use crate::access::roles::HubRole;
use crate::apps;
use crate::audit::{Actor, Event};
use crate::db::{Conn, DbResult, Tx, sql};
use crate::people::{self, NewUser};
use crate::text::Name;
use crate::web::problem::Outcome;

/// Makes an organisation with its first Owner, and returns the hub's own authority over it.
pub async fn create(tx: &mut Tx, name: &Name, owner: NewUser, now: Timestamp) -> Outcome<It> {
    let it = It::of_the_hub(Actor::the_hub(OrgId::generate(now), now));
    sql!("INSERT INTO orgs (id, name, created_at) VALUES ($1, $2, $3)", it.org, *name, now).run(tx).await?;
    it.did(Event::OrgCreated).details(json!({ "name": name })).record(tx).await?;
    let owner = people::register(tx, &it, owner).await?;
    grants::grant(tx, &it, &owner, NewGrant::of(apps::console_id(), HubRole::Owner.role())).await?;
    Ok(it)
}

/// The organisation that the hub was set up for. Its log takes the entries that belong to no other.
pub async fn first(conn: &mut Conn) -> DbResult<Option<OrgId>> {
    Ok(sql!("SELECT id FROM orgs ORDER BY created_at, id LIMIT 1").optional(conn).await?.map(|(id,)| id))
}
