//! Clearing away what is no longer needed.

use fieldpass_protocol::time::HOUR;

use crate::agent::{Agent, locked};
use crate::error::Result;
use crate::hub_time::Uptime;
use crate::store::metadata::{self, Head, Identity};
use crate::store::{documents, operators, queue, retention};

impl Agent {
    /// Drops kept captures that are past their time or over the cap. That means reading them all, so it
    /// is done hourly, and after every hundred captures or ten megabytes sent.
    pub(super) fn tidy(&self, sent: u64) -> Result<()> {
        let clock = self.host().clock.read();
        let mut tidied = locked(&self.shared.signals.tidied);
        if let Some((at, sent_since)) = &mut *tidied {
            *sent_since += sent;
            if *sent_since < 100 && at.age(&clock).is_some_and(|age| age < HOUR) {
                return Ok(());
            }
        }
        *tidied = Some((Uptime::of(&clock), 0));
        drop(tidied);

        let overdue = self.store().read(|conn| {
            queue::check_index(conn)?;
            retention::overdue(conn, metadata::require::<Head>(conn)?.time.now(&clock).at)
        })?;
        if let Some(through) = overdue {
            while self.store().write(|tx| retention::drop_some(tx, through))? {}
            self.store().write(retention::drop_unused_leases)?;
        }
        self.store().write(|tx| retention::remove_unused_files(tx, &self.store().folder))?;
        self.sweep_documents()
    }

    pub(super) fn sweep_documents(&self) -> Result<()> {
        self.store().purge(|tx| {
            let everyone = match metadata::get::<Identity>(tx)?.filter(|identity| !identity.is_revoked()) {
                Some(identity) => operators::all(tx, &*self.vault(&identity.keys)?)?,
                None => Vec::new(),
            };
            documents::sweep_some(tx, &everyone)
        })
    }

    /// Follows the erasure of someone's keys and tokens. That is done whether or not this succeeds: the
    /// log is also cleared whenever it next fills, and the next tidy-up sweeps.
    pub(crate) fn clear_traces(&self) {
        let _ = self.store().scrub();
        let _ = self.sweep_documents();
    }
}
