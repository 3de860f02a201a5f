//! Works through a list in transactions that each take a few hundredths of a second.

use std::time::Duration;

use fieldpass_protocol::problem::Code;
use tokio::time::Instant;

use crate::base::db::{Db, DbResult, ExclusiveTx};
use crate::directory::bulk_changes::{self, BulkChange};
use crate::platform::error::{OpError, OpResult};

/// A revocation may have to wait for one step, and a sign-in for several.
const STEP_TIME: Duration = Duration::from_millis(30);
const FIRST_SIZE: usize = 64;
const SMALLEST_SIZE: usize = 8;
const LARGEST_SIZE: usize = 2048;

pub struct Steps<'a, T> {
    db: &'a Db,
    change: &'a BulkChange,
    left: &'a [T],
    size: usize,
    step_began: Instant,
}

pub fn taken_over() -> OpError {
    OpError::new(
        Code::Unavailable,
        "Nothing was changed, because this node lost touch with its database. Try again.",
    )
}

impl<'a, T> Steps<'a, T> {
    pub fn new(db: &'a Db, change: &'a BulkChange, items: &'a [T]) -> Self {
        Self { db, change, left: items, size: FIRST_SIZE, step_began: Instant::now() }
    }

    /// The next step's transaction and items. It fails if another node has moved the change on to another stage.
    pub async fn next(&mut self) -> OpResult<Option<(ExclusiveTx, &'a [T])>> {
        if self.left.is_empty() {
            return Ok(None);
        }
        let mut tx = self.db.begin_bulk_in(self.change.org_id).await?;
        self.step_began = Instant::now();
        let stage = bulk_changes::find(&mut tx, self.change.id).await?.map(|found| found.stage);
        if stage != Some(self.change.stage) {
            return Err(taken_over());
        }
        let (items, left) = self.left.split_at(self.size.min(self.left.len()));
        self.left = left;
        Ok(Some((tx, items)))
    }

    pub async fn commit(&mut self, tx: ExclusiveTx) -> DbResult<()> {
        // The commit is not counted, since a smaller step would wait as long for the disk.
        self.size = next_size(self.size, self.step_began.elapsed());
        tx.commit().await?;
        self.db.checkpoint_wal();
        Ok(())
    }
}

fn next_size(size: usize, took: Duration) -> usize {
    let next = match took {
        took if took < STEP_TIME / 2 => size * 2,
        took if took > STEP_TIME * 3 / 2 => size / 2,
        _ => size,
    };
    next.clamp(SMALLEST_SIZE, LARGEST_SIZE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_grows_or_shrinks_towards_its_time_within_limits() {
        for (size, millis, expected) in
            [(64, 5, 128), (64, 30, 64), (64, 60, 32), (2048, 1, 2048), (8, 900, 8)]
        {
            assert_eq!(next_size(size, Duration::from_millis(millis)), expected, "{size} took {millis} ms");
        }
    }
}
