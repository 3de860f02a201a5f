//! What the hub must tell others: an app that a sign-in has ended, a provider that a person has left, or a
//! person or a chat channel that there is a message for them.
//!
//! A notice is stored in the transaction of its cause and sent afterwards, until it is taken. So no
//! outage delays a revocation, and no crash loses a notice. One may arrive twice.

pub mod letter;
pub mod mail;
pub mod outbox;
mod sms;

use fieldpass_protocol::ids::{AppId, OrgId, ProviderId, SessionId, UserId};
use fieldpass_protocol::time::Timestamp;
use serde::{Deserialize, Serialize};

pub use self::letter::Letter;
pub use self::mail::{Mail, Mailer};
pub use self::sms::{PhoneNumber, SmsSender};
use crate::base::db::{DbResult, Json, Topic, Tx, hub_id, sql};
use crate::platform::ids::ChannelId;
use crate::platform::messages::{Message, MessageId};

hub_id!(NoticeId, "a notice's id");

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub enum Notice {
    About {
        org: OrgId,
        user: UserId,
        what: NoticeKind,
    },
    /// A [`Letter`], sealed since it holds a code or a link. It is in no organisation's log.
    Sealed {
        letter: String,
        #[serde(default)]
        memberships: Vec<Membership>,
    },
    /// For a channel in Teams or Slack.
    Chat {
        channel: ChannelId,
        message: Message,
    },
}

/// A person in one organisation.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Membership {
    pub org: OrgId,
    pub user: UserId,
}

/// Email has three destinations, so that an import's invitations hold up nothing else.
const MESSAGES: &str = "mail";
const INVITATIONS: &str = "invitations";
const LETTERS: &str = "letters";

pub fn is_by_email(destination: &str) -> bool {
    [MESSAGES, INVITATIONS, LETTERS].contains(&destination)
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum NoticeKind {
    BackchannelLogout { app: AppId, sid: SessionId },
    ProviderSignOut { provider: ProviderId, subject: String },
    Email { message: MessageId },
    Invitation,
}

impl Notice {
    pub async fn queue(self, tx: &mut Tx, now: Timestamp) -> DbResult<()> {
        let destination = match &self {
            Self::About { what: NoticeKind::BackchannelLogout { app, .. }, .. } => format!("app {app}"),
            Self::About { what: NoticeKind::ProviderSignOut { provider, .. }, .. } => {
                format!("provider {provider}")
            }
            Self::About { what: NoticeKind::Email { .. }, .. } => MESSAGES.into(),
            Self::About { what: NoticeKind::Invitation, .. } => INVITATIONS.into(),
            Self::Sealed { .. } => LETTERS.into(),
            Self::Chat { channel, .. } => format!("chat {channel}"),
        };
        sql!(
            "INSERT INTO notices (id, destination, notice, created_at, due_at, tries) VALUES ($1, $2, $3, $4, $4, 0)",
            NoticeId::generate(now),
            destination,
            Json(self),
            now
        )
        .run(tx)
        .await?;
        tx.announce(Topic::notices());
        Ok(())
    }
}
