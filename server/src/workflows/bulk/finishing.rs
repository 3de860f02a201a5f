//! Ends a bulk change: settles it if it was switched, and otherwise removes what it staged.

use super::Steps;
use crate::access::change_tracker::settling;
use crate::access::stored_grants;
use crate::directory::bulk_changes::{self, BulkChange, BulkStage};
use crate::directory::{groups, org_chart, people};
use crate::platform::error::OpResult;
use crate::platform::state::Platform;

/// It is safe to run again after a crash, and on two nodes at once.
pub async fn finish(platform: &Platform, change: &BulkChange) -> OpResult<()> {
    let db = &platform.db;
    let mut tx = db.begin_exclusive_in(change.org_id).await?;
    change.end_staging(&mut tx, BulkStage::Abandoned).await?;
    let Some(change) = &bulk_changes::find(&mut tx, change.id).await? else { return Ok(()) };
    tx.commit().await?;

    let marked = people::staging::marked(&mut db.read(), change).await?;
    let mut steps = Steps::new(db, change, &marked);
    while let Some((mut tx, people)) = steps.next().await? {
        if change.stage == BulkStage::Switched {
            let now = platform.now();
            let lost = settling::settle(&mut tx, change, people, now).await?;
            platform.journal.record(&mut tx, &lost, now).await?;
        } else {
            stored_grants::discard(&mut tx, change, people).await?;
            groups::members::tidy(&mut tx, change, people).await?;
            people::staging::discard(&mut tx, change, people).await?;
        }
        steps.commit(tx).await?;
    }

    // Settling compares with the old positions, so they go last.
    let untidy = org_chart::staging::untidy(&mut db.read(), change).await?;
    let mut steps = Steps::new(db, change, &untidy);
    while let Some((mut tx, positions)) = steps.next().await? {
        org_chart::staging::tidy(&mut tx, change, positions).await?;
        steps.commit(tx).await?;
    }

    let mut tx = db.begin_exclusive_in(change.org_id).await?;
    change.forget(&mut tx).await?;
    Ok(tx.commit().await?)
}
