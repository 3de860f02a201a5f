//! Reads the documents that the last sync brought. It needs no network.

use fieldpass_protocol::ids::Collection;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::agent::Agent;
use crate::error::{Error, Result};
use crate::state::Snapshot;
use crate::store::documents::DocumentCache;
use crate::store::metadata;

#[derive(Debug, Serialize)]
pub struct Document {
    pub key: String,
    /// Byte for byte as the app published it.
    pub body: Box<RawValue>,
}

pub fn parse_collection(name: &str) -> Result<Collection> {
    name.parse().map_err(|cause| Error::Input(format!("That cannot be read: {cause}.")))
}

impl Agent {
    /// The operator's documents in a collection, in order of key. An unknown collection is empty.
    pub fn read(&self, collection: &str) -> Result<Vec<Document>> {
        let collection = parse_collection(collection)?;
        self.documents(&self.snapshot_for_work()?, &collection, None)
    }

    pub fn read_one(&self, collection: &str, key: &str) -> Result<Option<Document>> {
        let collection = parse_collection(collection)?;
        Ok(self.documents(&self.snapshot_for_work()?, &collection, Some(key))?.pop())
    }

    pub(crate) fn documents(
        &self,
        snapshot: &Snapshot,
        collection: &Collection,
        key: Option<&str>,
    ) -> Result<Vec<Document>> {
        let cache = DocumentCache::of(snapshot.working_operator(self)?);
        let rows = self.store().read(|conn| cache.read(conn, collection, key))?;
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
