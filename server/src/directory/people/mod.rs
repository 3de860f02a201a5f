//! People: each is one membership of one organisation.

pub mod details;
pub mod matching;
pub mod search;
pub mod staging;

use std::collections::BTreeMap;
use std::time::Duration;

use fieldpass_protocol::ids::{OrgId, ProviderId, UserId};
use fieldpass_protocol::time::{DAY, Timestamp};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use crate::base::db::{Conn, DbResult, ExclusiveTx, IDS_AT_ONCE, Tx, record, sql};
use crate::base::text::{Email, Name, StaffNo};
use crate::directory::orgs::invitations;
use crate::platform::audit::{self, Actor, Event};
use crate::platform::error::{OpError, OpResult};
use crate::platform::ids::BulkChangeId;
use crate::platform::origin::Origin;
use crate::platform::providers::{Providers, is_local};

record! {
    /// One person's membership of one organisation.
    #[derive(Clone, Serialize, JsonSchema)]
    pub struct User {
        pub id: UserId,
        #[serde(skip)]
        pub org_id: OrgId,
        pub email: Email,
        pub name: String,
        /// The company's own number for them. No two active people have the same.
        pub staff_no: Option<StaffNo>,
        pub active: bool,
        #[serde(rename = "provider")]
        pub provider_id: ProviderId,
        /// The provider's stable id for them, once it is bound.
        pub subject: Option<String>,
        pub created_at: Timestamp,
        /// When they were last disabled or enabled.
        #[serde(skip)]
        pub switched_at: Option<Timestamp>,
        #[serde(skip)]
        pub signed_out_at: Option<Timestamp>,
        pub last_sign_in_at: Option<Timestamp>,
        #[serde(rename = "position")]
        pub position_id: Option<String>,
        #[serde(skip)]
        pub in_groups: bool,
        #[serde(skip)]
        pub inherits_until: Option<Timestamp>,
        /// The bulk change that has yet to settle them.
        #[serde(skip)]
        pub changed_in: Option<BulkChangeId>,
        /// When they last signed in with their own provider. It is kept up only if they have linked another.
        #[serde(skip)]
        pub confirmed_at: Option<Timestamp>,
        /// Set if this was a second record of someone, and has been merged into their first.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub merged_into: Option<UserId>,
    }
}

/// As much of a person as a Plant Head or an app admin sees.
#[derive(Clone, Serialize, JsonSchema)]
pub struct Person {
    pub id: UserId,
    pub email: Email,
    pub name: String,
}

impl From<User> for Person {
    fn from(user: User) -> Self {
        Self { id: user.id, email: user.email, name: user.name }
    }
}

/// An outside account's access must have an end. It inherits roles for this long after HR or the directory last
/// confirmed it.
pub const OUTSIDE_TERM: Duration = DAY.saturating_mul(90);

impl User {
    pub fn actor(&self, origin: Origin, now: Timestamp) -> Actor {
        Actor { org: self.org_id, user: Some(self.id), origin, now }
    }

    /// Someone who was registered with no name goes by their address.
    pub fn has_a_name(&self) -> bool {
        !self.name.eq_ignore_ascii_case(&self.email.key())
    }

    /// Whether their address still decides who can sign in as them.
    pub fn is_opened_by_address(&self) -> bool {
        self.subject.is_none() || is_local(&self.provider_id)
    }

    pub fn has_signed_in(&self) -> bool {
        self.subject.is_some() && self.last_sign_in_at.is_some()
    }

    /// Whether a position or a group may be giving them roles.
    pub fn inherits(&self, now: Timestamp) -> bool {
        self.active
            && (self.position_id.is_some() || self.in_groups)
            && self.inherits_until.is_none_or(|end| end > now)
    }

    /// The new `inherits_until` when HR or the directory confirms this person. It changes at most monthly, because
    /// each change makes their tokens stale.
    pub fn renewed_term(&self, providers: &Providers, now: Timestamp) -> Option<Timestamp> {
        let current_end = self.inherits_until.filter(|end| end.since(now) > OUTSIDE_TERM - 30 * DAY);
        providers.is_outside(&self.provider_id).then(|| current_end.unwrap_or(now + OUTSIDE_TERM))
    }

    /// As an org chart leaves them. Giving someone a position confirms them.
    pub fn placed_in(&self, position_id: Option<String>, providers: &Providers, now: Timestamp) -> Self {
        let inherits_until =
            if position_id.is_some() { self.renewed_term(providers, now) } else { self.inherits_until };
        Self { position_id, inherits_until, ..self.clone() }
    }

    /// Whether all their sign-ins were ended after a provider vouched for them at `signed_in_at`.
    pub fn was_signed_out_since(&self, signed_in_at: Timestamp) -> bool {
        self.signed_out_at.is_some_and(|at| at >= signed_in_at)
    }
}

/// Records that all their sign-ins have ended. The time is kept on the membership, so that one organisation cannot
/// end a browser's sign-in to another.
pub async fn mark_signed_out(tx: &mut ExclusiveTx, id: UserId, now: Timestamp) -> DbResult<()> {
    sql!("UPDATE users SET signed_out_at = $2 WHERE id = $1", id, now).run(tx).await.map(drop)
}

pub async fn note_sign_in(tx: &mut Tx, id: UserId, now: Timestamp) -> DbResult<()> {
    sql!("UPDATE users SET last_sign_in_at = $2, joined = TRUE WHERE id = $1", id, now)
        .run(tx)
        .await
        .map(drop)
}

