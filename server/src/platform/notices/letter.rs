//! An email to an address, which need not be anyone's yet.

use fieldpass_protocol::time::Timestamp;
use serde::{Deserialize, Serialize};

use super::Notice;
use crate::base::db::{DbResult, Tx};
use crate::base::outbound::Setback;
use crate::base::text::Email;
use crate::fronts::hub::{Hub, Mode};

const SEAL: &str = "a letter";

#[derive(Clone, Serialize, Deserialize)]
pub struct Letter {
    pub to: Email,
    pub subject: String,
    pub body: String,
}

impl Letter {
    /// It is not sent after `until`, when what it holds has expired.
    pub async fn queue(&self, hub: &Hub, tx: &mut Tx, until: Timestamp) -> DbResult<()> {
        Notice::Sealed { letter: hub.keys.master.ticket(SEAL, &(self, until)) }.queue(tx, hub.now()).await
    }

    pub async fn send(self, hub: &Hub) -> Result<(), Setback> {
        match &hub.mailer {
            Some(mailer) => return mailer.send(&self.to, &self.subject, self.body).await,
            None if hub.mode == Mode::Demo => hub.outbox.keep(self),
            None => return Err(Setback::passing("the settings have no [mail]")),
        }
        Ok(())
    }
}

pub async fn send_sealed(hub: &Hub, sealed: &str) -> Result<(), Setback> {
    match hub.keys.master.open_ticket::<(Letter, Timestamp)>(SEAL, sealed) {
        Some((letter, until)) if hub.now() < until => letter.send(hub).await,
        _ => Err(Setback::lasting("what it held has expired")),
    }
}
