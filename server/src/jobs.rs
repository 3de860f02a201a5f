//! Housekeeping. Every step is safe to run twice, and on several nodes at once.

use fieldpass_protocol::time::MINUTE;

use crate::db::DbResult;
use crate::hub::Hub;
use crate::{devices, documents, oauth};

pub async fn run(hub: &Hub) {
    loop {
        tokio::time::sleep(MINUTE).await;
        if let Err(error) = sweep(hub).await {
            tracing::warn!(%error, "housekeeping failed; it runs again in a minute");
        }
    }
}

/// Deletes rows that have outlived their use.
pub async fn sweep(hub: &Hub) -> DbResult<()> {
    let now = hub.now();
    let mut tx = hub.db.begin().await?;
    oauth::dpop::sweep(&mut tx, now).await?;
    oauth::codes::sweep(&mut tx, now).await?;
    devices::sweep_links(&mut tx, now).await?;
    documents::sweep(&mut tx, now).await?;
    tx.commit().await
}
