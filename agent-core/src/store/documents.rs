//! Each operator's documents, sealed under a key that goes when the operator does.

use fieldpass_protocol::document::Change;
use fieldpass_protocol::ids::{Collection, UserId};
use fieldpass_protocol::json;
use fieldpass_protocol::seal::SealKey;
use rusqlite::{Connection, OptionalExtension};

use crate::error::Result;
use crate::operator::Operator;

/// The names of collections and documents are keyed hashes, so the folder does not give them away.
struct Shelf {
    operator: UserId,
    names: SealKey,
    bodies: SealKey,
}

impl Shelf {
    fn of(operator: &Operator) -> Self {
        let key = &operator.documents_key;
        Self { operator: operator.id(), names: key.derive(b"names"), bodies: key.derive(b"bodies") }
    }

    fn name(&self, collection: &Collection, key: &str) -> Vec<u8> {
        self.names
            .derive(format!("{collection}/{key}").as_bytes())
            .expose()
            .iter()
            .take(16)
            .copied()
            .collect()
    }
}

pub fn cursor(conn: &Connection, operator: UserId) -> Result<Option<String>> {
    let mut select = conn.prepare_cached("SELECT cursor FROM cursors WHERE operator = ?")?;
    Ok(select.query_row([operator.as_bytes()], |row| row.get(0)).optional()?)
}

/// The changes and the cursor are stored together, so a pull that breaks off resumes exactly.
pub fn apply(tx: &Connection, operator: &Operator, changes: &[Change], cursor: &str) -> Result<()> {
    let shelf = Shelf::of(operator);
    let id = shelf.operator.as_bytes();
    let mut put = tx.prepare_cached("INSERT OR REPLACE INTO documents VALUES (?, ?, ?, ?)")?;
    let mut delete =
        tx.prepare_cached("DELETE FROM documents WHERE operator = ? AND collection = ? AND key = ?")?;
    for change in changes {
        let (collection, key) =
            (shelf.name(&change.collection, ""), shelf.name(&change.collection, &change.key));
        match change.body {
            Some(_) => put.execute((
                id,
                collection,
                &key,
                shelf.bodies.seal(&key, json::to_string(change).as_bytes()),
            ))?,
            None => delete.execute((id, collection, key))?,
        };
    }
    tx.prepare_cached("INSERT OR REPLACE INTO cursors VALUES (?, ?)")?.execute((id, cursor))?;
    Ok(())
}

/// A collection's documents, or one of them. `None` stands for a row that is damaged.
pub fn read(
    conn: &Connection,
    operator: &Operator,
    collection: &Collection,
    key: Option<&str>,
) -> Result<Vec<Option<Change>>> {
    let shelf = Shelf::of(operator);
    let (least, most) = match key.map(|key| shelf.name(collection, key)) {
        Some(name) => (name.clone(), name),
        None => (vec![0], vec![0xFF; 17]),
    };
    let mut select = conn.prepare_cached(
        "SELECT key, sealed FROM documents WHERE operator = ? AND collection = ? AND key BETWEEN ? AND ?",
    )?;
    let rows =
        select.query_map((shelf.operator.as_bytes(), shelf.name(collection, ""), least, most), |row| {
            let (key, sealed): (Vec<u8>, Vec<u8>) = row.try_into()?;
            Ok(shelf.bodies.open(&key, &sealed).ok().and_then(|json| serde_json::from_slice(&json).ok()))
        })?;
    Ok(rows.collect::<Result<_, _>>()?)
}

/// Makes the next pull start from nothing.
pub fn forget_cursor(tx: &Connection, operator: UserId) -> Result<()> {
    tx.execute("DELETE FROM cursors WHERE operator = ?", [operator.as_bytes()])?;
    Ok(())
}

pub fn clear(tx: &Connection, operator: UserId) -> Result<()> {
    tx.execute("DELETE FROM documents WHERE operator = ?", [operator.as_bytes()])?;
    forget_cursor(tx, operator)
}
