//! Service tokens: how an app's backend calls the hub. Each is shown once and stored as a digest.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, OrgId};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use super::manage;
use crate::access::authority::AppAuthority;
use crate::audit::{Actor, Event};
use crate::db::{Conn, DbResult, Tx, hub_id, record, sql};
use crate::hub::Hub;
use crate::journal::{self, Revoked};
use crate::limits::rates::{self, Caller};
use crate::web::api::{Input, Notes};
use crate::web::extract::authorization;
use crate::web::paging::{Page, Paging};
use crate::web::problem::{Outcome, Problem};

pub const PREFIX: &str = "chub_svc_";

hub_id!(ServiceTokenId, "a service token's id");

record! {
    #[derive(Serialize, JsonSchema)]
    pub struct ServiceToken {
        pub id: ServiceTokenId,
        pub created_at: Timestamp,
        pub revoked_at: Option<Timestamp>,
    }
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "NewServiceToken")]
pub struct Issued {
    pub id: ServiceTokenId,
    pub token: Secret,
}

pub async fn issue(hub: &Hub, authority: &AppAuthority, app: &AppId) -> Outcome<Issued> {
    let (mut tx, token) =
        (hub.db.begin().await?, Secret::from(format!("{PREFIX}{}", Secret::generate().expose())));
    manage::owned(&mut tx, authority, app).await?;
    let id = create(&mut tx, authority, app, &token).await?;
    tx.commit().await?;
    Ok(Issued { id, token })
}

pub async fn create(tx: &mut Tx, actor: &Actor, app: &AppId, token: &Secret) -> DbResult<ServiceTokenId> {
    let id = ServiceTokenId::generate(actor.now);
    sql!(
        "INSERT INTO service_tokens (id, app_id, digest, created_at) VALUES ($1, $2, $3, $4)",
        id,
        *app,
        token.digest(),
        actor.now
    )
    .run(tx)
    .await?;
    actor.did(Event::ServiceTokenCreated).app(app).details(json!({ "id": id })).record(tx).await?;
    Ok(id)
}

pub async fn list(
    conn: &mut Conn,
    authority: &AppAuthority,
    app: &AppId,
    paging: &Paging,
) -> Outcome<Page<ServiceToken>> {
    let app = manage::owned(conn, authority, app).await?;
    let query = sql!("SELECT * FROM service_tokens WHERE app_id = $1", app.id)
        .filter(" AND id > ", &paging.after::<ServiceTokenId>()?);
    Ok(paging.page(paging.order(query, "id").all(conn).await?, |token: &ServiceToken| token.id))
}

/// Safe to repeat.
pub async fn withdraw(
    hub: &Hub,
    authority: &AppAuthority,
    app: &AppId,
    id: ServiceTokenId,
    reason: &str,
) -> Outcome<ServiceToken> {
    let mut tx = hub.db.begin_exclusive().await?;
    manage::owned(&mut tx, authority, app).await?;
    let token = sql!("SELECT * FROM service_tokens WHERE app_id = $1 AND id = $2", *app, id)
        .optional(&mut tx)
        .await?;
    let mut token: ServiceToken = token.ok_or_else(|| Problem::not_found("service token"))?;
    if token.revoked_at.is_none() {
        revoke(&mut tx, authority, app, id, reason).await?;
        hub.journal.record(&mut tx, &[Revoked::ServiceToken(id)], authority.now).await?;
        tx.commit().await?;
        token.revoked_at = Some(authority.now);
    }
    Ok(token)
}

async fn revoke(tx: &mut Tx, actor: &Actor, app: &AppId, id: ServiceTokenId, reason: &str) -> DbResult<()> {
    sql!("UPDATE service_tokens SET revoked_at = $2 WHERE id = $1", id, actor.now).run(tx).await?;
    actor
        .did(Event::ServiceTokenRevoked)
        .app(app)
        .details(json!({ "id": id, "reason": reason }))
        .record(tx)
        .await
}

pub async fn revoke_again(tx: &mut Tx, ids: &[ServiceTokenId], now: Timestamp) -> DbResult<usize> {
    let live = sql!(
        "SELECT service_tokens.id, app_id, org_id FROM service_tokens JOIN apps ON apps.id = app_id
         WHERE revoked_at IS NULL AND service_tokens.id"
    );
    let live: Vec<(ServiceTokenId, AppId, OrgId)> = live.within(ids).all(tx).await?;
    for (id, app, org) in &live {
        revoke(tx, &Actor::the_hub(*org, now), app, *id, journal::REPLAYED).await?;
    }
    Ok(live.len())
}

record! {
    /// An app's backend, known by its service token.
    pub struct Service {
        digest: Digest,
        pub app_id: AppId,
        pub org_id: OrgId,
    }
}

impl Service {
    pub async fn calling(hub: &Hub, token: &str) -> Outcome<Self> {
        let service = Self::with_token(&mut hub.db.read(), Secret::from(token).digest()).await?;
        rates::take(hub, Caller::Service(service.digest)).await.map(|()| service)
    }

    async fn with_token(conn: &mut Conn, digest: Digest) -> Outcome<Self> {
        let service = sql!(
            "SELECT digest, app_id, org_id FROM service_tokens JOIN apps ON apps.id = app_id
             WHERE digest = $1 AND revoked_at IS NULL",
            digest
        );
        service
            .optional(conn)
            .await?
            .ok_or_else(|| Problem::new(Code::InvalidToken, "This is not a live service token."))
    }

    pub async fn must_be_live(&self, conn: &mut Conn) -> Outcome<()> {
        Self::with_token(conn, self.digest).await.map(drop)
    }

    /// For routes with an app in their path.
    pub fn must_be(&self, app: &AppId) -> Outcome<()> {
        if self.app_id == *app {
            return Ok(());
        }
        Err(Problem::new(
            Code::InsufficientPermissions,
            format!("This service token is for {}, not {app}.", self.app_id),
        ))
    }
}

impl Input for Service {
    fn describe(notes: &mut Notes<'_>) {
        notes.needs(&["service"], "the app's service token");
    }
}

impl FromRequestParts<Arc<Hub>> for Service {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, hub: &Arc<Hub>) -> Outcome<Self> {
        let Some((_, token)) = authorization(&parts.headers).filter(|(scheme, _)| scheme == "bearer") else {
            return Err(Problem::new(
                Code::AuthenticationRequired,
                "Send the app's service token as a Bearer token.",
            ));
        };
        Self::calling(hub, token).await
    }
}
