//! Account recovery, for someone who has lost their factors and their backup codes. IT checks who they are
//! and gives them a code. With that code and their usual sign-in, they can add a new factor.

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::UserId;
use fieldpass_protocol::random;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::{DAY, Timestamp};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use super::code::DigitCode;
use crate::access::grants;
use crate::access::revocations::{self, EndReason, SessionSet};
use crate::base::db::{Conn, DbResult, ExclusiveTx, record, sql};
use crate::directory::orgs::security;
use crate::directory::people;
use crate::platform::audit::Event;
use crate::platform::authority::{ItAuthority, forbidden};
use crate::platform::error::{OpError, OpResult};
use crate::platform::journal::{Journal, Revoked};
use crate::platform::keys::MasterKey;
use crate::platform::messages::{self, Message};
use crate::platform::origin::Origin;
use crate::platform::pages;
use crate::platform::state::Platform;
use crate::sign_in::accounts::credentials::Credentials;

record! {
    /// A membership's own factor set, which it has in place of the account's once IT has begun a recovery.
    pub struct SeparateFactors {
        /// The factor set's id. The field has the name of its column.
        ring: String,
        /// The digest of IT's code. `None` once it has been used.
        pub code: Option<Digest>,
        begun_at: Timestamp,
    }
}

fn digest(master: &MasterKey, code: &DigitCode) -> Digest {
    master.keyed_digest(&format!("recovery code {}", code.expose()))
}

impl SeparateFactors {
    #[cfg(test)]
    pub fn stub(factor_set: &str, code: Digest) -> Self {
        Self { ring: factor_set.into(), code: Some(code), begun_at: Timestamp::default() }
    }

    pub fn factor_set(&self) -> &str {
        &self.ring
    }

    pub(super) fn accepts(&self, platform: &Platform, code: &DigitCode) -> bool {
        self.code == Some(digest(&platform.keys.master, code)) && platform.now().since(self.begun_at) < DAY
    }
}

pub async fn separate_factors(conn: &mut Conn, user: UserId) -> DbResult<Option<SeparateFactors>> {
    sql!("SELECT * FROM recoveries WHERE user_id = $1", user).optional(conn).await
}

#[derive(Serialize, JsonSchema)]
pub struct Recovery {
    /// Shown once. Give it to the person yourself, once you are sure who they are.
    pub code: Secret,
    pub expires_at: Timestamp,
}

pub async fn begin(platform: &Platform, it: &ItAuthority, id: UserId, reason: &str) -> OpResult<Recovery> {
    it.must_have_stepped_up()?;
    let mut tx = platform.db.begin_exclusive().await?;
    let recovery = begin_in(&mut tx, &platform.keys.master, &platform.journal, it, id, reason).await?;
    tx.commit().await?;
    Ok(recovery)
}

/// The reply does not reveal whether the person had a factor.
pub async fn begin_in(
    tx: &mut ExclusiveTx,
    master: &MasterKey,
    journal: &Journal,
    it: &ItAuthority,
    id: UserId,
    reason: &str,
) -> OpResult<Recovery> {
    let user = people::require(tx, it, id).await?;
    it.must_not_be_outranked_by(&grants::live(tx, id, None, it.now).await?, "recover the account of")?;
    if it.user == Some(id) {
        return Err(forbidden("Nobody recovers their own account. Ask another admin."));
    } else if !user.active {
        return Err(OpError::conflict(format!("{} is disabled.", user.email)));
    } else if !security::of(tx, it.org).await?.has_factors() {
        return Err(OpError::conflict("Second factors are off, so there is nothing to recover."));
    }
    let code = DigitCode::of_digits(12);
    start_separate_set(tx, id, digest(master, &code), it.now).await?;
    people::mark_signed_out(tx, id, it.now).await?;
    let ended =
        revocations::end_sessions(tx, SessionSet::User(id), EndReason::SignedOut, it.now).await?.len();
    it.did(Event::RecoveryBegun)
        .user(id)
        .details(json!({ "reason": reason, "sign_ins_ended": ended }))
        .record(tx)
        .await?;
    let message = Message {
        title: "IT has started the recovery of your account".into(),
        body: "At your next sign-in, give the code that they have for you, and add a new second factor. If you did not ask for this, tell IT at once.".into(),
        link: pages::PORTAL.into(),
    };
    messages::tell(tx, it, &[id], &message).await?;
    journal.record(tx, &[Revoked::Factors(id), Revoked::SignIns(id)], it.now).await?;
    Ok(Recovery { code: code.spaced().into(), expires_at: it.now + DAY })
}

async fn start_separate_set(tx: &mut ExclusiveTx, user: UserId, code: Digest, at: Timestamp) -> DbResult<()> {
    sql!("DELETE FROM factors WHERE ring = (SELECT ring FROM recoveries WHERE user_id = $1)", user)
        .run(tx)
        .await?;
    sql!(
        "INSERT INTO recoveries (user_id, ring, code, begun_at) VALUES ($1, $2, $3, $4)
         ON CONFLICT (user_id) DO UPDATE SET ring = $2, code = $3, begun_at = $4",
        user,
        random::text::<16>(),
        code,
        at
    )
    .run(tx)
    .await
    .map(drop)
}

/// Replays a recovery from the journal after a restore. It gets a code that nobody knows, so IT must begin
/// again.
pub async fn replay_begin(tx: &mut ExclusiveTx, id: UserId, at: Timestamp) -> DbResult<bool> {
    let is_missing = people::find(tx, id).await?.is_some()
        && separate_factors(tx, id).await?.is_none_or(|separate| separate.begun_at < at);
    if is_missing {
        start_separate_set(tx, id, Digest(random::bytes()), at).await?;
    }
    Ok(is_missing)
}

/// Call this just before the new factor is added, and read the credentials again afterwards. If no other
/// membership relies on the account's factor set, that set is emptied and used again.
pub async fn finish(
    platform: &Platform,
    tx: &mut ExclusiveTx,
    credentials: &Credentials,
    origin: &Origin,
) -> OpResult<()> {
    let Credentials { user, account, .. } = credentials;
    let others = account.rows("SELECT id FROM current_users").push(" AND joined AND id <> ").value(&user.id);
    if others.all::<(UserId,)>(tx).await?.is_empty() {
        let lost = super::of_set(tx, &account.id).await?;
        super::delete(platform, tx, &lost).await?;
        sql!("DELETE FROM recoveries WHERE user_id = $1", user.id).run(tx).await?;
    } else {
        sql!("UPDATE recoveries SET code = NULL WHERE user_id = $1", user.id).run(tx).await?;
    }
    let actor = user.actor(origin.clone(), platform.now());
    Ok(actor.did(Event::RecoveryFinished).user(user.id).record(tx).await?)
}
