//! A person across organisations: their ways in, and what they prove themselves with.
//!
//! An account belongs to the person alone. No admin operation takes one, and an organisation has a say in it, and
//! hears of it, only once the person has signed in to that membership.

pub mod credentials;
pub mod demand;
pub mod hashing;
pub mod identity;
pub mod linking;
pub mod memberships;
pub mod passwords;

use std::collections::BTreeSet;

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::ProviderId;
use fieldpass_protocol::json;
use fieldpass_protocol::time::Timestamp;
use serde_json::Value;

use crate::base::db::{Conn, DbResult, Sql, Tx, record, sql};
use crate::directory::orgs::security::{self, Security};
use crate::directory::people::User;
use crate::platform::audit::Event;
use crate::platform::messages::{self, Message};
use crate::platform::origin::Origin;
use crate::platform::pages;

record! {
    /// An identity at a provider.
    pub struct LinkedIdentity {
        pub provider_id: ProviderId,
        pub subject: String,
        account_id: String,
        /// Its address there, when it was linked.
        pub label: Option<String>,
    }
}

impl LinkedIdentity {
    pub fn is_registered_in(&self, user: &User) -> bool {
        user.provider_id == self.provider_id && user.subject.as_ref() == Some(&self.subject)
    }
}

pub struct Account {
    pub id: String,
    /// Never empty, and at most one for each provider.
    pub identities: Vec<LinkedIdentity>,
}

impl Account {
    pub async fn of(conn: &mut Conn, provider: &ProviderId, subject: &str) -> DbResult<Self> {
        let linked = sql!(
            "SELECT * FROM identities WHERE account_id = (SELECT account_id FROM identities WHERE provider_id = $1 AND subject = $2)
             ORDER BY linked_at, provider_id",
            *provider,
            subject.to_owned()
        );
        let identities: Vec<LinkedIdentity> = linked.all(conn).await?;
        if let Some(id) = identities.first().map(|way| way.account_id.clone()) {
            return Ok(Self { id, identities });
        }
        let id = Digest::of(json::to_string(&(provider, subject)).as_bytes()).to_string();
        let only = LinkedIdentity {
            provider_id: provider.clone(),
            subject: subject.into(),
            account_id: id.clone(),
            label: None,
        };
        Ok(Self { id, identities: vec![only] })
    }

    pub fn has(&self, provider: &ProviderId, subject: &str) -> bool {
        self.identities.iter().any(|way| way.provider_id == *provider && way.subject == subject)
    }

    pub fn owns(&self, user: &User) -> bool {
        self.identities.iter().any(|way| way.is_registered_in(user))
    }

    /// Narrows a query of a table with `provider_id` and `subject` to this account's rows.
    pub fn rows(&self, select: &'static str) -> Sql {
        let each = self.identities.iter().enumerate().fold(
            Sql::new(select).push(" WHERE ("),
            |query, (index, way)| {
                let query = query
                    .push(if index > 0 { " OR " } else { "" })
                    .push("(provider_id = ")
                    .value(&way.provider_id);
                query.push(" AND subject = ").value(&way.subject).push(")")
            },
        );
        each.push(")")
    }

    /// Disabled ones too. Oldest first.
    pub async fn memberships(&self, conn: &mut Conn) -> DbResult<Vec<User>> {
        self.rows("SELECT * FROM users").push(" ORDER BY created_at, id").all(conn).await
    }

    /// The active memberships that the person has signed in to, each with its organisation's settings.
    pub async fn joined(&self, conn: &mut Conn) -> DbResult<Vec<(User, Security)>> {
        let users: Vec<User> = self
            .rows("SELECT * FROM users")
            .push(" AND active AND joined ORDER BY created_at, id")
            .all(conn)
            .await?;
        let mut joined = Vec::new();
        for user in users {
            let security = security::of(conn, user.org_id).await?;
            joined.push((user, security));
        }
        Ok(joined)
    }
}

/// Something that happened to an account.
pub struct AccountEvent {
    pub event: Event,
    pub details: Value,
    /// The title and the body of a message to the person.
    pub words: Option<(String, String)>,
}

pub const IF_NOT_YOU: &str =
    "If that was not you, sign out everywhere on your account page, and tell IT at once.";

impl AccountEvent {
    /// It goes in each membership's log, and once to each of their addresses.
    pub async fn record_for(
        self,
        tx: &mut Tx,
        memberships: &[User],
        origin: &Origin,
        now: Timestamp,
    ) -> DbResult<()> {
        let message = self.words.map(|(title, body)| Message { title, body, link: pages::PORTAL.into() });
        let mut told = BTreeSet::new();
        for user in memberships {
            let actor = user.actor(origin.clone(), now);
            actor.did(self.event).user(user.id).details(self.details.clone()).record(tx).await?;
            if let Some(message) = message.as_ref().filter(|_| told.insert(user.email.key())) {
                messages::tell(tx, &actor, &[user.id], message).await?;
            }
        }
        Ok(())
    }
}
