//! An email to an address, which need not belong to a registered person.

use fieldpass_protocol::time::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Membership, Notice};
use crate::base::db::{DbResult, Tx};
use crate::base::outbound::{DeliveryError, FailureKind};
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
    /// It is not sent after `until`, when what it holds has expired. If it cannot be sent, the IT of each of
    /// `memberships` is shown that.
    pub async fn queue(
        &self,
        keys: &Keys,
        tx: &mut Tx,
        until: Timestamp,
        memberships: Vec<Membership>,
    ) -> DbResult<()> {
        let letter = keys.master.ticket(TICKET_PURPOSE, &(self, until));
        Notice::Sealed { letter, memberships }.queue(tx, keys.now()).await
    }

    /// Opens a letter that [`Letter::queue`] sealed.
    pub fn unseal(keys: &Keys, sealed: &str) -> Result<Self, DeliveryError> {
        match keys.master.open_ticket::<(Self, Timestamp)>(TICKET_PURPOSE, sealed) {
            Some((letter, until)) if keys.now() < until => Ok(letter),
            _ => Err(DeliveryError::new(FailureKind::Expired, "what it held has expired")),
        }
    }
}
