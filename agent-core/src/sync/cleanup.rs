//! Deletes the captures, files and documents that are no longer needed.

use fieldpass_protocol::time::HOUR;

use crate::agent::{Agent, locked};
use crate::error::Result;
use crate::hub_time::Uptime;
use crate::store::metadata::{self, ChainState, Identity};
use crate::store::{documents, operators, queue, retention};

pub struct LastCleanup {
    at: Uptime,
    /// One for each capture sent since, and one for each 100 kB of attachments.
    sent_since: u64,
}

impl Agent {
    /// Drops kept captures that are past their time or over the cap. That means reading them all, so it
    /// is done hourly, and after every hundred captures or ten megabytes sent.
    pub(super) fn clean_up(&self, sent: u64) -> Result<()> {
        let clock = self.host().clock.read();
        let mut last_cleanup = locked(&self.shared.last_cleanup);
        if let Some(last) = &mut *last_cleanup {
            last.sent_since += sent;
            if last.sent_since < 100 && last.at.age(&clock).is_some_and(|age| age < HOUR) {
                return Ok(());
            }
        }
        *last_cleanup = Some(LastCleanup { at: Uptime::of(&clock), sent_since: 0 });
        drop(last_cleanup);

        let overdue = self.store().read(|conn| {
            queue::check_index(conn)?;
            retention::overdue(conn, metadata::require::<ChainState>(conn)?.time.corroborated(&clock))
        })?;
        if let Some(through) = overdue {
            while self.store().write(|tx| retention::drop_some(tx, through))? {}
            self.store().write(retention::drop_unused_leases)?;
        }
        self.store().write(|tx| retention::remove_unused_files(tx, &self.store().folder))?;
        self.delete_orphaned_documents()
    }

    pub(super) fn delete_orphaned_documents(&self) -> Result<()> {
        self.store().purge(|tx| {
            let everyone = match metadata::get::<Identity>(tx)?.filter(|identity| !identity.is_revoked()) {
                Some(identity) => operators::all(tx, &*self.vault(&identity.keys)?)?,
                None => Vec::new(),
            };
            documents::delete_some_orphaned(tx, &everyone)
        })
    }

    /// Removes what is left on disk after someone's keys and tokens were erased.
    ///
    /// Failures are ignored, because the erasure holds without this. The log is also cleared when it next
    /// fills, and the next clean-up deletes the documents.
    pub(crate) fn purge_erased_data(&self) {
        let _ = self.store().scrub();
        let _ = self.delete_orphaned_documents();
    }
}
