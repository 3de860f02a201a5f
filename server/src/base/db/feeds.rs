//! Positions in feeds. They are in commit order, so a reader never finds one filled in behind its cursor.
//!
//! A writer takes its positions from the feed's counter, and holds that row until it commits. Organisations share
//! some feeds, and a revocation writes to several. So such rows are written last, and their counters are taken in
//! order of name. Then a counter is held only briefly, and two writers cannot each wait for the other's.

use std::collections::BTreeMap;

use super::column::Value;
use super::{Conn, DbResult, Sql, Tx, sql};

/// Bind this as `$1` of an insert that is for [`Sql::append_at_commit`].
pub const FIRST_POSITION: i64 = 0;

/// For each counter, the inserts that wait for the commit, with the number of rows in each.
#[derive(Default)]
pub(super) struct DeferredRows(BTreeMap<String, Vec<(Sql, i64)>>);

impl DeferredRows {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Sql {
    /// Runs this insert of `rows` rows when the transaction commits. [`FIRST_POSITION`] then becomes the first
    /// of their positions in the feed.
    pub fn append_at_commit(self, tx: &mut Tx, counter: &str, rows: usize) {
        tx.deferred.0.entry(counter.into()).or_default().push((self, rows as i64));
    }
}

impl Conn {
    /// The last position that has been taken from a counter, or 0.
    pub async fn last_position(&mut self, counter: &str) -> DbResult<i64> {
        let row =
            sql!("SELECT value FROM counters WHERE name = $1", counter.to_owned()).optional(self).await?;
        Ok(row.map_or(0, |(value,)| value))
    }
}

impl Tx {
    /// Takes `count` positions from a counter and returns the first. Other writers of the same counter wait for this
    /// commit.
    pub async fn take_positions(&mut self, counter: &str, count: i64) -> DbResult<i64> {
        let (last,): (i64,) = sql!(
            "INSERT INTO counters (name, value) VALUES ($1, $2)
             ON CONFLICT (name) DO UPDATE SET value = counters.value + $2 RETURNING value",
            counter.to_owned(),
            count
        )
        .one(self)
        .await?;
        Ok(last - count + 1)
    }

    /// Writes the rows that were left for the commit. Call it earlier only to read them back.
    pub async fn write_feeds(&mut self) -> DbResult<()> {
        for (counter, inserts) in std::mem::take(&mut self.deferred).0 {
            let mut next = self.take_positions(&counter, inserts.iter().map(|(_, rows)| rows).sum()).await?;
            for (mut insert, rows) in inserts {
                if let Some(first_position) = insert.arguments.first_mut() {
                    *first_position = Value::Integer(Some(next));
                }
                self.conn.execute(insert).await?;
                next += rows;
            }
        }
        Ok(())
    }
}
