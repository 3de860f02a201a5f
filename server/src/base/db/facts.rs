//! Single values that belong to the whole hub.

use super::{Conn, DbResult, Tx, sql};

pub async fn get(conn: &mut Conn, name: &str) -> DbResult<Option<Vec<u8>>> {
    let row = sql!("SELECT value FROM hub_facts WHERE name = $1", name.to_owned()).optional(conn).await?;
    Ok(row.map(|(value,)| value))
}

/// Stores `value` unless the fact is already set. Returns the value that is now stored.
pub async fn get_or_insert(tx: &mut Tx, name: &str, value: Vec<u8>) -> DbResult<Vec<u8>> {
    let (stored,) = sql!(
        "INSERT INTO hub_facts (name, value) VALUES ($1, $2)
         ON CONFLICT (name) DO UPDATE SET value = hub_facts.value RETURNING value",
        name.to_owned(),
        value
    )
    .one(tx)
    .await?;
    Ok(stored)
}

pub async fn replace(tx: &mut Tx, name: &str, value: Vec<u8>) -> DbResult<()> {
    sql!(
        "INSERT INTO hub_facts (name, value) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = $2",
        name.to_owned(),
        value
    )
    .run(tx)
    .await
    .map(drop)
}
