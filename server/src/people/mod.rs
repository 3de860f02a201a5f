//! People: registering them, and the switch that off-boards them.

pub mod identity;
pub mod moving;
mod routes;

use fieldpass_protocol::ids::{OrgId, ProviderId, UserId};
use fieldpass_protocol::receipt::HoldReason;
use fieldpass_protocol::time::Timestamp;
use serde::Serialize;
use serde_json::json;

pub use self::routes::routes;
use crate::access::authority::It;
use crate::access::grants;
use crate::audit::{Actor, Event};
use crate::captures::{self, Whose};
use crate::db::{Conn, DbResult, Tx, record, sql};
use crate::hub::Hub;
use crate::journal::{self, Revoked};
use crate::notices::{Notice, What};
use crate::oauth::sessions::{self, EndReason, Which};
use crate::orgs;
use crate::text::{Email, Name};
use crate::web::problem::{Outcome, Problem};

record! {
    /// One person's membership of one organisation.
    #[derive(Clone, Serialize)]
    pub struct User {
        pub id: UserId,
        #[serde(skip)]
        pub org_id: OrgId,
        pub email: Email,
        pub name: String,
        pub active: bool,
        #[serde(rename = "provider")]
        pub provider_id: ProviderId,
        /// The provider's stable id for them, once it is bound.
        pub subject: Option<String>,
        pub created_at: Timestamp,
        #[serde(skip)]
        pub signed_out_at: Option<Timestamp>,
        pub last_sign_in_at: Option<Timestamp>,
    }
}

impl User {
    /// Whether all their sign-ins were ended after a provider vouched for them at `signed_in_at`.
    pub fn was_signed_out_since(&self, signed_in_at: Timestamp) -> bool {
        self.signed_out_at.is_some_and(|at| at >= signed_in_at)
    }
}

/// It is kept on the membership, so that no organisation can touch a browser's sign-in to another.
pub async fn mark_signed_out(tx: &mut Tx, id: UserId, now: Timestamp) -> DbResult<()> {
    sql!("UPDATE users SET signed_out_at = $2 WHERE id = $1", id, now).run(tx).await.map(drop)
}

pub async fn note_sign_in(tx: &mut Tx, id: UserId, now: Timestamp) -> DbResult<()> {
    sql!("UPDATE users SET last_sign_in_at = $2 WHERE id = $1", id, now).run(tx).await.map(drop)
}

pub struct NewUser {
    pub email: Email,
    pub name: Option<Name>,
    pub provider: ProviderId,
}

pub async fn find(conn: &mut Conn, id: UserId) -> DbResult<Option<User>> {
    sql!("SELECT * FROM users WHERE id = $1", id).optional(conn).await
}

/// For a person named in an admin route's path.
pub async fn require(conn: &mut Conn, it: &It, id: UserId) -> Outcome<User> {
    find(conn, id).await?.filter(|user| user.org_id == it.org).ok_or_else(|| Problem::not_found("person"))
}

pub async fn register(tx: &mut Tx, it: &It, new: NewUser) -> Outcome<User> {
    let user = sql!(
        "INSERT INTO users (id, org_id, email, email_key, name, active, provider_id, created_at)
         VALUES ($1, $2, $3, $4, $5, TRUE, $6, $7) ON CONFLICT DO NOTHING RETURNING *",
        UserId::generate(it.now),
        it.org,
        new.email,
        new.email.key(),
        new.name.map_or_else(|| new.email.to_string(), |name| name.to_string()),
        new.provider,
        it.now
    );
    let user: User = user
        .optional(tx)
        .await?
        .ok_or_else(|| Problem::conflict(format!("{} is already registered.", new.email)))?;
    it.did(Event::UserCreated).user(user.id).details(json!({ "after": user })).record(tx).await?;
    Ok(user)
}

/// Safe to repeat.
pub async fn disable(hub: &Hub, it: &It, id: UserId, reason: &str) -> Outcome<User> {
    let mut tx = hub.db.begin_exclusive().await?;
    let user = require(&mut tx, it, id).await?;
    if user.active {
        let held = grants::live(&mut tx, id, None, it.now).await?;
        grants::guard_owners(&mut tx, it, &held).await?;
        let at_provider = sign_out_at_provider(hub, &mut tx, &user, it.now).await?;
        switch_off(&mut tx, it, id, reason, at_provider).await?;
        hub.journal.record(&[Revoked::User(id)], it.now).await?;
        tx.commit().await?;
    }
    Ok(User { active: false, ..user })
}

pub async fn disable_again(tx: &mut Tx, ids: &[UserId], now: Timestamp) -> DbResult<usize> {
    let live: Vec<User> = sql!("SELECT * FROM users WHERE active AND id").within(ids).all(tx).await?;
    for user in &live {
        switch_off(tx, &Actor::the_hub(user.org_id, now), user.id, journal::REPLAYED, "not repeated").await?;
    }
    Ok(live.len())
}

/// Says what it did, for the audit log. An admin can write any subject on a membership, so only the hub's
/// first organisation, whose providers these are, is believed about someone who has never signed in.
async fn sign_out_at_provider(hub: &Hub, tx: &mut Tx, user: &User, now: Timestamp) -> DbResult<&'static str> {
    if hub.providers.get(&user.provider_id).is_none_or(|provider| provider.settings.sign_out.is_none()) {
        return Ok("not set up");
    }
    // No directory holds a personal Google account.
    let Some(subject) = user.subject.clone().filter(|_| !user.email.is_in("gmail.com")) else {
        return Ok("skipped: no directory account is known");
    };
    let in_use_elsewhere = sql!(
        "SELECT id FROM users WHERE provider_id = $1 AND subject = $2 AND id <> $3 AND active AND last_sign_in_at IS NOT NULL",
        user.provider_id,
        subject,
        user.id
    );
    if in_use_elsewhere.optional::<(UserId,)>(tx).await?.is_some()
        || (user.last_sign_in_at.is_none() && orgs::first(tx).await? != Some(user.org_id))
    {
        return Ok("skipped: the account is not this organisation's alone");
    }
    let what = What::ProviderSignOut { provider: user.provider_id.clone(), subject };
    Notice { org: user.org_id, user: user.id, what }.queue(tx, now).await.map(|()| "queued")
}

async fn switch_off(tx: &mut Tx, actor: &Actor, id: UserId, reason: &str, at_provider: &str) -> DbResult<()> {
    mark_signed_out(tx, id, actor.now).await?;
    let held = grants::live(tx, id, None, actor.now).await?;
    sql!("UPDATE users SET active = FALSE WHERE id = $1", id).run(tx).await?;
    sql!("UPDATE grants SET revoked_at = $2 WHERE user_id = $1 AND revoked_at IS NULL", id, actor.now)
        .run(tx)
        .await?;
    let ended = sessions::end(tx, Which::User(id), EndReason::UserDisabled, actor.now).await?;
    let details = json!({ "reason": reason, "grants_revoked": held, "sign_ins_ended": ended.len(), "provider_sign_out": at_provider });
    actor.did(Event::UserDisabled).user(id).details(details).record(tx).await?;
    captures::hold_incomplete(tx, actor, Whose::Operator(id), HoldReason::AuthorDisabled).await
}
