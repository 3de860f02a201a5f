//! Moving a person to another provider. They keep their id, their grants and their queued work.

use fieldpass_protocol::ids::{ProviderId, UserId};
use serde::Deserialize;
use serde_json::json;

use super::User;
use super::identity::{self, Subject};
use crate::access::authority::It;
use crate::access::grants::{self, Grant};
use crate::audit::Event;
use crate::db::sql;
use crate::hub::Hub;
use crate::oauth::sessions::{self, EndReason, Which};
use crate::sso;
use crate::text::{Email, Remark};
use crate::web::problem::{Outcome, Problem};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Move {
    provider: ProviderId,
    /// Their address there, if it is another.
    email: Option<Email>,
    /// Without it, their first sign-in there binds it.
    subject: Option<Subject>,
    reason: Remark,
}

/// The old identity opens nothing from here on, and every sign-in that it made ends.
pub async fn to_provider(hub: &Hub, it: &It, id: UserId, to: Move) -> Outcome<User> {
    let provider = hub.providers.get(&to.provider);
    let provider =
        provider.ok_or_else(|| Problem::invalid(format!("The hub has no provider {}.", to.provider)))?;
    let mut tx = hub.db.begin_exclusive().await?;
    let before = super::require(&mut tx, it, id).await?;
    if !before.active {
        return Err(Problem::conflict(format!("{} is disabled.", before.email)));
    }
    if before.provider_id == provider.id {
        return Err(Problem::conflict(format!("{} signs in with {} already.", before.email, provider.id)));
    }
    if grants::live(&mut tx, id, None, it.now).await?.iter().any(Grant::is_ownership) {
        it.must_be_owner("say who opens an Owner's account")?;
        if provider.is_google() {
            return Err(Problem::conflict("An Owner cannot use a Google account. Take the role away first."));
        }
    }
    let email = to.email.unwrap_or_else(|| before.email.clone());
    let update = sql!(
        "UPDATE users SET provider_id = $2, subject = NULL, email = $3, email_key = $4 WHERE id = $1 AND NOT EXISTS
           (SELECT 1 FROM users other WHERE other.org_id = $5 AND other.email_key = $4 AND other.active AND other.id <> $1)
         RETURNING *",
        id,
        provider.id,
        email,
        email.key(),
        it.org
    );
    let moved = update.optional(&mut tx).await?;
    let mut after: User =
        moved.ok_or_else(|| Problem::conflict(format!("{email} is someone else's address.")))?;
    if let Some(subject) = &to.subject {
        after = identity::confirm(hub, &mut tx, it, &after, subject).await?;
    }
    sso::forget(&mut tx, &before).await?;
    let ended = sessions::end(&mut tx, Which::User(id), EndReason::ProviderChanged, it.now).await?;
    let details =
        json!({ "before": before, "after": after, "reason": to.reason, "sign_ins_ended": ended.len() });
    it.did(Event::UserMoved).user(id).details(details).record(&mut tx).await?;
    tx.commit().await?;
    Ok(after)
}
