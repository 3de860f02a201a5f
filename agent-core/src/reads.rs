//! Reads the documents that the last sync brought. It needs no network.

use fieldpass_protocol::ids::Collection;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::agent::Agent;
use crate::error::{Error, Result};
use crate::store::documents::DocumentCache;
use crate::store::metadata;

#[derive(Debug, Serialize)]
pub struct Document {
    pub key: String,
    /// Byte for byte as the app published it.
    pub body: Box<RawValue>,
}

impl Agent {
    /// The operator's documents in a collection, in order of key. An unknown collection is empty.
    pub fn read(&self, collection: &str) -> Result<Vec<Document>> {
        self.documents(collection, None)
    }

    pub fn read_one(&self, collection: &str, key: &str) -> Result<Option<Document>> {
        Ok(self.documents(collection, Some(key))?.pop())
    }

    fn documents(&self, collection: &str, key: Option<&str>) -> Result<Vec<Document>> {
        let collection: Collection =
            collection.parse().map_err(|cause| Error::Input(format!("That cannot be read: {cause}.")))?;
        let snapshot = self.snapshot_for_work()?;
        let cache = DocumentCache::of(snapshot.working_operator(self)?);
        let rows = self.store().read(|conn| cache.read(conn, &collection, key))?;
        let damaged = rows.iter().filter(|row| row.is_none()).count();
        if damaged > 0 {
            self.store().write(|tx| {
                if cache.cursor(tx)?.is_some() {
                    let message = format!(
                        "{damaged} documents in {collection} are damaged. The next sync fetches them again."
                    );
                    metadata::report_loss(tx, snapshot.now.at, message)?;
                }
                cache.set_cursor(tx, None)
            })?;
        }
        let mut documents: Vec<_> = rows
            .into_iter()
            .flatten()
            .filter_map(|change| Some(Document { body: change.body?, key: change.key }))
            .collect();
        documents.sort_by(|a, b| a.key.cmp(&b.key));
        Ok(documents)
    }
}
