//! A second provider for one account, after fresh proof of both.

use fieldpass_protocol::ids::ProviderId;
use fieldpass_protocol::random;
use fieldpass_protocol::time::Timestamp;
use serde_json::json;

use super::credentials::Credentials;
use super::{Account, IF_NOT_YOU, News};
use crate::base::db::{Conn, DbResult, Tx, sql};
use crate::directory::people::User;
use crate::fronts::hub::Hub;
use crate::fronts::web::origin::Origin;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::Event;
use crate::platform::journal::Revoked;
use crate::sign_in::factors;
use crate::sign_in::oauth::codes;
use crate::sign_in::providers::{Identity, Provider, is_local};
use crate::sign_in::sessions::{self, EndReason, Which};

pub async fn is_allowed(conn: &mut Conn, credentials: &Credentials) -> DbResult<bool> {
    Ok(credentials.security.linking
        && credentials.account.joined(conn).await?.iter().all(|(_, security)| security.linking))
}

async fn joined(conn: &mut Conn, account: &Account) -> DbResult<Vec<User>> {
    Ok(account.joined(conn).await?.into_iter().map(|(user, _)| user).collect())
}

/// `tx` must be exclusive.
pub async fn add(
    hub: &Hub,
    tx: &mut Tx,
    credentials: &Credentials,
    provider: &Provider,
    identity: &Identity,
    origin: &Origin,
) -> Outcome<()> {
    let (account, name, now) = (&credentials.account, &provider.settings.name, hub.now());
    credentials.must_speak_for_all(tx, now).await?;
    if !is_allowed(tx, credentials).await? || is_local(&provider.id) {
        return Err(Problem::conflict("Not every organisation of yours allows that to be linked."));
    } else if account.ways_in.iter().any(|way| way.provider_id == provider.id) {
        return Err(Problem::conflict(format!("You have a way in with {name} already.")));
    }
    let other = Account::of(tx, &provider.id, &identity.subject).await?;
    if other.ways_in.len() > 1
        || !other.joined(tx).await?.is_empty()
        || !factors::of_ring(tx, &other.id).await?.is_empty()
    {
        return Err(Problem::conflict(format!(
            "That {name} account is in use here as an account of its own."
        )));
    }
    let label = identity.shown_email.as_ref().map(ToString::to_string);
    for way in &account.ways_in {
        let own_label = credentials.proven.identity.shown_email.clone();
        sql!(
            "INSERT INTO identities (provider_id, subject, account_id, label, linked_at) VALUES ($1, $2, $3, $4, 0) ON CONFLICT DO NOTHING",
            way.provider_id, way.subject, account.id, own_label
        )
        .run(tx)
        .await?;
    }
    sql!(
        "INSERT INTO identities (provider_id, subject, account_id, label, linked_at) VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT (provider_id, subject) DO UPDATE SET account_id = $3, label = $4, linked_at = $5",
        provider.id, identity.subject, account.id, label, now
    )
    .run(tx)
    .await?;
    let body = format!(
        "The {name} account {} can now sign in as you. {IF_NOT_YOU}",
        label.as_ref().unwrap_or(&identity.subject)
    );
    let news = News {
        event: Event::IdentityLinked,
        details: json!({ "provider": provider.id, "subject": identity.subject, "email": label }),
        words: Some((format!("{name} was linked to your account"), body)),
    };
    let users = joined(tx, account).await?;
    Ok(news.spread(tx, &users, origin, now).await?)
}

/// `tx` must be exclusive.
pub async fn remove(
    hub: &Hub,
    tx: &mut Tx,
    credentials: &Credentials,
    provider: &ProviderId,
    origin: &Origin,
) -> Outcome<()> {
    credentials.must_speak_for_all(tx, hub.now()).await?;
    let account = &credentials.account;
    let way = account
        .ways_in
        .iter()
        .find(|way| way.provider_id == *provider)
        .ok_or_else(|| Problem::not_found("way in of yours"))?;
    let (users, name, now) = (joined(tx, account).await?, hub.providers.name_of(provider), hub.now());
    if account.ways_in.len() == 1 {
        return Err(Problem::conflict("That is your last way in."));
    } else if users.iter().any(|user| way.is_registered_in(user)) {
        return Err(Problem::conflict(format!(
            "An organisation of yours knows you by {name}. Only its IT can change that."
        )));
    }
    cut(tx, account, provider, &way.subject, now).await?;
    let news = News {
        event: Event::IdentityUnlinked,
        details: json!({ "provider": provider, "subject": way.subject }),
        words: Some((
            format!("{name} was unlinked from your account"),
            format!("It can no longer sign in as you. {IF_NOT_YOU}"),
        )),
    };
    news.spread(tx, &users, origin, now).await?;
    hub.journal
        .record(tx, &[Revoked::Link { provider: provider.clone(), subject: way.subject.clone() }], now)
        .await
}

/// The row stays with a new account id, since the one that it would derive may be the id that the others keep.
async fn cut(
    tx: &mut Tx,
    account: &Account,
    provider: &ProviderId,
    subject: &str,
    now: Timestamp,
) -> DbResult<()> {
    let (subject, own) = (subject.to_owned(), random::text::<16>());
    for user in account.memberships(tx).await?.iter().filter(|user| user.provider_id != *provider) {
        sessions::end(tx, Which::UserAtProvider(user.id, provider), EndReason::ProviderChanged, now).await?;
        codes::expire_unspent(tx, user.id, now).await?;
    }
    sql!(
        "UPDATE identities SET account_id = $3 WHERE provider_id = $1 AND subject = $2",
        *provider,
        subject,
        own
    )
    .run(tx)
    .await?;
    sql!("DELETE FROM hub_sign_ins WHERE provider_id = $1 AND subject = $2", *provider, subject)
        .run(tx)
        .await
        .map(drop)
}

/// Returns whether the database had it as linked, from before `at`.
pub async fn remove_again(
    tx: &mut Tx,
    provider: ProviderId,
    subject: String,
    at: Timestamp,
    now: Timestamp,
) -> DbResult<bool> {
    let earlier = sql!(
        "SELECT linked_at FROM identities WHERE provider_id = $1 AND subject = $2 AND linked_at <= $3",
        provider,
        subject,
        at
    );
    let account = Account::of(tx, &provider, &subject).await?;
    if account.ways_in.len() == 1 || earlier.optional::<(Timestamp,)>(tx).await?.is_none() {
        return Ok(false);
    }
    cut(tx, &account, &provider, &subject, now).await.map(|()| true)
}