pub struct NewUser {
    pub email: Email,
    pub name: Option<Name>,
    pub staff_no: Option<StaffNo>,
    pub provider: ProviderId,
}

pub async fn note_confirmed(tx: &mut Tx, id: UserId, at: Timestamp) -> DbResult<()> {
    sql!("UPDATE users SET confirmed_at = $2 WHERE id = $1", id, at).run(tx).await.map(drop)
}

pub async fn find(conn: &mut Conn, id: UserId) -> DbResult<Option<User>> {
    sql!("SELECT * FROM current_users WHERE id = $1", id).optional(conn).await
}

/// The record that now stands for this person, which is another if theirs was merged into it.
pub async fn after_merges(conn: &mut Conn, mut id: UserId) -> DbResult<UserId> {
    // A record that was merged is never merged into, so this ends.
    while let Some(kept) = find(conn, id).await?.and_then(|user| user.merged_into) {
        id = kept;
    }
    Ok(id)
}

/// For an id that came from another row.
pub async fn org_of(conn: &mut Conn, id: UserId) -> DbResult<OrgId> {
    sql!("SELECT org_id FROM users WHERE id = $1", id).one(conn).await.map(|(org,)| org)
}

/// Keeps access as it is in the person's organisation, until `tx` ends.
pub async fn hold_access(tx: &mut Tx, id: UserId) -> DbResult<()> {
    sql!("SELECT org_id FROM users WHERE id = $1", id).hold_access(tx).await
}

pub async fn find_all(conn: &mut Conn, ids: &[UserId]) -> DbResult<Vec<User>> {
    let mut found = Vec::new();
    for ids in ids.chunks(IDS_AT_ONCE) {
        found.extend(sql!("SELECT * FROM current_users WHERE id").within(ids).all::<User>(conn).await?);
    }
    Ok(found)
}

/// For a person named in an admin route's path.
pub async fn require(conn: &mut Conn, actor: &Actor, id: UserId) -> OpResult<User> {
    find(conn, id).await?.filter(|user| user.org_id == actor.org).ok_or_else(|| OpError::not_found("person"))
}

/// Who has each of these [`Email::key`]s: the active person, or else the latest to have had it.
pub async fn with_addresses(
    conn: &mut Conn,
    org: OrgId,
    keys: &[String],
) -> DbResult<BTreeMap<String, User>> {
    let mut found = BTreeMap::new();
    for keys in keys.chunks(IDS_AT_ONCE) {
        let query = sql!(
            "SELECT * FROM current_users WHERE org_id || '' = $1 AND merged_into IS NULL AND email_key",
            org
        )
        .within(keys)
        .push(" ORDER BY active, created_at");
        found.extend(query.all::<User>(conn).await?.into_iter().map(|user| (user.email.key(), user)));
    }
    Ok(found)
}

impl NewUser {
    pub fn into_user(self, actor: &Actor) -> User {
        User {
            id: UserId::generate(actor.now),
            org_id: actor.org,
            name: self.name.map_or_else(|| self.email.to_string(), |name| name.to_string()),
            email: self.email,
            staff_no: self.staff_no,
            active: true,
            provider_id: self.provider,
            subject: None,
            created_at: actor.now,
            switched_at: None,
            signed_out_at: None,
            last_sign_in_at: None,
            position_id: None,
            in_groups: false,
            inherits_until: None,
            changed_in: None,
            confirmed_at: None,
            merged_into: None,
        }
    }
}

pub async fn register(tx: &mut Tx, actor: &Actor, new: NewUser) -> OpResult<User> {
    new.email.must_not_imitate().map_err(OpError::invalid)?;
    let user = new.into_user(actor);
    let insert = sql!(
        "INSERT INTO users (id, org_id, email, email_key, name, name_key, active, provider_id, created_at, staff_no)
         VALUES ($1, $2, $3, $4, $5, $6, TRUE, $7, $8, $9) ON CONFLICT DO NOTHING",
        user.id,
        user.org_id,
        user.email,
        user.email.key(),
        user.name,
        search::key_of(&user),
        user.provider_id,
        user.created_at,
        user.staff_no
    );
    if insert.run(tx).await? == 0 {
        let clash = details::clash(tx, &user).await?;
        return Err(OpError::conflict(
            clash.unwrap_or_else(|| format!("{} is already registered.", user.email)),
        ));
    }
    invitations::must_allow(tx, actor.org, std::slice::from_ref(&user)).await?;
    welcome(tx, actor, std::slice::from_ref(&user)).await?;
    Ok(user)
}

/// Records that these people have been registered, and invites those who need it.
pub async fn welcome(tx: &mut Tx, actor: &Actor, people: &[User]) -> DbResult<()> {
    let created = |user: &User| actor.did(Event::UserCreated).user(user.id).details(json!({ "after": user }));
    audit::record_all(tx, &people.iter().map(created).collect::<Vec<_>>()).await?;
    invitations::for_local_accounts(tx, actor, people).await
}

/// A bulk change may have staged another value, so both are set.
pub async fn set_inherits_until(tx: &mut ExclusiveTx, id: UserId, end: Option<Timestamp>) -> DbResult<()> {
    sql!("UPDATE users SET inherits_until = $2, next_inherits_until = $2 WHERE id = $1", id, end)
        .run(tx)
        .await
        .map(drop)
}

pub async fn leave_position(tx: &mut ExclusiveTx, id: UserId) -> DbResult<()> {
    sql!("UPDATE users SET position_id = NULL, next_position_id = NULL WHERE id = $1", id)
        .run(tx)
        .await
        .map(drop)
}
