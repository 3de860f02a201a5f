//! Registering apps, and changing their rules and secrets.

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, OrgId};
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use super::{App, Rules, addresses, find};
use crate::access::authority::{Admin, AppAuthority, forbidden};
use crate::audit::{Actor, Event};
use crate::db::{Conn, DbResult, Json, Tx, sql};
use crate::hub::Hub;
use crate::journal::{self, Revoked};
use crate::keys::jwt_key;
use crate::oauth::client_grant;
use crate::oauth::sessions::{self, EndReason, Which};
use crate::terms;
use crate::web::api::Put;
use crate::web::paging::{Page, Paging};
use crate::web::problem::{Outcome, Problem};

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "App")]
pub struct Shown {
    pub id: AppId,
    pub rules: Rules,
    /// Only when a confidential app is registered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_secret: Option<Secret>,
}

impl From<App> for Shown {
    fn from(app: App) -> Self {
        Self { id: app.id, rules: app.rules.0, client_secret: None }
    }
}

pub async fn list(conn: &mut Conn, authority: &AppAuthority, paging: &Paging) -> Outcome<Page<Shown>> {
    let query =
        authority.limit_to_apps(sql!("SELECT * FROM apps WHERE org_id = $1", authority.org), " AND id");
    let apps = paging.order(query.filter(" AND id > ", &paging.after::<AppId>()?), "id").all(conn).await?;
    Ok(paging.page(apps, |app: &App| app.id.clone()).map(Shown::from))
}

/// For an app named in an admin route's path.
pub async fn owned(conn: &mut Conn, authority: &AppAuthority, id: &AppId) -> Outcome<App> {
    let app = find(conn, id).await?.filter(|app| app.org_id == Some(authority.org) && authority.runs(id));
    app.ok_or_else(|| Problem::not_found("app"))
}

#[derive(Clone, Copy, PartialEq)]
pub enum IfExists {
    Replace,
    Refuse,
}

pub async fn put(
    hub: &Hub,
    authority: &AppAuthority,
    id: AppId,
    rules: Rules,
    if_exists: IfExists,
) -> Outcome<Put<Shown>> {
    if !authority.runs(&id) {
        return Err(forbidden(format!("You are not an admin of {id}, and only IT registers apps.")));
    }
    let rules = rules.checked(&hub.providers).map_err(|fault| Problem::invalid(format!("{fault}.")))?;
    // So that the key set has the app's kind of key before the app first reads it.
    jwt_key(hub, rules.signing_alg).await?;
    let (mut tx, secret) = (hub.db.begin_exclusive().await?, Secret::generate());
    let is_new = matches!(save(&mut tx, authority, &id, &rules, &secret).await?, Saved::Created);
    if !is_new && if_exists == IfExists::Refuse {
        return Err(Problem::conflict(format!("The app id {id} is taken.")));
    }
    tx.commit().await?;
    Ok(Put {
        is_new,
        value: Shown { id, client_secret: (is_new && rules.confidential).then_some(secret), rules },
    })
}

pub enum Saved {
    Created,
    Updated,
}

/// Registers an app or replaces its rules. A new confidential app gets `secret`. `tx` must be exclusive.
pub async fn save(tx: &mut Tx, admin: &Admin, id: &AppId, rules: &Rules, secret: &Secret) -> Outcome<Saved> {
    terms::must_exist(tx, admin.org, &rules.terms).await?;
    let Some(before) = find(tx, id).await? else {
        sql!(
            "INSERT INTO apps (id, org_id, rules, secret_digest, created_at) VALUES ($1, $2, $3, $4, $5)",
            *id,
            admin.org,
            Json(rules.clone()),
            rules.confidential.then(|| secret.digest()),
            admin.now
        )
        .run(tx)
        .await?;
        addresses::index_origins(tx, id, rules).await?;
        admin.did(Event::AppCreated).app(id).details(json!({ "after": rules })).record(tx).await?;
        return Ok(Saved::Created);
    };
    if before.org_id != Some(admin.org) {
        return Err(Problem::conflict(format!("The app id {id} is taken.")));
    }
    if (before.kind, before.confidential) != (rules.kind, rules.confidential) {
        return Err(Problem::conflict("An app's kind and confidential cannot change. Register a new app."));
    }
    let safeguards = |rules: &Rules| {
        json!([rules.tier, rules.providers, rules.require_mfa, rules.terms, rules.personal_devices])
    };
    if !admin.is_it() && safeguards(&before) != safeguards(rules) {
        return Err(forbidden(
            "Only IT may change an app's tier, providers, require_mfa, terms or personal_devices.",
        ));
    }
    if *before != *rules {
        sql!("UPDATE apps SET rules = $2 WHERE id = $1", *id, Json(rules.clone())).run(tx).await?;
        addresses::index_origins(tx, id, rules).await?;
        sessions::end(tx, Which::ShutOutBy(id, rules), EndReason::RulesChanged, admin.now).await?;
        sessions::make_stale(tx, id, None, admin.now).await?;
        client_grant::end(tx, id, None, admin.now).await?;
        admin
            .did(Event::AppUpdated)
            .app(id)
            .details(json!({ "before": before.rules, "after": rules }))
            .record(tx)
            .await?;
    }
    Ok(Saved::Updated)
}

/// Returns the new secret.
pub async fn replace_secret(hub: &Hub, admin: &AppAuthority, id: &AppId) -> Outcome<Secret> {
    let mut tx = hub.db.begin_exclusive().await?;
    let old = owned(&mut tx, admin, id)
        .await?
        .secret_digest
        .ok_or_else(|| Problem::not_found("confidential app"))?;
    let secret = new_secret(&mut tx, admin, id, "replaced").await?;
    hub.journal.record(&mut tx, &[Revoked::ClientSecret(old)], admin.now).await?;
    tx.commit().await?;
    Ok(secret)
}

async fn new_secret(tx: &mut Tx, actor: &Actor, id: &AppId, how: &str) -> DbResult<Secret> {
    let secret = Secret::generate();
    sql!("UPDATE apps SET secret_digest = $2 WHERE id = $1", *id, secret.digest()).run(tx).await?;
    client_grant::end(tx, id, None, actor.now).await?;
    actor.did(Event::AppUpdated).app(id).details(json!({ "client_secret": how })).record(tx).await?;
    Ok(secret)
}

/// Each such app gets a secret that nobody knows, until IT replaces it.
pub async fn retire_secrets_again(tx: &mut Tx, digests: &[Digest], now: Timestamp) -> DbResult<usize> {
    let apps: Vec<(AppId, OrgId)> =
        sql!("SELECT id, org_id FROM apps WHERE secret_digest").within(digests).all(tx).await?;
    for (id, org) in &apps {
        new_secret(tx, &Actor::the_hub(*org, now), id, journal::REPLAYED).await?;
    }
    Ok(apps.len())
}
