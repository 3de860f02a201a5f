//! Inviting a registered person by email. For a local account, the link is what proves the address.
//!
//! No admin ever sees the link, and nothing that they get back depends on whether the person has an account.

use std::time::Duration;

use fieldpass_protocol::ids::{OrgId, UserId};
use fieldpass_protocol::time::{DAY, Timestamp};
use serde::{Deserialize, Serialize};
use url::Url;

use super::security;
use crate::base::db::{Conn, DbResult, Tx};
use crate::base::outbound::DeliveryError;
use crate::base::text::Email;
use crate::directory::people::{self, User};
use crate::platform::audit::{self, Actor, Event};
use crate::platform::authority::ItAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::keys::Keys;
use crate::platform::limits::tries::AttemptLimit;
use crate::platform::notices::{Letter, Notice, NoticeId, NoticeKind};
use crate::platform::providers::is_local;
use crate::platform::state::Platform;

pub const PAGE: &str = "/invitation";
const TICKET_PURPOSE: &str = "an invitation";
const LIFETIME: Duration = DAY.saturating_mul(7);

/// What an emailed link holds.
#[derive(Clone, Serialize, Deserialize)]
pub struct Invitation {
    pub email: Email,
    /// `None` for someone who is signing up.
    pub user: Option<UserId>,
    pub expires_at: Timestamp,
}

impl Invitation {
    pub fn link(&self, platform: &Platform) -> Url {
        let mut url = platform.issuer.url(PAGE);
        url.query_pairs_mut().append_pair("ticket", &platform.keys.master.ticket(TICKET_PURPOSE, self));
        url
    }

    pub fn read(keys: &Keys, ticket: &str) -> OpResult<Self> {
        keys.master
            .open_ticket(TICKET_PURPOSE, ticket)
            .ok_or_else(|| OpError::invalid("This link is not whole. Copy all of it from the email."))
    }

    /// Fails if the link has expired or been withdrawn. Returns the invited person, or `None` for a sign-up.
    pub async fn check(&self, platform: &Platform, conn: &mut Conn) -> OpResult<Option<User>> {
        let user = match self.user {
            Some(id) => people::find(conn, id)
                .await?
                .filter(|user| user.active && user.email.key() == self.email.key()),
            None => None,
        };
        if platform.now() < self.expires_at
            && (user.is_some() || (self.user.is_none() && platform.allows_sign_up))
        {
            return Ok(user);
        }
        Err(OpError::invalid("This link has run out, or has been withdrawn. Ask for a new one."))
    }
}

/// Refuses people with local accounts, unless the organisation allows those.
pub async fn must_allow(conn: &mut Conn, org: OrgId, people: &[User]) -> OpResult<()> {
    if people.iter().any(|user| is_local(&user.provider_id)) && !security::of(conn, org).await?.local_accounts
    {
        return Err(OpError::invalid("Local accounts are off. An Owner can turn them on under Security."));
    }
    Ok(())
}

/// Invites those of `people` who have a local account, since they cannot sign in without an invitation.
pub async fn for_local_accounts(tx: &mut Tx, actor: &Actor, people: &[User]) -> DbResult<()> {
    for user in people.iter().filter(|user| is_local(&user.provider_id)) {
        queue(tx, actor, user).await?;
    }
    Ok(())
}

async fn queue(tx: &mut Tx, actor: &Actor, user: &User) -> DbResult<()> {
    actor.did(Event::UserInvited).user(user.id).record(tx).await?;
    Notice::About { org: user.org_id, user: user.id, what: NoticeKind::Invitation }.queue(tx, actor.now).await
}

pub async fn invite(platform: &Platform, it: &ItAuthority, id: UserId) -> OpResult<User> {
    let mut tx = platform.db.begin_in(it.org).await?;
    let user = people::require(&mut tx, it, id).await?;
    if !user.active {
        return Err(OpError::conflict(format!("{} is disabled.", user.email)));
    } else if user.has_signed_in() {
        return Err(OpError::conflict(format!("{} has signed in already.", user.email)));
    } else if !platform.mail.is_on() {
        return Err(OpError::conflict("Invitations need [mail] in the hub's settings."));
    }
    let per_person = AttemptLimit::new(&platform.keys, &format!("invitations of {id}"), 5, DAY);
    per_person.must_take(&mut tx, "This person has been invited five times today.").await?;
    queue(&mut tx, it, &user).await?;
    tx.commit().await?;
    Ok(user)
}

pub async fn send(platform: &Platform, notice: NoticeId, id: UserId) -> Result<(), DeliveryError> {
    let conn = &mut platform.db.read();
    let user = people::find(conn, id).await?.filter(|user| user.active);
    let user = user.ok_or_else(|| DeliveryError::permanent("the person has been disabled"))?;
    if user.has_signed_in() {
        return Ok(());
    }
    // Where anyone can make an organisation, it must not become a way to send bulk mail.
    let per_org = AttemptLimit::new(&platform.keys, &format!("invitations from {}", user.org_id), 200, DAY);
    if platform.allows_sign_up
        && audit::first_org(conn).await? != Some(user.org_id)
        && let Some(wait) = per_org.spent_for(conn).await?
    {
        return Err(DeliveryError::postponed(
            "the organisation has sent its 200 invitations for the day",
            wait,
        ));
    }
    let org = super::load(conn, user.org_id).await?.name.replace(char::is_control, " ");
    let link =
        Invitation { email: user.email.clone(), user: Some(id), expires_at: platform.now() + LIFETIME }
            .link(platform);
    let body = format!(
        "You are invited to join {org} on Fieldpass. To accept, open this link within 7 days:\n\n{link}\n\nDo not pass it on. If you do not know them, ignore this message.\n"
    );
    let letter = Letter { to: user.email, subject: format!("Join {org} on Fieldpass"), body };
    platform.mail.send(notice, letter).await?;
    Ok(per_org.take_now(&platform.db).await.map(drop)?)
}
