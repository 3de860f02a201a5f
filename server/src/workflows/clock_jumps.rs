//! Watches the clock. When it goes back, pulls back the stored times that were written while it was ahead.
//!
//! Left in the future, they would block a person's sign-in, delay notices, and make codes and sign-ins last too long.

use std::time::Duration;

use fieldpass_protocol::time::MINUTE;
use tokio::time::{Instant, sleep};

use crate::access::grants::Source;
use crate::access::revocations;
use crate::base::db::{DbResult, Topic, sql};
use crate::directory::people::OUTSIDE_TERM;
use crate::field::devices::enrolment_links;
use crate::platform::state::Platform;
use crate::platform::steady_time::TimeReading;
use crate::sign_in::codes;

const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// It never returns.
pub async fn watch(platform: &Platform) {
    let mut saved_at = Instant::now();
    loop {
        repair_if_needed(platform).await;
        if platform.steady_time.must_save() || saved_at.elapsed() >= MINUTE {
            saved_at = Instant::now();
            if let Err(error) = save(platform).await {
                tracing::debug!(%error, "cannot save the steady time; trying again in a minute");
            }
        }
        sleep(POLL_INTERVAL).await;
    }
}

pub async fn save(platform: &Platform) -> DbResult<TimeReading> {
    let mut tx = platform.db.begin().await?;
    let reading = platform.steady_time.save(&mut tx).await?;
    tx.commit().await.map(|()| reading)
}

/// Call it before each request, so that none is decided by times that are still in the future.
pub async fn repair_if_needed(platform: &Platform) {
    if platform.steady_time.has_stepped_back()
        && let Err(error) = Box::pin(repair(platform)).await
    {
        tracing::warn!(%error, "cannot pull back the times that are in the future; trying again");
    }
}

async fn repair(platform: &Platform) -> DbResult<()> {
    let mut tx = platform.db.begin_exclusive().await?;
    // Another request may have been quicker.
    if !platform.steady_time.has_stepped_back() {
        return Ok(());
    }
    let time = platform.steady_time.save(&mut tx).await?;
    let now = time.clock;

    // The clock may be behind now, and not have been ahead. At worst, pulling these back makes a browser sign in
    // again. One that was signed out stays so, since its two times can only become equal.
    sql!("UPDATE users SET signed_out_at = $1 WHERE signed_out_at > $1", now).run(&mut tx).await?;
    sql!("UPDATE hub_sign_ins SET signed_in_at = $1 WHERE signed_in_at > $1", now).run(&mut tx).await?;
    sql!("UPDATE hub_sign_ins SET used_at = $1, proofs = '[]' WHERE used_at > $1", now).run(&mut tx).await?;
    sql!("UPDATE notices SET due_at = $1 WHERE due_at > $1", now).run(&mut tx).await?;
    tx.announce(Topic::notices());
    codes::expire_if_issued_after(&mut tx, now).await?;

    // These could sign someone out, so only times that are surely wrong are changed.
    let latest = time.latest();
    revocations::make_stale_if_issued_after(&mut tx, latest, now).await?;
    sql!("UPDATE sessions SET rotated_at = $2 WHERE rotated_at > $1", latest, now).run(&mut tx).await?;
    sql!("UPDATE sessions SET signed_in_at = $2 WHERE signed_in_at > $1", latest, now).run(&mut tx).await?;
    enrolment_links::shorten_if_made_after(&mut tx, latest).await?;
    let emergencies = sql!(
        "UPDATE grants SET expires_at = expires_at - granted_at + $2, granted_at = $2
         WHERE source = $3 AND revoked_at IS NULL AND granted_at > $1",
        latest,
        now,
        Source::Emergency
    );
    emergencies.run(&mut tx).await?;
    sql!("UPDATE users SET inherits_until = $1 WHERE inherits_until > $1", latest + OUTSIDE_TERM)
        .run(&mut tx)
        .await?;

    // A line of the journal is not replayed on something that is dated later than the line.
    sql!("UPDATE users SET switched_at = $2 WHERE active AND switched_at > $1", latest, now)
        .run(&mut tx)
        .await?;
    sql!("UPDATE passwords SET set_at = $2 WHERE set_at > $1", latest, now).run(&mut tx).await?;
    sql!("UPDATE recoveries SET begun_at = $2 WHERE begun_at > $1", latest, now).run(&mut tx).await?;
    sql!("UPDATE identities SET linked_at = $2 WHERE linked_at > $1", latest, now).run(&mut tx).await?;
    sql!("UPDATE app_offers SET offered_at = $2 WHERE offered_at > $1", latest, now).run(&mut tx).await?;

    tx.commit().await?;
    platform.steady_time.note_repaired();
    Ok(())
}
