//! API tokens: how another system calls an app. Each is shown once and stored as a digest.
//!
//! A token never does more than its owner may do at that moment, so off-boarding the owner ends it.

mod routes;

use fieldpass_protocol::ids::{AppId, OrgId, Permission, UserId};
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::{DAY, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub use self::routes::api;
use super::App;
use crate::access::authority::{AppAuthority, forbidden};
use crate::access::gate::{self, Access};
use crate::audit::{Actor, Event};
use crate::db::{Conn, DbResult, Json, Sql, Tx, hub_id, record, sql};
use crate::hub::Hub;
use crate::journal::{self, Revoked};
use crate::text::Name;
use crate::web::paging::{Page, Paging};
use crate::web::problem::{Outcome, Problem};

pub const PREFIX: &str = "chub_api_";

hub_id!(ApiTokenId, "an API token's id");

record! {
    #[derive(Serialize, JsonSchema)]
    pub struct ApiToken {
        pub id: ApiTokenId,
        #[serde(skip)]
        pub org_id: OrgId,
        #[serde(rename = "app")]
        pub app_id: AppId,
        pub owner_id: UserId,
        pub name: Name,
        pub abilities: Json<Vec<Permission>>,
        pub created_at: Timestamp,
        pub expires_at: Timestamp,
        pub revoked_at: Option<Timestamp>,
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewApiToken {
    pub name: Name,
    pub app: AppId,
    pub abilities: Vec<Permission>,
    pub expires_at: Timestamp,
}

async fn owners_access(hub: &Hub, conn: &mut Conn, app: &App, owner: UserId) -> DbResult<Option<Access>> {
    Ok(gate::standing(hub, conn, app, owner, None).await?.ok())
}

pub async fn issue(hub: &Hub, authority: &AppAuthority, new: NewApiToken) -> Outcome<Shown> {
    let mut open = hub.db.begin().await?;
    let tx = &mut open;
    let app = super::require(tx, authority.org, &new.app).await?;
    if app.is_console() {
        authority.must_be_owner("make a token that reads the audit log")?;
    } else if !authority.runs(&app.id) {
        return Err(forbidden(format!("You are not an admin of {}.", app.id)));
    }
    if new.abilities.is_empty() {
        return Err(Problem::invalid("Name at least one ability."));
    }
    if new.expires_at <= authority.now || new.expires_at > authority.now + 365 * DAY {
        return Err(Problem::invalid("expires_at must be within the next 365 days."));
    }
    let owner =
        authority.user.ok_or_else(|| Problem::invalid("An API token needs a person as its owner."))?;
    let held =
        owners_access(hub, tx, &app, owner).await?.map(|access| access.permissions(&app)).unwrap_or_default();
    if let Some(beyond) = new.abilities.iter().find(|ability| !held.contains(ability)) {
        let detail = format!("You do not have {beyond} in {}, so your token cannot.", app.id);
        return Err(forbidden(detail));
    }
    let secret = Secret::from(format!("{PREFIX}{}", Secret::generate().expose()));
    let token: ApiToken = sql!(
        "INSERT INTO api_tokens (id, org_id, app_id, owner_id, name, abilities, digest, created_at, expires_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) RETURNING *",
        ApiTokenId::generate(authority.now),
        authority.org,
        app.id,
        owner,
        new.name,
        Json(new.abilities),
        secret.digest(),
        authority.now,
        new.expires_at
    )
    .one(tx)
    .await?;
    authority
        .did(Event::ApiTokenCreated)
        .user(owner)
        .app(&app.id)
        .details(json!({ "after": token }))
        .record(tx)
        .await?;
    open.commit().await?;
    Ok(Shown { token: Some(secret), ..Shown::of(token, authority.now) })
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "ApiToken")]
pub struct Shown {
    #[serde(flatten)]
    pub stored: ApiToken,
    /// `active`, `expired` or `revoked`.
    pub status: &'static str,
    /// Only when it is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<Secret>,
}

impl Shown {
    fn of(stored: ApiToken, now: Timestamp) -> Self {
        let status = match stored.revoked_at {
            Some(_) => "revoked",
            None if stored.expires_at <= now => "expired",
            None => "active",
        };
        Self { stored, status, token: None }
    }
}

#[derive(Default, Deserialize, JsonSchema)]
pub struct Filter {
    pub app: Option<AppId>,
    /// Only live ones that expire before then.
    pub ends_before: Option<Timestamp>,
}

fn within_reach(authority: &AppAuthority) -> Sql {
    authority.limit_to_apps(sql!("SELECT * FROM api_tokens WHERE org_id = $1", authority.org), " AND app_id")
}

pub async fn list(
    conn: &mut Conn,
    authority: &AppAuthority,
    filter: &Filter,
    paging: &Paging,
) -> Outcome<Page<Shown>> {
    let query = within_reach(authority)
        .filter(" AND id > ", &paging.after::<ApiTokenId>()?)
        .filter(" AND app_id = ", &filter.app)
        .filter(" AND revoked_at IS NULL AND expires_at < ", &filter.ends_before)
        .filter(" AND expires_at > ", &filter.ends_before.and(Some(authority.now)));
    let page = paging.page(paging.order(query, "id").all(conn).await?, |token: &ApiToken| token.id);
    Ok(page.map(|token| Shown::of(token, authority.now)))
}

/// Safe to repeat.
pub async fn withdraw(hub: &Hub, authority: &AppAuthority, id: ApiTokenId, reason: &str) -> Outcome<Shown> {
    let mut tx = hub.db.begin_exclusive().await?;
    let token = within_reach(authority).push(" AND id = ").value(&id).optional(&mut tx).await?;
    let mut token: ApiToken = token.ok_or_else(|| Problem::not_found("API token"))?;
    if token.revoked_at.is_none() {
        revoke(&mut tx, authority, &token, reason).await?;
        hub.journal.record(&mut tx, &[Revoked::ApiToken(id)], authority.now).await?;
        tx.commit().await?;
        token.revoked_at = Some(authority.now);
    }
    Ok(Shown::of(token, authority.now))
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

/// A live token, with its owner's access as it is now.
pub async fn live(hub: &Hub, app: &App, secret: &Secret) -> DbResult<Option<(ApiToken, Access)>> {
    let conn = &mut hub.db.read();
    let live = sql!(
        "SELECT * FROM api_tokens WHERE digest = $1 AND app_id = $2 AND revoked_at IS NULL AND expires_at > $3",
        secret.digest(),
        app.id,
        hub.now()
    );
    let Some(token) = live.optional::<ApiToken>(conn).await? else { return Ok(None) };
    Ok(owners_access(hub, conn, app, token.owner_id).await?.map(|owner| (token, owner)))
}

/// What a live token may do in `app`, under the names of an access token's claims.
pub async fn describe(hub: &Hub, app: &App, secret: &Secret) -> DbResult<Option<Value>> {
    Ok(live(hub, app, secret).await?.map(|(token, owner)| {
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
