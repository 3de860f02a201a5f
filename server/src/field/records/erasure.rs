//! Erases what Records derived from the captures that retention has erased.

use std::collections::BTreeSet;

use fieldpass_protocol::ids::AppId;
use fieldpass_protocol::time::MINUTE;
use tokio::time::Instant;

use super::{SetId, blocks};
use crate::base::db::{Db, DbResult, sql};
use crate::field::captures::retention;

const RECORDS_IN_A_STEP: u32 = 200;
const WORDS_IN_A_STEP: usize = 2000;

pub async fn follow_retention(db: &Db) -> DbResult<()> {
    let conn = &mut db.read();
    for (set, app) in sql!("SELECT id, app_id FROM record_sets").all::<(SetId, AppId)>(conn).await? {
        let erased_to = retention::erased_to(conn, &app).await?;
        // Whatever is not erased by the deadline is left for the next run, a minute later.
        let deadline = Instant::now() + MINUTE / 6;
        while erased_to > 0 && Instant::now() < deadline && erase_some(db, set, &app, erased_to).await? {}
    }
    Ok(())
}

/// Returns false if there was nothing to erase.
async fn erase_some(db: &Db, set: SetId, app: &AppId, erased_to: i64) -> DbResult<bool> {
    let oldest = sql!(
        "SELECT position, words FROM records WHERE set_id = $1 AND position <= $2 ORDER BY position LIMIT $3",
        set,
        erased_to,
        RECORDS_IN_A_STEP
    );
    let oldest: Vec<(i64, String)> = oldest.all(&mut db.read()).await?;
    let mut words = BTreeSet::new();
    let mut last = None;
    for (position, own) in &oldest {
        if words.len() < WORDS_IN_A_STEP {
            words.extend(own.split_whitespace());
            last = Some(*position);
        }
    }
    let Some(last) = last else { return Ok(false) };

    let mut tx = db.begin_bulk().await?;
    super::lock(&mut tx, app).await?;
    for word in words {
        sql!(
            "DELETE FROM record_words WHERE set_id = $1 AND word = $2 AND position <= $3",
            set,
            word.as_bytes().to_vec(),
            last
        )
        .run(&mut tx)
        .await?;
    }
    sql!("DELETE FROM records WHERE set_id = $1 AND position <= $2", set, last).run(&mut tx).await?;
    sql!("DELETE FROM record_columns WHERE set_id = $1 AND last_position <= $2", set, last)
        .run(&mut tx)
        .await?;
    sql!("DELETE FROM record_sources WHERE set_id = $1 AND last_position <= $2", set, last)
        .run(&mut tx)
        .await?;
    blocks::erase_to(&mut tx, set, last).await?;
    sql!("DELETE FROM record_forms WHERE set_id = $1 AND last_position <= $2", set, last)
        .run(&mut tx)
        .await?;
    tx.commit().await.map(|()| true)
}
