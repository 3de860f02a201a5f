//! The operators and phones that each plant's records have come from, for a reader to filter by.

use std::collections::BTreeMap;

use fieldpass_protocol::ids::PlantId;

use super::SetId;
use super::selection::Selection;
use crate::base::db::{Conn, DbResult, ROWS_AT_ONCE, Tx, sql};
use crate::base::search;
use crate::field::captures::stored::StoredCapture;

/// A longer list is of no use, and its reader should choose a plant first.
const MOST_LISTED: usize = 500;

/// `captures` are in the feed's order.
pub async fn note(tx: &mut Tx, set: SetId, captures: &[&StoredCapture]) -> DbResult<()> {
    let mut sources = BTreeMap::new();
    for capture in captures.iter().filter(|capture| !capture.is_by_a_reviewer()) {
        sources.insert((true, &capture.plant_id, capture.device_id.0), capture.position);
        sources.extend(
            capture.operator_id.map(|operator| ((false, &capture.plant_id, operator.0), capture.position)),
        );
    }
    for chunk in Vec::from_iter(sources).chunks(ROWS_AT_ONCE) {
        let insert = sql!(
            "INSERT INTO record_sources (set_id, is_phone, plant_id, source_id, last_position) VALUES ",
            set
        );
        let insert = insert.list(chunk, |insert, ((is_phone, plant, id), position)| {
            insert.push("($1").and(is_phone).and(*plant).and(&id.to_string()).and(position).push(")")
        });
        let upsert = " ON CONFLICT (set_id, is_phone, plant_id, source_id) DO UPDATE SET last_position = excluded.last_position";
        insert.push(upsert).run(tx).await?;
    }
    Ok(())
}

/// Each id and name, in order of name.
pub struct SourceList {
    pub items: Vec<(String, String)>,
    /// There are too many to list, so it has only the one that the filter names.
    pub is_too_long: bool,
}

pub async fn operators(conn: &mut Conn, selection: &Selection) -> DbResult<SourceList> {
    list(conn, selection, false, selection.filter.operator_id.map(|id| id.to_string())).await
}

pub async fn phones(conn: &mut Conn, selection: &Selection) -> DbResult<SourceList> {
    list(conn, selection, true, selection.filter.device_id.map(|id| id.to_string())).await
}

async fn list(
    conn: &mut Conn,
    selection: &Selection,
    is_phone: bool,
    chosen: Option<String>,
) -> DbResult<SourceList> {
    let named_at = |plants: &[PlantId]| {
        let query = sql!(
            "SELECT DISTINCT source_id, COALESCE(CASE WHEN is_phone THEN (SELECT label FROM devices WHERE id = source_id)
               ELSE (SELECT name FROM current_users WHERE id = source_id) END, source_id)
             FROM record_sources WHERE set_id = $1 AND is_phone = $2 AND plant_id",
            selection.set,
            is_phone
        );
        query.within(plants)
    };
    let mut items: Vec<(String, String)> =
        named_at(&selection.plant_ids()).push(" LIMIT ").value(&(MOST_LISTED as u64 + 1)).all(conn).await?;
    let is_too_long = items.len() > MOST_LISTED;
    if is_too_long {
        items.clear();
    }
    if let Some(chosen) = chosen.filter(|chosen| items.iter().all(|(id, _)| id != chosen)) {
        let readable: Vec<PlantId> = selection.reader.plants.iter().map(|plant| plant.id.clone()).collect();
        let found = named_at(&readable).push(" AND source_id = ").value(&chosen).optional(conn).await?;
        items.push(found.unwrap_or((chosen, "One with no records".into())));
    }
    items.sort_by_cached_key(|(_, name)| search::key(name));
    Ok(SourceList { items, is_too_long })
}
