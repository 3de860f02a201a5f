//! The hub's work in the background. Every step is safe to run twice, and on several nodes at once.

use fieldpass_protocol::time::MINUTE;

use crate::access::grants;
use crate::audit::chain;
use crate::hub::Hub;
use crate::keys::rotation;
use crate::web::problem::Outcome;
use crate::{devices, documents, oauth, revocations, sso};

pub async fn run(hub: &Hub) {
    let housekeeping = async {
        loop {
            tokio::time::sleep(MINUTE).await;
            if let Err(error) = keep_house(hub).await {
                tracing::warn!(%error, "housekeeping failed; it runs again in a minute");
            }
        }
    };
    tokio::join!(housekeeping, rotation::watch(hub));
}

/// Deletes rows that have outlived their use, closes grants that ran out, signs a checkpoint and renews the signing keys.
pub async fn keep_house(hub: &Hub) -> Outcome<()> {
    let now = hub.now();
    let mut tx = hub.db.begin().await?;
    oauth::dpop::sweep(&mut tx, now).await?;
    oauth::codes::sweep(&mut tx, now).await?;
    oauth::sessions::sweep(&mut tx, now).await?;
    oauth::client_grant::sweep(&mut tx, now).await?;
    sso::sweep(&mut tx, now).await?;
    revocations::sweep(&mut tx, now).await?;
    devices::links::sweep(&mut tx, now).await?;
    documents::sweep(&mut tx, now).await?;
    tx.commit().await?;
    grants::close_all_lapsed(hub).await?;
    chain::store_checkpoint(hub).await?;
    rotation::routine(hub).await
}
