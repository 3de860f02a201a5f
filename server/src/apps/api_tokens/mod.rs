//! API tokens: how another system calls an app. Each is shown once and stored as a digest.
//!
//! A token never does more than its owner may do at that moment, so off-boarding the owner ends it.

mod routes;

use fieldpass_protocol::ids::{AppId, OrgId, Permission, UserId};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::{DAY, Timestamp};
use fieldpass_protocol::uuid_id;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub use self::routes::routes;
use super::App;
use crate::access::authority::It;
use crate::access::gate::{self, Access};
use crate::audit::{Actor, Event};
use crate::db::{Conn, DbResult, Json, Tx, record, sql, text_column};
use crate::hub::Hub;
use crate::journal;
use crate::text::Name;
use crate::web::problem::{Outcome, Problem};

pub const PREFIX: &str = "chub_api_";

uuid_id!(ApiTokenId, "an API token's id");
text_column!(ApiTokenId);

record! {
    #[derive(Serialize)]
    pub struct ApiToken {
        id: ApiTokenId,
        #[serde(skip)]
        org_id: OrgId,
        #[serde(rename = "app")]
        app_id: AppId,
        owner_id: UserId,
        name: Name,
        abilities: Json<Vec<Permission>>,
        created_at: Timestamp,
        expires_at: Timestamp,
        revoked_at: Option<Timestamp>,
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewApiToken {
    name: Name,
    app: AppId,
    abilities: Vec<Permission>,
    expires_at: Timestamp,
}

async fn owners_access(hub: &Hub, conn: &mut Conn, app: &App, owner: UserId) -> DbResult<Option<Access>> {
    Ok(gate::standing(hub, conn, app, owner, None).await?.ok())
}

pub async fn create(hub: &Hub, tx: &mut Tx, it: &It, new: NewApiToken) -> Outcome<(ApiToken, Secret)> {
    let app = super::require(tx, it.org, &new.app).await?;
    if new.abilities.is_empty() {
        return Err(Problem::invalid("Name at least one ability."));
    }
    if new.expires_at <= it.now || new.expires_at > it.now + 365 * DAY {
        return Err(Problem::invalid("expires_at must be within the next 365 days."));
    }
    let owner = it.user.ok_or_else(|| Problem::invalid("An API token needs a person as its owner."))?;
    let held =
        owners_access(hub, tx, &app, owner).await?.map(|access| access.permissions(&app)).unwrap_or_default();
    if let Some(beyond) = new.abilities.iter().find(|ability| !held.contains(ability)) {
        let detail = format!("You do not have {beyond} in {}, so your token cannot.", app.id);
        return Err(Problem::new(Code::InsufficientPermissions, detail));
    }
    let secret = Secret::from(format!("{PREFIX}{}", Secret::generate().expose()));
    let token: ApiToken = sql!(
        "INSERT INTO api_tokens (id, org_id, app_id, owner_id, name, abilities, digest, created_at, expires_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) RETURNING *",
        ApiTokenId::generate(it.now),
        it.org,
        app.id,
        owner,
        new.name,
        Json(new.abilities),
        secret.digest(),
        it.now,
        new.expires_at
    )
    .one(tx)
    .await?;
    it.did(Event::ApiTokenCreated)
        .user(owner)
        .app(&app.id)
        .details(json!({ "after": token }))
        .record(tx)
        .await?;
    Ok((token, secret))
}

async fn revoke(tx: &mut Tx, actor: &Actor, token: &ApiToken, reason: &str) -> DbResult<()> {
    sql!("UPDATE api_tokens SET revoked_at = $2 WHERE id = $1", token.id, actor.now).run(tx).await?;
    let entry = actor.did(Event::ApiTokenRevoked).user(token.owner_id).app(&token.app_id);
    entry.details(json!({ "id": token.id, "reason": reason })).record(tx).await
}

pub async fn revoke_again(tx: &mut Tx, ids: &[ApiTokenId], now: Timestamp) -> DbResult<usize> {
    let live: Vec<ApiToken> =
        sql!("SELECT * FROM api_tokens WHERE revoked_at IS NULL AND id").within(ids).all(tx).await?;
    for token in &live {
        revoke(tx, &Actor::the_hub(token.org_id, now), token, journal::REPLAYED).await?;
    }
    Ok(live.len())
}

/// What a live token may do in `app`, under the names of an access token's claims.
pub async fn describe(hub: &Hub, app: &App, secret: &Secret) -> DbResult<Option<Value>> {
    let conn = &mut hub.db.read();
    let live = sql!(
        "SELECT * FROM api_tokens WHERE digest = $1 AND app_id = $2 AND revoked_at IS NULL AND expires_at > $3",
        secret.digest(),
        app.id,
        hub.now()
    );
    let Some(token) = live.optional::<ApiToken>(conn).await? else { return Ok(None) };
    Ok(owners_access(hub, conn, app, token.owner_id).await?.map(|owner| {
        let mut permissions = owner.permissions(app);
        permissions.retain(|permission| token.abilities.contains(permission));
        let mut at_plant = owner.narrower_plants(app);
        for there in at_plant.values_mut() {
            there.roles.clear();
            there.permissions.retain(|permission| token.abilities.contains(permission));
        }
        json!({
            "token_type": "api_token",
            "iss": hub.issuer,
            "sub": token.id,
            "name": token.name,
            "aud": app.id,
            "org": token.org_id,
            "iat": token.created_at.seconds(),
            "exp": token.expires_at.seconds(),
            "roles": [],
            "permissions": permissions,
            "plants": owner.plants(),
            "atPlant": at_plant,
            "dataClassCap": owner.data_cap,
        })
    }))
}
