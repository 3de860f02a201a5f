//! Stores each operator's documents, sealed under a key of their own.
//!
//! Erasing or replacing that key erases the documents in one small write, which even a full disk allows.
//! Their rows are deleted afterwards.

use fieldpass_protocol::document::Change;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::Collection;
use fieldpass_protocol::json;
use fieldpass_protocol::seal::SealKey;
use rusqlite::{Connection, OptionalExtension};

use crate::error::Result;
use crate::operator::Operator;

/// One operator's documents. The schema calls it a shelf.
///
/// The names of collections and documents are stored as keyed hashes, so the folder does not reveal them.
pub struct DocumentCache {
    id: [u8; 16],
    names: SealKey,
    bodies: SealKey,
}

impl DocumentCache {
    pub fn of(operator: &Operator) -> Self {
        let key = &operator.documents_key;
        Self { id: derive_id(key, b"shelf"), names: key.derive(b"names"), bodies: key.derive(b"bodies") }
    }

    fn name(&self, collection: &Collection, key: &str) -> [u8; 16] {
        derive_id(&self.names, format!("{collection}/{key}").as_bytes())
    }

    pub fn cursor(&self, conn: &Connection) -> Result<Option<String>> {
        let mut select = conn.prepare_cached("SELECT cursor FROM shelves WHERE id = ?")?;
        Ok(select.query_row([self.id], |row| row.get(0)).optional()?.flatten())
    }

    /// With no cursor, the next pull starts from nothing.
    pub fn set_cursor(&self, tx: &Connection, cursor: Option<&str>) -> Result<()> {
        tx.prepare_cached("INSERT OR REPLACE INTO shelves VALUES (?, ?)")?.execute((self.id, cursor))?;
        Ok(())
    }

    pub fn exists(&self, conn: &Connection) -> Result<bool> {
        Ok(conn.prepare_cached("SELECT 1 FROM shelves WHERE id = ?")?.exists([self.id])?)
    }

    /// The changes and the cursor are stored together, so a pull that breaks off resumes exactly.
    pub fn apply(&self, tx: &Connection, changes: &[Change], cursor: &str) -> Result<()> {
        let mut put = tx.prepare_cached("INSERT OR REPLACE INTO documents VALUES (?, ?, ?, ?)")?;
        let mut delete =
            tx.prepare_cached("DELETE FROM documents WHERE shelf = ? AND collection = ? AND key = ?")?;
        for change in changes {
            let collection = self.name(&change.collection, "");
            let key = self.name(&change.collection, &change.key);
            match change.body {
                Some(_) => put.execute((
                    self.id,
                    collection,
                    key,
                    self.bodies.seal(&key, json::to_string(change).as_bytes()),
                ))?,
                None => delete.execute((self.id, collection, key))?,
            };
        }
        self.set_cursor(tx, Some(cursor))
    }

    /// A collection's documents, or one of them. `None` stands for a row that is damaged.
    pub fn read(
        &self,
        conn: &Connection,
        collection: &Collection,
        key: Option<&str>,
    ) -> Result<Vec<Option<Change>>> {
        let name = key.map(|key| self.name(collection, key));
        let least = name.unwrap_or([0; 16]);
        let most = name.unwrap_or([0xFF; 16]);
        let mut select = conn.prepare_cached(
            "SELECT key, sealed FROM documents WHERE shelf = ? AND collection = ? AND key BETWEEN ? AND ?",
        )?;
        let rows = select.query_map((self.id, self.name(collection, ""), least, most), |row| {
            let (key, sealed): (Vec<u8>, Vec<u8>) = row.try_into()?;
            Ok(self.bodies.open(&key, &sealed).ok().and_then(|json| serde_json::from_slice(&json).ok()))
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }
}

fn derive_id(key: &SealKey, purpose: &[u8]) -> [u8; 16] {
    Digest(*key.derive(purpose).expose()).prefix()
}

/// Deletes a few rows of a cache that none of `operators` has the key to. Returns whether there was such a
/// cache.
pub fn delete_some_orphaned(tx: &Connection, operators: &[Operator]) -> Result<bool> {
    let mut select = tx.prepare_cached("SELECT id FROM shelves")?;
    let caches: Vec<Vec<u8>> = select.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?;
    let in_use: Vec<_> = operators.iter().map(|operator| DocumentCache::of(operator).id).collect();
    let Some(abandoned) = caches.iter().find(|cache| in_use.iter().all(|id| id != cache.as_slice())) else {
        return Ok(false);
    };
    if tx.execute(
        "DELETE FROM documents WHERE rowid IN (SELECT rowid FROM documents WHERE shelf = ? LIMIT 16)",
        [abandoned],
    )? == 0
    {
        tx.execute("DELETE FROM shelves WHERE id = ?", [abandoned])?;
    }
    Ok(true)
}
