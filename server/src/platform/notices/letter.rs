//! An email to an address, which need not belong to a registered person.

use fieldpass_protocol::time::Timestamp;
use serde::{Deserialize, Serialize};

use super::Notice;
use crate::base::db::{DbResult, Tx};
use crate::base::outbound::DeliveryError;
use crate::base::text::Email;
use crate::platform::keys::Keys;

const TICKET_PURPOSE: &str = "a letter";

#[derive(Clone, Serialize, Deserialize)]
pub struct Letter {
    pub to: Email,
    pub subject: String,
    pub body: String,
}

impl Letter {
    /// It is not sent after `until`, when what it holds has expired.
    pub async fn queue(&self, keys: &Keys, tx: &mut Tx, until: Timestamp) -> DbResult<()> {
        Notice::Sealed { letter: keys.master.ticket(TICKET_PURPOSE, &(self, until)) }
            .queue(tx, keys.now())
            .await
    }

    /// Opens a letter that [`Letter::queue`] sealed.
    pub fn unseal(keys: &Keys, sealed: &str) -> Result<Self, DeliveryError> {
        match keys.master.open_ticket::<(Self, Timestamp)>(TICKET_PURPOSE, sealed) {
            Some((letter, until)) if keys.now() < until => Ok(letter),
            _ => Err(DeliveryError::permanent("what it held has expired")),
        }
    }
}
