//! A person signs themselves out: of one app, of one browser, or everywhere.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::request::Parts;
use fieldpass_protocol::ids::OrgId;
use fieldpass_protocol::time::Timestamp;
use serde_json::{Value, json};

use super::HubSignInId;
use crate::audit::{Actor, Event};
use crate::db::{DbResult, Tx, sql};
use crate::hub::Hub;
use crate::oauth::bearer;
use crate::oauth::sessions::{self, EndReason, Which};
use crate::people::User;
use crate::web::origin::Origin;
use crate::web::problem::Outcome;

/// For more than one sign-in its transaction must be exclusive, so that no code is redeemed behind it.
pub struct SignOut {
    pub origin: Origin,
    pub now: Timestamp,
    /// For the audit log.
    pub how: &'static str,
}

impl SignOut {
    /// Returns how many ended.
    pub async fn sessions(&self, tx: &mut Tx, which: Which<'_>) -> DbResult<usize> {
        let ended = sessions::end(tx, which, EndReason::SignedOut, self.now).await?;
        for session in &ended {
            let (org,): (OrgId,) =
                sql!("SELECT org_id FROM users WHERE id = $1", session.user_id).one(tx).await?;
            let actor =
                Actor { org, user: Some(session.user_id), origin: self.origin.clone(), now: self.now };
            let entry =
                actor.did(Event::Logout).user(session.user_id).app(&session.app_id).device(session.device_id);
            entry.details(json!({ "sid": session.id, "how": self.how })).record(tx).await?;
        }
        Ok(ended.len())
    }

    pub async fn browser(&self, tx: &mut Tx, id: HubSignInId) -> DbResult<()> {
        sql!("DELETE FROM hub_sign_ins WHERE id = $1", id).run(tx).await?;
        self.sessions(tx, Which::Browser(id)).await.map(drop)
    }

    /// Devices too. Their queued work is still delivered, since the person's access has not changed.
    pub async fn everywhere(&self, tx: &mut Tx, user: &User) -> DbResult<usize> {
        super::forget(tx, user).await?;
        self.sessions(tx, Which::User(user.id)).await
    }
}

pub async fn by_token(State(hub): State<Arc<Hub>>, origin: Origin, request: Parts) -> Outcome<Json<Value>> {
    let user = bearer::authenticate(&hub, &request, None).await?.access.user;
    let mut tx = hub.db.begin_exclusive().await?;
    let ended = SignOut { origin, now: hub.now(), how: "everywhere" }.everywhere(&mut tx, &user).await?;
    tx.commit().await?;
    Ok(Json(json!({ "sign_ins_ended": ended })))
}
