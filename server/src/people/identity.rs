//! Which membership a provider's identity opens.
//!
//! An address finds a membership once, and only where the provider is authoritative for it. That
//! binds the provider's subject. From then on the subject decides, so neither an edited email claim
//! nor a reissued address opens anyone's account.

use fieldpass_protocol::ids::{ProviderId, UserId};
use serde_json::json;

use super::User;
use crate::access::authority::It;
use crate::access::gate::Denial;
use crate::access::grants;
use crate::apps::App;
use crate::audit::{Actor, Event};
use crate::db::{DbResult, Sql, Tx, sql};
use crate::hub::Hub;
use crate::providers::Identity;
use crate::text::Text;
use crate::web::origin::Origin;
use crate::web::problem::{Outcome, Problem};

pub type Subject = Text<255>;

/// `Ok(None)` is a proven address that nobody registered. A person who belongs to another provider is
/// returned unbound, for the gate to refuse.
pub async fn resolve(
    tx: &mut Tx,
    app: Option<&App>,
    provider: &ProviderId,
    identity: &Identity,
    origin: &Origin,
    now: fieldpass_protocol::time::Timestamp,
) -> DbResult<Result<Option<User>, Denial>> {
    let address = identity.proven_email.as_ref().map(|email| email.key());
    // Being bound in one organisation must not hide a membership of another that is still to be bound.
    let openable = sql!(
        "SELECT * FROM users WHERE provider_id = $1 AND (subject = $2 OR (subject IS NULL AND active AND email_key = $3
           AND org_id NOT IN (SELECT org_id FROM users WHERE provider_id = $1 AND subject = $2)))",
        *provider,
        identity.subject,
        address
    );
    if let Some(user) = best_for(app, openable).optional::<User>(tx).await? {
        if user.subject.is_some() {
            return Ok(Ok(Some(user)));
        }
        let actor = Actor { org: user.org_id, user: Some(user.id), origin: origin.clone(), now };
        return Ok(bind(tx, &actor, &user, &identity.subject)
            .await?
            .map(Some)
            .ok_or(Denial::IdentityMismatch));
    }
    let Some(address) = address else { return Ok(Err(Denial::IdentityUnconfirmed)) };
    let by_address = sql!("SELECT * FROM users WHERE email_key = $1", address);
    Ok(match best_for(app, by_address).optional::<User>(tx).await? {
        Some(user) if user.active && user.provider_id == *provider => Err(Denial::IdentityMismatch),
        user => Ok(user),
    })
}

/// The console and a person's own page serve every organisation, so there an identity may open several
/// memberships. It gets the one that has had a role longest, so that no organisation can draw away another's admin.
fn best_for(app: Option<&App>, users: Sql) -> Sql {
    users
        .filter(" AND org_id = ", &app.and_then(|app| app.org_id))
        .push(" ORDER BY active DESC, (SELECT MIN(unbroken_since) FROM grants WHERE user_id = users.id AND revoked_at IS NULL AND app_id = ")
        .value(&app.map(|app| app.id.clone()))
        .push(") NULLS LAST, created_at, id LIMIT 1")
}

/// `None` if the person is bound to another subject, or the subject to another person.
async fn bind(tx: &mut Tx, actor: &Actor, user: &User, subject: &str) -> DbResult<Option<User>> {
    let bound = sql!(
        "UPDATE users SET subject = $2 WHERE id = $1 AND (subject IS NULL OR subject = $2) AND NOT EXISTS
           (SELECT 1 FROM users other WHERE other.provider_id = $3 AND other.subject = $2 AND other.org_id = $4 AND other.id <> $1)
         RETURNING *",
        user.id,
        subject.to_owned(),
        user.provider_id,
        user.org_id
    )
    .optional(tx)
    .await?;
    if bound.is_some() && user.subject.is_none() {
        let details = json!({ "provider": user.provider_id, "subject": subject });
        actor.did(Event::IdentityBound).user(user.id).details(details).record(tx).await?;
    }
    Ok(bound)
}

/// Frees `subject` from a disabled membership, for someone who has come back as `successor`. Only an
/// admin's word does this; a sign-in never does.
async fn release(tx: &mut Tx, actor: &Actor, successor: &User, subject: &str) -> DbResult<()> {
    let released = sql!(
        "UPDATE users SET subject = NULL WHERE provider_id = $1 AND subject = $2 AND org_id = $3 AND NOT active AND id <> $4 RETURNING *",
        successor.provider_id,
        subject.to_owned(),
        successor.org_id,
        successor.id
    );
    if let Some(earlier) = released.optional::<User>(tx).await? {
        let details =
            json!({ "provider": earlier.provider_id, "subject": subject, "successor": successor.id });
        actor.did(Event::IdentityReleased).user(earlier.id).details(details).record(tx).await?;
    }
    Ok(())
}

/// An admin says which account at the provider is this person's.
pub async fn confirm(hub: &Hub, tx: &mut Tx, it: &It, user: &User, subject: &Subject) -> Outcome<User> {
    let provider = hub.providers.get(&user.provider_id);
    let provider = provider
        .ok_or_else(|| Problem::conflict(format!("The hub has no provider {}.", user.provider_id)))?;
    let subject = provider.subject_as_written(subject.as_str()).map_err(Problem::invalid)?;
    release(tx, it, user, &subject).await?;
    let bound = bind(tx, it, user, &subject).await?;
    bound.ok_or_else(|| {
        Problem::conflict("This person already has another subject, or this subject another person.")
    })
}

/// For someone whose provider cannot vouch for their address, such as a tenant's guest, or who has come
/// back as a new person.
pub async fn vouch_for(hub: &Hub, it: &It, id: UserId, subject: &Subject) -> Outcome<User> {
    let mut tx = hub.db.begin_exclusive().await?;
    let user = super::require(&mut tx, it, id).await?;
    it.must_equal(&grants::live(&mut tx, id, None, it.now).await?, "say who opens the account of")?;
    // Or it could be bound now, and handed its old roles when an Owner brings it back.
    if !user.active {
        return Err(Problem::conflict(format!("{} is disabled.", user.email)));
    }
    let user = confirm(hub, &mut tx, it, &user, subject).await?;
    tx.commit().await?;
    Ok(user)
}
