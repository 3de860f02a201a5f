//! A person signs themselves out: of one app, of one browser, or everywhere.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::request::Parts;
use fieldpass_protocol::ids::UserId;
use fieldpass_protocol::time::Timestamp;
use serde_json::{Value, json};

use crate::base::db::{DbResult, Tx, sql};
use crate::directory::people::{self, User};
use crate::fronts::hub::Hub;
use crate::fronts::web::origin::Origin;
use crate::fronts::web::problem::Outcome;
use crate::platform::audit::{Actor, Event};
use crate::platform::journal::{self, Revoked};
use crate::sign_in::browsers::HubSignInId;
use crate::sign_in::oauth::bearer;
use crate::sign_in::sessions::{self, EndReason, Which};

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
            let org = people::org_of(tx, session.user_id).await?;
            let actor =
                Actor { org, user: Some(session.user_id), origin: self.origin.clone(), now: self.now };
            let entry =
                actor.did(Event::Logout).user(session.user_id).app(&session.app_id).device(session.device_id);
            entry.details(json!({ "sid": session.id, "how": self.how })).record(tx).await?;
        }
        Ok(ended.len())
    }

    /// Whoever used the browser before is signed out with it.
    pub async fn browser(&self, tx: &mut Tx, id: HubSignInId) -> DbResult<()> {
        let delete = sql!("DELETE FROM hub_sign_ins WHERE id = $1 OR replaced_by = $1 RETURNING id", id);
        for (id,) in delete.all(tx).await? {
            self.sessions(tx, Which::Browser(id)).await?;
        }
        Ok(())
    }

    /// Devices too. Their queued work is still delivered, since the person's access has not changed.
    pub async fn everywhere(&self, hub: &Hub, tx: &mut Tx, user: UserId) -> Outcome<usize> {
        people::mark_signed_out(tx, user, self.now).await?;
        let ended = self.sessions(tx, Which::User(user)).await?;
        hub.journal.record(tx, &[Revoked::SignIns(user)], self.now).await?;
        Ok(ended)
    }
}

pub async fn everywhere_again(
    tx: &mut Tx,
    listed: &[(UserId, Timestamp)],
    now: Timestamp,
) -> DbResult<usize> {
    let (ids, when): (Vec<UserId>, BTreeMap<UserId, Timestamp>) =
        listed.iter().map(|entry| (entry.0, *entry)).unzip();
    let users: Vec<User> = sql!("SELECT * FROM users WHERE id").within(&ids).all(tx).await?;
    let (sign_out, mut replayed) = (SignOut { origin: Origin::default(), now, how: journal::REPLAYED }, 0);
    for user in users {
        if let Some(at) = when.get(&user.id).filter(|at| !user.was_signed_out_since(**at)) {
            people::mark_signed_out(tx, user.id, *at).await?;
            sign_out.sessions(tx, Which::User(user.id)).await?;
            replayed += 1;
        }
    }
    Ok(replayed)
}

pub async fn by_token(State(hub): State<Arc<Hub>>, origin: Origin, request: Parts) -> Outcome<Json<Value>> {
    let user = bearer::authenticate(&hub, &request, None).await?.access.user;
    let mut tx = hub.db.begin_exclusive().await?;
    let ended =
        SignOut { origin, now: hub.now(), how: "everywhere" }.everywhere(&hub, &mut tx, user.id).await?;
    tx.commit().await?;
    Ok(Json(json!({ "sign_ins_ended": ended })))
}
