//! The hub's work in the background. Every step is safe to run twice, and on several nodes at once. Claims
//! only save the nodes from repeating one another.

use std::time::Duration;

use fieldpass_protocol::time::{MINUTE, Timestamp};

use crate::access::tokens::{service_tokens, usage};
use crate::access::{grants, revocations};
use crate::base::db::{Conn, DbResult, sql};
use crate::directory::governance;
use crate::field::captures::retention;
use crate::field::devices::enrolment_links;
use crate::field::documents;
use crate::fronts::hub::Hub;
use crate::fronts::web::problem::Outcome;
use crate::platform::audit::chain;
use crate::platform::keys::rotation;
use crate::platform::limits::tries;
use crate::platform::{journal, messages};
use crate::sign_in::oauth::{client_grant, codes, dpop};
use crate::sign_in::{browsers, sessions};
use crate::workflows::approvals;
use crate::workflows::backup::schedule;

const HOUSEKEEPING: &str = "housekeeping";

pub async fn run(hub: &Hub) {
    let once = async || match claim(hub, HOUSEKEEPING, MINUTE - MINUTE / 10, MINUTE).await? {
        true => keep_house(hub).await,
        false => Ok(()),
    };
    let housekeeping = async {
        loop {
            tokio::time::sleep(MINUTE).await;
            if let Err(error) = once().await {
                tracing::warn!(%error, "housekeeping failed; it runs again in a minute");
            }
        }
    };
    tokio::join!(
        housekeeping,
        rotation::watch(hub),
        journal::follow(hub),
        schedule::run(hub),
        usage::keep_saving(hub)
    );
}

/// Deletes rows that have outlived their use, closes what ran out, applies the governance rules, signs a checkpoint and renews the signing keys.
pub async fn keep_house(hub: &Hub) -> Outcome<()> {
    let now = hub.now();
    // Each in a transaction of its own, so that requests get a turn in between.
    macro_rules! sweep {
        ($($sweep:path),+) => {$(
            let mut tx = hub.db.begin().await?;
            $sweep(&mut tx, now).await?;
            tx.commit().await?;
        )+};
    }
    sweep!(
        dpop::sweep,
        codes::sweep,
        sessions::sweep,
        client_grant::sweep,
        browsers::sweep,
        revocations::sweep,
        enrolment_links::sweep,
        documents::sweep,
        messages::sweep,
        tries::sweep,
        usage::sweep
    );
    hub.db.forget_counts(now - 5 * MINUTE).await?;
    grants::close_all_lapsed(hub).await?;
    approvals::expire_old(hub).await?;
    service_tokens::warn_of_expiry(hub).await?;
    governance::keep_up(hub).await?;
    chain::store_checkpoint(hub).await?;
    rotation::routine(hub).await?;
    retention::erase_old(hub).await
}

/// True for the one node that finds the job due. It is due again after `time`, in case that node dies.
/// A job is also due if it is further off than `every`: a clock was ahead, or the settings have changed.
pub async fn claim(hub: &Hub, job: &str, time: Duration, every: Duration) -> DbResult<bool> {
    let now = hub.now();
    let furthest = now + every.max(time) + 5 * MINUTE;
    let taken = sql!(
        "SELECT name FROM jobs WHERE name = $1 AND due_at > $2 AND due_at < $3",
        job.to_owned(),
        now,
        furthest
    );
    if taken.optional::<(String,)>(&mut hub.db.read()).await?.is_some() {
        return Ok(false);
    }
    let mut tx = hub.db.begin().await?;
    let claim = sql!(
        "INSERT INTO jobs (name, due_at) VALUES ($1, $3) ON CONFLICT (name) DO UPDATE SET due_at = $3 WHERE jobs.due_at <= $2 OR jobs.due_at >= $4",
        job.to_owned(),
        now,
        now + time,
        furthest
    );
    let is_ours = claim.run(&mut tx).await? == 1;
    tx.commit().await.map(|()| is_ours)
}

/// Keeps a claim for `time` more, and notes a success if there was one.
pub async fn extend(hub: &Hub, job: &str, time: Duration, succeeded_at: Option<Timestamp>) -> DbResult<()> {
    let mut tx = hub.db.begin().await?;
    sql!(
        "UPDATE jobs SET due_at = $2, succeeded_at = COALESCE($3, succeeded_at) WHERE name = $1",
        job.to_owned(),
        hub.now() + time,
        succeeded_at
    )
    .run(&mut tx)
    .await?;
    tx.commit().await
}

pub async fn last_success(conn: &mut Conn, job: &str) -> DbResult<Option<Timestamp>> {
    let row = sql!("SELECT succeeded_at FROM jobs WHERE name = $1", job.to_owned()).optional(conn).await?;
    Ok(row.and_then(|(at,)| at))
}
