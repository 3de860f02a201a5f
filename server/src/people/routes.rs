//! Admin routes for people and their grants.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post};
use fieldpass_protocol::ids::{AppId, PlantId, ProviderId, Role, UserId};
use fieldpass_protocol::time::Timestamp;
use serde::Deserialize;

use super::identity::{self, Subject};
use super::moving::{self, Move};
use super::{NewUser, User};
use crate::access::authority::It;
use crate::access::grants::{self, Grant, NewGrant};
use crate::apps;
use crate::db::sql;
use crate::hub::Hub;
use crate::journal::Revoked;
use crate::text::{Email, Name, Remark};
use crate::web::extract::{JsonBody, Path, Query, WithReason};
use crate::web::paging::{Page, Paging};
use crate::web::problem::{Outcome, Problem};
use crate::web::router::Routes;

pub fn routes() -> Routes {
    Routes::new()
        .route("/api/v1/admin/users", get(list).post(register))
        .route("/api/v1/admin/users/{id}/disable", post(disable))
        .route("/api/v1/admin/users/{id}/identity", post(confirm_identity))
        .route("/api/v1/admin/users/{id}/provider", post(move_to_provider))
        .route("/api/v1/admin/users/{id}/grants", get(list_grants).post(change_grants))
}

#[derive(Deserialize)]
struct Filter {
    email: Option<Email>,
    active: Option<bool>,
    provider: Option<ProviderId>,
    /// Only those with a live grant in it.
    app: Option<AppId>,
}

async fn list(
    State(hub): State<Arc<Hub>>,
    it: It,
    paging: Paging,
    Query(filter): Query<Filter>,
) -> Outcome<Page<User>> {
    let query = sql!("SELECT * FROM users WHERE org_id = $1", it.org)
        .filter(" AND id > ", &paging.after::<UserId>()?)
        .filter(" AND email_key = ", &filter.email.map(|email| email.key()))
        .filter(" AND active = ", &filter.active)
        .filter(" AND provider_id = ", &filter.provider);
    let query = match &filter.app {
        Some(app) => query
            .push(" AND EXISTS (SELECT 1 FROM grants WHERE user_id = users.id AND revoked_at IS NULL AND app_id = ")
            .value(app)
            .push(" AND (expires_at IS NULL OR expires_at > ")
            .value(&it.now)
            .push("))"),
        None => query,
    };
    Ok(paging.page(paging.order(query, "id").all(&mut hub.db.read()).await?, |user: &User| user.id))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Registration {
    email: Email,
    name: Option<Name>,
    provider: Option<ProviderId>,
    subject: Option<Subject>,
}

async fn register(
    State(hub): State<Arc<Hub>>,
    it: It,
    JsonBody(new): JsonBody<Registration>,
) -> Outcome<(StatusCode, Json<User>)> {
    let provider = match &new.provider {
        Some(id) => {
            hub.providers.get(id).ok_or_else(|| Problem::invalid(format!("The hub has no provider {id}.")))?
        }
        None => hub
            .providers
            .usual()
            .ok_or_else(|| Problem::invalid("Say which provider this person signs in with."))?,
    };
    let mut tx = hub.db.begin().await?;
    let mut user = super::register(
        &mut tx,
        &it,
        NewUser { email: new.email, name: new.name, provider: provider.id.clone() },
    )
    .await?;
    if let Some(subject) = &new.subject {
        user = identity::confirm(&hub, &mut tx, &it, &user, subject).await?;
    }
    tx.commit().await?;
    Ok((StatusCode::CREATED, Json(user)))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Confirmation {
    subject: Subject,
}

/// For someone whose provider cannot vouch for their address, such as a tenant's guest, or who has
/// come back after being disabled.
async fn confirm_identity(
    State(hub): State<Arc<Hub>>,
    it: It,
    Path(id): Path<UserId>,
    JsonBody(Confirmation { subject }): JsonBody<Confirmation>,
) -> Outcome<Json<User>> {
    let mut tx = hub.db.begin_exclusive().await?;
    let user = super::require(&mut tx, &it, id).await?;
    if grants::live(&mut tx, id, None, it.now).await?.iter().any(Grant::is_ownership) {
        it.must_be_owner("say who opens an Owner's account")?;
    }
    let user = identity::confirm(&hub, &mut tx, &it, &user, &subject).await?;
    tx.commit().await?;
    Ok(Json(user))
}

async fn move_to_provider(
    State(hub): State<Arc<Hub>>,
    it: It,
    Path(id): Path<UserId>,
    JsonBody(to): JsonBody<Move>,
) -> Outcome<Json<User>> {
    moving::to_provider(&hub, &it, id, to).await.map(Json)
}

async fn disable(
    State(hub): State<Arc<Hub>>,
    it: It,
    Path(id): Path<UserId>,
    JsonBody(WithReason { reason }): JsonBody<WithReason>,
) -> Outcome<Json<User>> {
    super::disable(&hub, &it, id, reason.as_str()).await.map(Json)
}

async fn list_grants(State(hub): State<Arc<Hub>>, it: It, Path(id): Path<UserId>) -> Outcome<Page<Grant>> {
    let mut conn = hub.db.read();
    let user = super::require(&mut conn, &it, id).await?;
    Ok(Page { items: grants::live(&mut conn, user.id, None, it.now).await?, next_cursor: None })
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Action {
    #[default]
    Grant,
    /// Grant this, and revoke the person's other grants in the app.
    Replace,
    /// Revoke the grants in the app that match the role and the plant, where those are given.
    Revoke,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct GrantChange {
    #[serde(default)]
    action: Action,
    app: AppId,
    role: Option<Role>,
    plant: Option<PlantId>,
    expires_at: Option<Timestamp>,
    reason: Option<Remark>,
}

/// Answers with the person's grants as they now stand.
async fn change_grants(
    State(hub): State<Arc<Hub>>,
    it: It,
    Path(id): Path<UserId>,
    JsonBody(change): JsonBody<GrantChange>,
) -> Outcome<Page<Grant>> {
    let GrantChange { action, app, role, plant, expires_at, reason } = change;
    let mut tx = hub.db.begin_exclusive().await?;
    let user = super::require(&mut tx, &it, id).await?;
    let mut losing = grants::live(&mut tx, id, Some(&app), it.now).await?;
    if action == Action::Revoke {
        apps::require(&mut tx, it.org, &app).await?;
        losing.retain(|held| {
            role.as_ref().is_none_or(|role| held.role == *role)
                && plant.as_ref().is_none_or(|plant| held.is_at(plant))
        });
    } else {
        let role = role.ok_or_else(|| Problem::invalid("Say which role to grant."))?;
        let granted = grants::grant(&mut tx, &it, &user, NewGrant { app, role, plant, expires_at }).await?;
        losing.retain(|held| action == Action::Replace && held.id != granted.id);
    }
    grants::guard_owners(&mut tx, &it, &losing).await?;
    for grant in &losing {
        grants::revoke(&mut tx, &it, grant, reason.as_ref().map(Remark::as_str)).await?;
    }
    let items = grants::live(&mut tx, id, None, it.now).await?;
    hub.journal
        .record(&losing.iter().map(|grant| Revoked::Grant(grant.id)).collect::<Vec<_>>(), it.now)
        .await?;
    tx.commit().await?;
    Ok(Page { items, next_cursor: None })
}
