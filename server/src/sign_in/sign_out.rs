//! A person signs themselves out: of one app, of one browser, or everywhere.

use std::collections::BTreeMap;

use fieldpass_protocol::ids::{SessionId, UserId};
use fieldpass_protocol::time::Timestamp;
use serde_json::json;

use crate::access::revocations::{self, AffectedSession, EndReason, NamedSessions, SessionSet};
use crate::base::db::{DbResult, ExclusiveTx, Tx, sql};
use crate::directory::people::{self, User};
use crate::platform::audit::{Actor, Event};
use crate::platform::error::OpResult;
use crate::platform::ids::HubSignInId;
use crate::platform::journal::{self, Journal, Revoked};
use crate::platform::origin::Origin;

pub struct SignOut {
    pub origin: Origin,
    pub now: Timestamp,
    /// For the audit log.
    pub how: &'static str,
}

impl SignOut {
    pub async fn session(&self, tx: &mut Tx, id: SessionId) -> DbResult<()> {
        self.named(tx, NamedSessions::One(id)).await
    }

    async fn named(&self, tx: &mut Tx, named: NamedSessions<'_>) -> DbResult<()> {
        let ended = revocations::end_named_sessions(tx, named, EndReason::SignedOut, self.now).await?;
        self.record(tx, &ended).await
    }

    /// The browser stays signed in to the person's other organisations.
    pub async fn membership_in_browser(
        &self,
        tx: &mut Tx,
        user: UserId,
        browser: HubSignInId,
    ) -> DbResult<()> {
        self.named(tx, NamedSessions::UserInBrowser(user, browser)).await
    }

    /// Returns how many ended.
    async fn sessions(&self, tx: &mut ExclusiveTx, which: SessionSet<'_>) -> DbResult<usize> {
        let ended = revocations::end_sessions(tx, which, EndReason::SignedOut, self.now).await?;
        self.record(tx, &ended).await?;
        Ok(ended.len())
    }

    async fn record(&self, tx: &mut Tx, ended: &[AffectedSession]) -> DbResult<()> {
        for session in ended {
            let org = people::org_of(tx, session.user_id).await?;
            let actor =
                Actor { org, user: Some(session.user_id), origin: self.origin.clone(), now: self.now };
            let entry =
                actor.did(Event::Logout).user(session.user_id).app(&session.app_id).device(session.device_id);
            entry.details(json!({ "sid": session.id, "how": self.how })).record(tx).await?;
        }
        Ok(())
    }

    /// Whoever used the browser before is signed out with it.
    pub async fn browser(&self, tx: &mut ExclusiveTx, id: HubSignInId) -> DbResult<()> {
        let delete = sql!("DELETE FROM hub_sign_ins WHERE id = $1 OR replaced_by = $1 RETURNING id", id);
        for (id,) in delete.all(tx).await? {
            self.sessions(tx, SessionSet::Browser(id)).await?;
        }
        Ok(())
    }

    /// Ends the sign-ins on devices too. Their queued work is still delivered, since the person's access has
    /// not changed.
    pub async fn everywhere(&self, journal: &Journal, tx: &mut ExclusiveTx, user: UserId) -> OpResult<usize> {
        people::mark_signed_out(tx, user, self.now).await?;
        let ended = self.sessions(tx, SessionSet::User(user)).await?;
        journal.record(tx, &[Revoked::SignIns(user)], self.now).await?;
        Ok(ended)
    }
}

pub async fn replay_everywhere(
    tx: &mut ExclusiveTx,
    listed: &[(UserId, Timestamp)],
    now: Timestamp,
) -> DbResult<usize> {
    let (ids, when): (Vec<UserId>, BTreeMap<UserId, Timestamp>) =
        listed.iter().map(|entry| (entry.0, *entry)).unzip();
    let users: Vec<User> = sql!("SELECT * FROM current_users WHERE id").within(&ids).all(tx).await?;
    let sign_out = SignOut { origin: Origin::default(), now, how: journal::REPLAYED };
    let mut replayed = 0;
    for user in users {
        if let Some(at) = when.get(&user.id).filter(|at| !user.was_signed_out_since(**at)) {
            people::mark_signed_out(tx, user.id, *at).await?;
            sign_out.sessions(tx, SessionSet::User(user.id)).await?;
            replayed += 1;
        }
    }
    Ok(replayed)
}
