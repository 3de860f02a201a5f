//! Registering apps, and changing their rules and secrets.

use fieldpass_protocol::address::is_loopback;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, OrgId, ProviderId, Role, UserId};
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use crate::access::apps::{self, App, Rules, addresses, find};
use crate::access::grants::Grant;
use crate::access::{effective, offers, terms};
use crate::base::db::{Conn, DbResult, IDS_AT_ONCE, Json, Tx, sql};
use crate::directory::orgs;
use crate::fronts::hub::Hub;
use crate::fronts::web::openapi::Put;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::{Actor, Event};
use crate::platform::authority::{Admin, AppAuthority, forbidden};
use crate::platform::journal::{self, Revoked};
use crate::platform::keys::jwt_key;
use crate::platform::paging::{Page, Paging};
use crate::sign_in::oauth::client_grant;
use crate::sign_in::sessions::{self, EndReason, Which};
use crate::workflows::approvals::{self, Approver, Filing, Request, Subject};

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "App")]
pub struct Shown {
    pub id: AppId,
    pub rules: Rules,
    /// Only when a confidential app is registered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_secret: Option<Secret>,
    /// Only in the answer to a change: the parts of it that wait for approval, and that `rules` lacks until then.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub pending: Vec<Request>,
}

impl From<App> for Shown {
    fn from(app: App) -> Self {
        Self { id: app.id, rules: app.rules.0, client_secret: None, pending: Vec::new() }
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
    authority.must_have_stepped_up()?;
    if !authority.runs(&id) {
        return Err(forbidden(format!("You are not an admin of {id}, and only IT registers apps.")));
    }
    let mut rules = rules.checked(&hub.providers).map_err(|fault| Problem::invalid(format!("{fault}.")))?;
    // So that the key set has the app's kind of key before the app first reads it.
    jwt_key(hub, rules.signing_alg).await?;
    let (mut tx, secret) = (hub.db.begin_exclusive().await?, Secret::generate());
    let before = find(&mut tx, &id).await?;
    if before
        .as_ref()
        .is_some_and(|before| if_exists == IfExists::Refuse || before.org_id != Some(authority.org))
    {
        return Err(Problem::conflict(format!("The app id {id} is taken.")));
    }
    if hub.allows_sign_up
        && rules.backchannel_logout_uri.as_ref().is_some_and(is_loopback)
        && orgs::first(&mut tx).await? != Some(authority.org)
    {
        return Err(Problem::invalid(
            "backchannel_logout_uri: anyone can make an organisation here, so it cannot be on the hub's own machine.",
        ));
    }
    let safeguards = |rules: &Rules| {
        json!([
            rules.tier,
            rules.providers,
            rules.require_mfa,
            rules.terms,
            rules.personal_devices,
            rules.permission_tiers,
            rules.emergency
        ])
    };
    if !authority.is_it() && before.as_ref().is_none_or(|before| safeguards(before) != safeguards(&rules)) {
        return Err(forbidden(
            "Only IT may change an app's tier, providers, require_mfa, terms, personal_devices, permission_tiers or emergency.",
        ));
    }
    let is_raised = |role: &&Role| {
        before.as_ref().is_some_and(|before| {
            before.roles.contains_key(role) && rules.tier_of_role(role) > before.tier_of_role(role)
        })
    };
    if let Some(role) = rules.roles.keys().find(is_raised).filter(|_| !authority.is_it()) {
        return Err(forbidden(format!(
            "That would make {role} more sensitive, which only IT may do. Make a new role instead."
        )));
    }
    let asks = set_aside(hub, &id, before.as_ref(), &mut rules);
    match &before {
        Some(_) => update(&mut tx, authority, &id, rules.clone()).await?,
        None => register(&mut tx, authority, &id, &rules, &secret).await?,
    }
    let mut pending = Vec::new();
    for filing in asks {
        pending.push(approvals::file(hub, &mut tx, authority, filing).await?);
    }
    tx.commit().await?;
    let is_new = before.is_none();
    Ok(Put {
        is_new,
        value: Shown { id, client_secret: (is_new && rules.confidential).then_some(secret), rules, pending },
    })
}

/// Takes out of `rules` what needs approval: accepting outside accounts, and a lower tier, which would end the need for approvals.
fn set_aside(hub: &Hub, id: &AppId, before: Option<&App>, rules: &mut Rules) -> Vec<Filing> {
    let filing = |subject, summary, approver| Filing {
        app: id.clone(),
        subject,
        summary,
        reason: None,
        approvers: vec![approver],
    };
    let is_new_outside = |provider: &mut ProviderId| {
        hub.providers.is_outside(provider) && before.is_none_or(|before| !before.providers.contains(provider))
    };
    let mut asks: Vec<Filing> = (rules.providers.extract_if(.., is_new_outside))
        .map(|provider| {
            filing(
                Subject::Provider(provider.clone()),
                format!(
                    "Let {} accept {} accounts ({provider})",
                    rules.name,
                    hub.providers.name_of(&provider)
                ),
                Approver::Confidential,
            )
        })
        .collect();
    if let Some((before, approver)) = before
        .filter(|before| rules.tier < before.tier)
        .and_then(|before| Some((before, Approver::of_app(before)?)))
    {
        let summary = format!("Lower the tier of {} from {} to {}", rules.name, before.tier, rules.tier);
        asks.push(filing(
            Subject::LowerTier(std::mem::replace(&mut rules.tier, before.tier)),
            summary,
            approver,
        ));
    }
    asks
}

/// A confidential app gets `secret`. `tx` must be exclusive.
pub async fn register(tx: &mut Tx, admin: &Admin, id: &AppId, rules: &Rules, secret: &Secret) -> Outcome<()> {
    terms::must_exist(tx, admin.org, &rules.terms).await?;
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
    Ok(admin.did(Event::AppCreated).app(id).details(json!({ "after": rules })).record(tx).await?)
}

/// `tx` must be exclusive.
pub async fn update(tx: &mut Tx, admin: &Admin, id: &AppId, rules: Rules) -> Outcome<()> {
    terms::must_exist(tx, admin.org, &rules.terms).await?;
    let before = apps::load(tx, id).await?;
    if (before.kind, before.confidential) != (rules.kind, rules.confidential) {
        return Err(Problem::conflict("An app's kind and confidential cannot change. Register a new app."));
    } else if *before == rules {
        return Ok(());
    }
    sql!("UPDATE apps SET rules = $2 WHERE id = $1", *id, Json(rules.clone())).run(tx).await?;
    addresses::index_origins(tx, id, &rules).await?;
    sessions::end(tx, Which::ShutOutBy(id, &rules), EndReason::RulesChanged, admin.now).await?;
    let dropped: Vec<Role> =
        before.roles.keys().filter(|role| before.offers(role) && !rules.offers(role)).cloned().collect();
    if !dropped.is_empty() && !rules.on_devices() {
        let mut holders = Vec::new();
        for org in offers::guests(tx, id).await?.into_iter().chain([admin.org]) {
            holders.extend(effective::holders(tx, org, id, &dropped, admin.now).await?);
        }
        let keeps_one =
            |held: &[Grant]| held.iter().any(|grant| grant.app_id == *id && rules.offers(&grant.role));
        let shut_out: Vec<UserId> =
            holders.into_iter().filter(|(_, held)| !keeps_one(held)).map(|(user, _)| user.id).collect();
        for users in shut_out.chunks(IDS_AT_ONCE) {
            sessions::end(tx, Which::UsersInApp(users, id), EndReason::RulesChanged, admin.now).await?;
        }
    }
    sessions::make_stale(tx, id, None, admin.now).await?;
    client_grant::end(tx, id, None, admin.now).await?;
    Ok(admin
        .did(Event::AppUpdated)
        .app(id)
        .details(json!({ "before": before.rules, "after": rules }))
        .record(tx)
        .await?)
}

/// Returns the new secret.
pub async fn replace_secret(hub: &Hub, admin: &AppAuthority, id: &AppId) -> Outcome<Secret> {
    admin.must_have_stepped_up()?;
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
