//! A browser's sign-in to the hub, which every desktop app shares.
//!
//! It records what the provider said, and gives no access by itself: each app's code still passes the gate.
//! The row stays after the sign-in lapses, so that signing out still reaches the apps that it was used for.

pub mod limit;

use std::time::Duration;

use fieldpass_protocol::ids::{OrgId, ProviderId, UserId};
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::Timestamp;

use crate::access::apps::SignInLimits;
use crate::base::db::{Conn, DbResult, Json, Tx, record, sql};
use crate::platform::ids::HubSignInId;
use crate::platform::keys::Keys;
use crate::platform::origin::Origin;
use crate::sign_in::accounts::Account;
use crate::sign_in::accounts::credentials::Proven;
use crate::sign_in::factors::FactorProof;
use crate::sign_in::providers::Identity;

record! {
    pub struct HubSignIn {
        pub id: HubSignInId,
        pub provider_id: ProviderId,
        pub identity: Json<Identity>,
        pub user_agent: Option<String>,
        pub signed_in_at: Timestamp,
        pub used_at: Timestamp,
        /// The longest time between two visits, in milliseconds. With it, a visit to an app with a long idle
        /// limit does not revive the sign-in for an app with a short one.
        longest_gap: u64,
        proofs: Json<Vec<FactorProof>>,
        /// The organisation that the person last chose.
        pub org_id: Option<OrgId>,
        pub shut_out: Json<Vec<UserId>>,
    }
}

impl HubSignIn {
    pub fn is_within(&self, limits: SignInLimits, now: Timestamp) -> bool {
        self.idled(now) < limits.idle && now.since(self.signed_in_at) < limits.absolute
    }

    fn idled(&self, now: Timestamp) -> Duration {
        now.since(self.used_at).max(Duration::from_millis(self.longest_gap))
    }

    pub fn proven(&self) -> Proven {
        Proven {
            provider: self.provider_id.clone(),
            identity: self.identity.0.clone(),
            signed_in_at: self.signed_in_at,
            proofs: self.proofs.0.clone(),
        }
    }

    pub async fn touch(&self, tx: &mut Tx, now: Timestamp) -> DbResult<()> {
        sql!(
            "UPDATE hub_sign_ins SET used_at = $2, longest_gap = $3 WHERE id = $1",
            self.id,
            now,
            self.idled(now).as_millis() as u64
        )
        .run(tx)
        .await
        .map(drop)
    }

    /// Goes in a form, to show that the form is the hub's own and was made for this browser.
    pub fn form_secret(&self, keys: &Keys) -> Secret {
        keys.master.derived_secret(&format!("forms of {}", self.id)).into()
    }
}

pub async fn find(conn: &mut Conn, id: HubSignInId) -> DbResult<Option<HubSignIn>> {
    sql!("SELECT * FROM hub_sign_ins WHERE id = $1", id).optional(conn).await
}

pub struct Established {
    pub id: HubSignInId,
    /// The value for the browser's cookie.
    pub cookie: Secret,
}

/// Signs the browser in. The cookie's value is always new, so that a cookie planted earlier is useless.
pub async fn establish(
    tx: &mut Tx,
    earlier: Option<HubSignIn>,
    origin: &Origin,
    proven: &Proven,
) -> DbResult<Established> {
    let secret = Secret::generate();
    let Proven { provider, identity, .. } = proven;
    let now = proven.signed_in_at;
    let id = match earlier {
        Some(earlier) if earlier.provider_id == *provider && earlier.identity.subject == identity.subject => {
            earlier.id
        }
        Some(another_persons) => {
            let id = HubSignInId::generate(now);
            sql!(
                "UPDATE hub_sign_ins SET digest = NULL, replaced_by = $2 WHERE id = $1 OR replaced_by = $1",
                another_persons.id,
                id
            )
            .run(tx)
            .await?;
            id
        }
        None => HubSignInId::generate(now),
    };
    sql!(
        "INSERT INTO hub_sign_ins (id, digest, provider_id, subject, identity, user_agent, signed_in_at, used_at, longest_gap)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $7, 0)
         ON CONFLICT (id) DO UPDATE
         SET digest = $2, identity = $5, user_agent = $6, signed_in_at = $7, used_at = $7, longest_gap = 0,
           proofs = '[]', shut_out = '[]'",
        id,
        secret.digest(),
        *provider,
        identity.subject,
        Json(identity.clone()),
        origin.user_agent,
        now
    )
    .run(tx)
    .await?;
    Ok(Established { id, cookie: secret })
}

/// Saves new proofs on the sign-in that was made at `since`. Returns a new value for the cookie, so that an
/// earlier copy gains nothing. `None` if the browser has signed in or out meanwhile.
pub async fn strengthen(
    tx: &mut Tx,
    id: HubSignInId,
    since: Timestamp,
    proven: &Proven,
) -> DbResult<Option<Secret>> {
    let secret = Secret::generate();
    let update = sql!(
        "UPDATE hub_sign_ins SET digest = $3, proofs = $4, signed_in_at = $5 WHERE id = $1 AND signed_in_at = $2 AND digest IS NOT NULL",
        id,
        since,
        secret.digest(),
        Json(proven.proofs.clone()),
        proven.signed_in_at
    );
    Ok((update.run(tx).await? == 1).then_some(secret))
}

pub async fn remember_choice(tx: &mut Tx, id: HubSignInId, org: OrgId) -> DbResult<()> {
    sql!("UPDATE hub_sign_ins SET org_id = $2 WHERE id = $1", id, org).run(tx).await.map(drop)
}

/// Makes the browser go back to its provider for this membership. Its other memberships are not affected.
pub async fn shut_out(tx: &mut Tx, id: HubSignInId, user: UserId) -> DbResult<()> {
    let Some(mut browser) = find(tx, id).await? else { return Ok(()) };
    browser.shut_out.0.push(user);
    sql!("UPDATE hub_sign_ins SET shut_out = $2 WHERE id = $1", id, browser.shut_out).run(tx).await.map(drop)
}

/// The account's browsers, most recently used first.
pub async fn of_account(conn: &mut Conn, account: &Account) -> DbResult<Vec<HubSignIn>> {
    account.rows("SELECT * FROM hub_sign_ins").push(" ORDER BY used_at DESC").all(conn).await
}

pub async fn sweep(tx: &mut Tx, now: Timestamp) -> DbResult<()> {
    sql!("DELETE FROM hub_sign_ins WHERE used_at < $1", now - SignInLimits::LONGEST_IDLE)
        .run(tx)
        .await
        .map(drop)
}

/// The sign-in that a cookie names. It may have lapsed.
pub async fn with_cookie(conn: &mut Conn, cookie: &Secret) -> DbResult<Option<HubSignIn>> {
    sql!("SELECT * FROM hub_sign_ins WHERE digest = $1", cookie.digest()).optional(conn).await
}
