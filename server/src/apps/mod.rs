//! The apps that people sign in to. An app is an OAuth client together with its rules.

mod addresses;
pub mod api_tokens;
mod routes;
mod rules;
pub mod service_tokens;

use std::ops::Deref;

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, OrgId, ProviderId};
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::Timestamp;
use serde_json::json;

pub use self::addresses::is_app_origin;
pub use self::routes::routes;
pub use self::rules::{AppKind, LONGEST_ACCESS, Rules, Tier};
use crate::access::authority::{HubRole, It};
use crate::audit::{Actor, Event};
use crate::db::{Conn, DbResult, Json, Tx, record, sql};
use crate::hub::Hub;
use crate::journal::{self, Revoked};
use crate::oauth::client_grant;
use crate::oauth::sessions::{self, EndReason, Which};
use crate::terms;
use crate::text::literal;
use crate::web::problem::{Outcome, Problem};

record! {
    pub struct App {
        pub id: AppId,
        /// `None` for the console, which serves every organisation.
        pub org_id: Option<OrgId>,
        pub rules: Json<Rules>,
        pub secret_digest: Option<Digest>,
    }
}

impl Deref for App {
    type Target = Rules;

    fn deref(&self) -> &Rules {
        &self.rules
    }
}

impl App {
    pub fn is_console(&self) -> bool {
        self.org_id.is_none()
    }
}

pub fn console_id() -> AppId {
    literal("console")
}

pub async fn find(conn: &mut Conn, id: &AppId) -> DbResult<Option<App>> {
    sql!("SELECT * FROM apps WHERE id = $1", *id).optional(conn).await
}

/// For an id that came from another row.
pub async fn load(conn: &mut Conn, id: &AppId) -> DbResult<App> {
    sql!("SELECT * FROM apps WHERE id = $1", *id).one(conn).await
}

/// For an app named in a request's body: one of the organisation's own, or the console.
pub async fn require(conn: &mut Conn, org: OrgId, id: &AppId) -> Outcome<App> {
    let app = find(conn, id).await?.filter(|app| app.org_id.is_none_or(|owner| owner == org));
    app.ok_or_else(|| Problem::invalid(format!("There is no app {id}.")))
}

/// The hub's own administration is an app like any other, whose rules follow the settings.
pub async fn install_console(tx: &mut Tx, providers: Vec<ProviderId>, now: Timestamp) -> DbResult<()> {
    let roles = HubRole::ALL.iter().map(|role| (role.role(), Vec::new())).collect();
    let rules = Rules {
        providers,
        tier: Tier::Confidential,
        loopback_redirects: true,
        ..Rules::named(literal("Fieldpass administration"), roles)
    };
    sql!(
        "INSERT INTO apps (id, rules, created_at) VALUES ($1, $2, $3) ON CONFLICT (id) DO UPDATE SET rules = $2",
        console_id(),
        Json(rules),
        now
    )
    .run(tx)
    .await
    .map(drop)
}

pub enum Saved {
    Created,
    Updated,
}

/// Registers an app or replaces its rules. A new confidential app gets `secret`. `tx` must be exclusive.
pub async fn save(tx: &mut Tx, it: &It, id: &AppId, rules: &Rules, secret: &Secret) -> Outcome<Saved> {
    terms::must_exist(tx, it.org, &rules.terms).await?;
    let Some(before) = find(tx, id).await? else {
        sql!(
            "INSERT INTO apps (id, org_id, rules, secret_digest, created_at) VALUES ($1, $2, $3, $4, $5)",
            *id,
            it.org,
            Json(rules.clone()),
            rules.confidential.then(|| secret.digest()),
            it.now
        )
        .run(tx)
        .await?;
        addresses::index_origins(tx, id, rules).await?;
        it.did(Event::AppCreated).app(id).details(json!({ "after": rules })).record(tx).await?;
        return Ok(Saved::Created);
    };
    if before.org_id != Some(it.org) {
        return Err(Problem::conflict(format!("The app id {id} is taken.")));
    }
    if (before.kind, before.confidential) != (rules.kind, rules.confidential) {
        return Err(Problem::conflict("An app's kind and confidential cannot change. Register a new app."));
    }
    if *before != *rules {
        sql!("UPDATE apps SET rules = $2 WHERE id = $1", *id, Json(rules.clone())).run(tx).await?;
        addresses::index_origins(tx, id, rules).await?;
        sessions::end(tx, Which::ShutOutBy(id, rules), EndReason::RulesChanged, it.now).await?;
        sessions::make_stale(tx, id, None, it.now).await?;
        client_grant::end(tx, id, None, it.now).await?;
        it.did(Event::AppUpdated)
            .app(id)
            .details(json!({ "before": before.rules, "after": rules }))
            .record(tx)
            .await?;
    }
    Ok(Saved::Updated)
}

/// Returns the new secret.
pub async fn replace_secret(hub: &Hub, it: &It, id: &AppId) -> Outcome<Secret> {
    let mut tx = hub.db.begin_exclusive().await?;
    let app = find(&mut tx, id).await?.filter(|app| app.org_id == Some(it.org));
    let old = app.and_then(|app| app.secret_digest).ok_or_else(|| Problem::not_found("confidential app"))?;
    let secret = new_secret(&mut tx, it, id, "replaced").await?;
    hub.journal.record(&[Revoked::ClientSecret(old)], it.now).await?;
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
