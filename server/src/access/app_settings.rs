//! Stores an app's rules and client secret, and ends the sign-ins that a change shuts out.

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, OrgId, Role, UserId};
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::Timestamp;
use serde_json::json;

use crate::access::apps::{self, App, Rules, addresses};
use crate::access::grants::Grant;
use crate::access::revocations::{self, EndReason, SessionSet};
use crate::access::{effective, offers, terms};
use crate::base::db::{DbResult, ExclusiveTx, IDS_AT_ONCE, Json, sql};
use crate::platform::audit::{Actor, Event};
use crate::platform::authority::{Admin, AppAuthority};
use crate::platform::error::{OpError, OpResult};
use crate::platform::journal::{self, Revoked};
use crate::platform::state::Platform;

/// Stores a new app. `secret` becomes its client secret if it is confidential.
pub async fn register(
    tx: &mut ExclusiveTx,
    admin: &Admin,
    id: &AppId,
    rules: &Rules,
    secret: &Secret,
) -> OpResult<()> {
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

pub async fn update(tx: &mut ExclusiveTx, admin: &Admin, id: &AppId, rules: Rules) -> OpResult<()> {
    terms::must_exist(tx, admin.org, &rules.terms).await?;
    let before = apps::load(tx, id).await?;
    if (before.kind, before.confidential) != (rules.kind, rules.confidential) {
        return Err(OpError::conflict("An app's kind and confidential cannot change. Register a new app."));
    } else if *before == rules {
        return Ok(());
    }
    sql!("UPDATE apps SET rules = $2 WHERE id = $1", *id, Json(rules.clone())).run(tx).await?;
    addresses::index_origins(tx, id, &rules).await?;
    addresses::end_exemption_if_changed(tx, &before, &rules).await?;
    revocations::end_sessions(tx, SessionSet::ShutOutBy(id, &rules), EndReason::RulesChanged, admin.now)
        .await?;
    end_sign_ins_left_without_a_role(tx, admin, &before, &rules).await?;
    revocations::make_stale(tx, id, None, admin.now).await?;
    revocations::end_client_tokens(tx, id, None, admin.now).await?;
    Ok(admin
        .did(Event::AppUpdated)
        .app(id)
        .details(json!({ "before": before.rules, "after": rules }))
        .record(tx)
        .await?)
}

/// Ends the desktop sign-ins of people whose every role in the app is gone or switched off under the new `rules`.
async fn end_sign_ins_left_without_a_role(
    tx: &mut ExclusiveTx,
    admin: &Admin,
    before: &App,
    rules: &Rules,
) -> DbResult<()> {
    let id = &before.id;
    let dropped: Vec<Role> =
        before.roles.keys().filter(|role| before.offers(role) && !rules.offers(role)).cloned().collect();
    if dropped.is_empty() || rules.on_devices() {
        return Ok(());
    }
    let mut holders = Vec::new();
    for org in offers::guests(tx, id).await?.into_iter().chain([admin.org]) {
        holders.extend(effective::holders(tx, org, id, &dropped, admin.now).await?);
    }
    let keeps_one =
        |held: &[Grant]| held.iter().any(|grant| grant.app_id == *id && rules.offers(&grant.role));
    let shut_out: Vec<UserId> =
        holders.into_iter().filter(|(_, held)| !keeps_one(held)).map(|(user, _)| user.id).collect();
    for users in shut_out.chunks(IDS_AT_ONCE) {
        let sessions = SessionSet::UsersInApp(users, id);
        revocations::end_sessions(tx, sessions, EndReason::RulesChanged, admin.now).await?;
    }
    Ok(())
}

/// Returns the new secret.
pub async fn replace_secret(platform: &Platform, admin: &AppAuthority, id: &AppId) -> OpResult<Secret> {
    admin.must_have_stepped_up()?;
    let mut tx = platform.db.begin_exclusive().await?;
    let old = apps::owned(&mut tx, admin, id)
        .await?
        .secret_digest
        .ok_or_else(|| OpError::not_found("confidential app"))?;
    let secret = new_secret(&mut tx, admin, id, "replaced").await?;
    platform.journal.record(&mut tx, &[Revoked::ClientSecret(old)], admin.now).await?;
    tx.commit().await?;
    Ok(secret)
}

async fn new_secret(tx: &mut ExclusiveTx, actor: &Actor, id: &AppId, how: &str) -> DbResult<Secret> {
    let secret = Secret::generate();
    sql!("UPDATE apps SET secret_digest = $2 WHERE id = $1", *id, secret.digest()).run(tx).await?;
    revocations::end_client_tokens(tx, id, None, actor.now).await?;
    actor.did(Event::AppUpdated).app(id).details(json!({ "client_secret": how })).record(tx).await?;
    Ok(secret)
}

/// An app that still has one of these replaced secrets gets a new one. Nobody knows it, so IT must replace it again.
pub async fn replay_secret_changes(
    tx: &mut ExclusiveTx,
    digests: &[Digest],
    now: Timestamp,
) -> DbResult<usize> {
    let apps: Vec<(AppId, OrgId)> =
        sql!("SELECT id, org_id FROM apps WHERE secret_digest").within(digests).all(tx).await?;
    for (id, org) in &apps {
        new_secret(tx, &Actor::the_hub(*org, now), id, journal::REPLAYED).await?;
    }
    Ok(apps.len())
}
