//! The work that a running hub does beside its requests.

use fieldpass_protocol::time::MINUTE;

use crate::access::tokens::usage;
use crate::field::records::index;
use crate::fronts::hub::Hub;
use crate::platform::error::OpResult;
use crate::platform::jobs;
use crate::platform::keys::rotation;
use crate::workflows::backup::schedule;
use crate::workflows::{alerts, bulk, clock_jumps, housekeeping, journal_replay};

const HOUSEKEEPING: &str = "housekeeping";

/// It never returns.
pub async fn run(hub: &Hub) {
    let backups = async {
        if let Some(backups) = &hub.backups {
            schedule::run(&hub.field, backups).await;
        }
    };
    tokio::join!(
        housekeeping_loop(hub),
        rotation::poll_for_changes(&hub.db, &hub.keys),
        journal_replay::follow(hub),
        bulk::recovery::watch(hub),
        clock_jumps::watch(hub),
        index::follow_feeds(&hub.field),
        alerts::keep_telling(hub),
        backups,
        hub.storage.keep_ballast(),
        usage::keep_saving(&hub.access)
    );
}

/// Runs each housekeeping step once. If any fails, the rest still run, and the first failure is returned.
pub async fn keep_house(hub: &Hub) -> OpResult<()> {
    housekeeping::run_steps(&hub.field).await
}

async fn housekeeping_loop(hub: &Hub) {
    loop {
        tokio::time::sleep(MINUTE).await;
        match jobs::claim(&hub.db, &*hub.clock, HOUSEKEEPING, MINUTE - MINUTE / 10, MINUTE).await {
            // Each step has logged its own failure.
            Ok(true) => drop(keep_house(hub).await),
            Ok(false) => {}
            Err(error) => tracing::warn!(%error, "cannot begin housekeeping; trying again in a minute"),
        }
    }
}
