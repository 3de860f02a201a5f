//! Service tokens: how an app's backend calls the hub. Each is shown once and stored as a digest.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, OrgId};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::uuid_id;
use serde::Serialize;
use serde_json::json;

use crate::access::authority::It;
use crate::audit::{Actor, Event};
use crate::db::{Conn, DbResult, Sql, Tx, record, sql, text_column};
use crate::hub::Hub;
use crate::journal;
use crate::web::extract::authorization;
use crate::web::problem::{Outcome, Problem};

pub const PREFIX: &str = "chub_svc_";

uuid_id!(ServiceTokenId, "a service token's id");
text_column!(ServiceTokenId);

record! {
    #[derive(Serialize)]
    pub struct ServiceToken {
        pub id: ServiceTokenId,
        pub created_at: Timestamp,
        pub revoked_at: Option<Timestamp>,
    }
}

pub fn generate() -> Secret {
    format!("{PREFIX}{}", Secret::generate().expose()).into()
}

pub async fn create(tx: &mut Tx, it: &It, app: &AppId, token: &Secret) -> Outcome<ServiceTokenId> {
    let id = ServiceTokenId::generate(it.now);
    let insert = sql!(
        "INSERT INTO service_tokens (id, app_id, digest, created_at)
         SELECT $1, id, $2, $3 FROM apps WHERE id = $4 AND org_id = $5",
        id,
        token.digest(),
        it.now,
        *app,
        it.org
    );
    if insert.run(tx).await? == 0 {
        return Err(Problem::not_found("app"));
    }
    it.did(Event::ServiceTokenCreated).app(app).details(json!({ "id": id })).record(tx).await?;
    Ok(id)
}

pub fn of_app(org: OrgId, app: &AppId) -> Sql {
    sql!(
        "SELECT * FROM service_tokens WHERE app_id = (SELECT id FROM apps WHERE id = $1 AND org_id = $2)",
        *app,
        org
    )
}

pub async fn revoke(
    tx: &mut Tx,
    actor: &Actor,
    app: &AppId,
    id: ServiceTokenId,
    reason: &str,
) -> DbResult<()> {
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
    pub async fn with_token(conn: &mut Conn, digest: Digest) -> Outcome<Self> {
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

impl FromRequestParts<Arc<Hub>> for Service {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, hub: &Arc<Hub>) -> Outcome<Self> {
        let Some((_, token)) = authorization(&parts.headers).filter(|(scheme, _)| scheme == "bearer") else {
            return Err(Problem::new(
                Code::AuthenticationRequired,
                "Send the app's service token as a Bearer token.",
            ));
        };
        Self::with_token(&mut hub.db.read(), Secret::from(token).digest()).await
    }
}
