//! Claims on background jobs, so that one node at a time runs each.

use std::time::Duration;

use fieldpass_protocol::time::{MINUTE, Timestamp};

use crate::base::clock::Clock;
use crate::base::db::{Conn, Db, DbResult, sql};

/// Returns true on the one node that claims a due job. The job is due again after `hold_for`, in case that node
/// dies.
///
/// A job also counts as due if its time is further off than `interval`. That happens when a clock was ahead, or
/// the settings have changed.
pub async fn claim(
    db: &Db,
    clock: &dyn Clock,
    job: &str,
    hold_for: Duration,
    interval: Duration,
) -> DbResult<bool> {
    let now = clock.now();
    let latest_due = now + interval.max(hold_for) + 5 * MINUTE;
    let not_due = sql!(
        "SELECT name FROM jobs WHERE name = $1 AND due_at > $2 AND due_at < $3",
        job.to_owned(),
        now,
        latest_due
    );
    if not_due.optional::<(String,)>(&mut db.read()).await?.is_some() {
        return Ok(false);
    }
    let mut tx = db.begin().await?;
    let claim = sql!(
        "INSERT INTO jobs (name, due_at) VALUES ($1, $3) ON CONFLICT (name) DO UPDATE SET due_at = $3 WHERE jobs.due_at <= $2 OR jobs.due_at >= $4",
        job.to_owned(),
        now,
        now + hold_for,
        latest_due
    );
    let is_ours = claim.run(&mut tx).await? == 1;
    tx.commit().await.map(|()| is_ours)
}

/// Holds a claim for `hold_for` from now, and records a success if there was one.
pub async fn extend(
    db: &Db,
    clock: &dyn Clock,
    job: &str,
    hold_for: Duration,
    succeeded_at: Option<Timestamp>,
) -> DbResult<()> {
    let mut tx = db.begin().await?;
    sql!(
        "UPDATE jobs SET due_at = $2, succeeded_at = COALESCE($3, succeeded_at) WHERE name = $1",
        job.to_owned(),
        clock.now() + hold_for,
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
