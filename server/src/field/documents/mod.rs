//! Documents that an app publishes for its operators to read offline.
//!
//! Every change takes the next position in the app's log, and replaces the row of the change before.
//! So a pull costs what changed, however often it changed.

mod log;
pub mod publish;
pub mod published;
mod pull;
pub mod review_notes;

use fieldpass_protocol::time::{DAY, Timestamp};

pub use self::publish::publish;
pub use self::pull::{Audience, pull};
use crate::base::db::{DbResult, Tx, sql};

/// Forgets old deletions. A device that has been away longer than that pulls everything again.
pub async fn sweep(tx: &mut Tx, now: Timestamp) -> DbResult<()> {
    let cutoff = now - 35 * DAY;
    sql!(
        "INSERT INTO counters (name, value)
         SELECT 'forgotten ' || app_id, MAX(position) FROM documents WHERE body IS NULL AND written_at < $1 GROUP BY app_id
         ON CONFLICT (name) DO UPDATE SET value = excluded.value WHERE counters.value < excluded.value",
        cutoff
    )
    .run(tx)
    .await?;
    sql!("DELETE FROM documents WHERE body IS NULL AND written_at < $1", cutoff).run(tx).await?;
    sql!(
        "DELETE FROM document_writes WHERE written_at < $1
         AND position < (SELECT MAX(position) FROM document_writes newest WHERE newest.app_id = document_writes.app_id)",
        cutoff
    )
    .run(tx)
    .await
    .map(drop)
}
