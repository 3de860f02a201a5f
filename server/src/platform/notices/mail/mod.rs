//! Email.

mod login;
mod oauth;
mod refusals;
mod smtp;

pub use self::smtp::Mailer;
use super::NoticeId;
use super::letter::Letter;
use super::outbox::Outbox;
use crate::base::outbound::DeliveryError;

/// Where the hub's email goes.
pub enum Mail {
    Smtp(Box<Mailer>),
    /// The demo keeps its email when the settings name no server.
    Outbox(Outbox),
    Off,
}

impl Mail {
    pub fn is_on(&self) -> bool {
        !matches!(self, Self::Off)
    }

    pub fn has_server(&self) -> bool {
        matches!(self, Self::Smtp(_))
    }

    pub async fn send(&self, id: NoticeId, letter: Letter) -> Result<(), DeliveryError> {
        match self {
            Self::Smtp(mailer) => return mailer.send(id, letter).await,
            Self::Outbox(outbox) => outbox.keep(letter),
            Self::Off => return Err(DeliveryError::temporary("the settings have no [mail]")),
        }
        Ok(())
    }
}
