//! Finds a capture's correction in the queue.
//!
//! Only its sealed record says what a correction amends. Without this index, the agent would have to decrypt
//! every later capture to learn that one has no correction.

use std::collections::BTreeMap;

use fieldpass_protocol::ids::CaptureId;
use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use super::{metadata, queue};
use crate::error::Result;

/// The row of each capture's latest correction. A row's number can be used again once it is deleted, so check
/// what its record amends.
#[derive(Default, Serialize, Deserialize)]
pub struct CorrectionRows(BTreeMap<CaptureId, i64>);

impl CorrectionRows {
    pub fn load(conn: &Connection) -> Result<Self> {
        Ok(metadata::get(conn)?.unwrap_or_default())
    }

    pub fn of(&self, original: CaptureId) -> Option<i64> {
        self.0.get(&original).copied()
    }
}

/// Notes that the row `n` corrects `original`. It also forgets corrections that are no longer kept.
pub fn insert(tx: &Connection, original: CaptureId, n: i64) -> Result<()> {
    let mut kept = BTreeMap::new();
    for (earlier, row) in CorrectionRows::load(tx)?.0 {
        if queue::has_row(tx, row)? {
            kept.insert(earlier, row);
        }
    }
    kept.insert(original, n);
    metadata::set(tx, &CorrectionRows(kept))
}
