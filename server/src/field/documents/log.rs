//! Writes checked changes to an app's log of documents, many rows to a statement.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use fieldpass_protocol::ids::{AppId, Collection, OrgId};
use fieldpass_protocol::random;
use fieldpass_protocol::time::Timestamp;

use crate::base::db::{DbResult, IDS_AT_ONCE, ROWS_AT_ONCE, Topic, Tx, record, sql};
use crate::field::forms;

/// An empty plant, role or operator means any.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct StoredAudience {
    pub plant_id: String,
    pub role: String,
    pub operator_id: String,
}

#[derive(Clone, PartialEq)]
pub struct DocumentVersion {
    pub audience: StoredAudience,
    pub body: Arc<str>,
}

pub struct CheckedChange {
    pub key: String,
    /// `None` deletes the document.
    pub version: Option<DocumentVersion>,
}

impl CheckedChange {
    pub fn bytes(&self) -> u64 {
        self.version.as_ref().map_or(0, |version| version.body.len() as u64)
    }
}

record! {
    struct LiveRow {
        key: String,
        plant_id: String,
        role: String,
        operator_id: String,
        body: String,
    }
}

/// What one audience is to be told of one document.
struct NewRow {
    position: i64,
    /// `None` tells it to drop the document.
    body: Option<Arc<str>>,
}

/// By key and audience. If a key comes twice in one request, its later row replaces the earlier.
type NewRows = BTreeMap<(String, StoredAudience), NewRow>;

pub struct DocumentLog<'a> {
    pub app: &'a AppId,
    pub org: OrgId,
    pub collection: &'a Collection,
}

impl DocumentLog<'_> {
    /// Returns how many of the changes changed a document.
    pub async fn append(&self, tx: &mut Tx, changes: Vec<CheckedChange>, now: Timestamp) -> DbResult<usize> {
        // A move to another audience takes two positions. Those left unused are simply gaps.
        let mut next =
            tx.take_positions(&format!("documents {}", self.app), 2 * changes.len() as i64).await?;
        let mut changed = 0;
        for batch in changes.chunks(IDS_AT_ONCE) {
            let mut live = self.live_versions(tx, batch).await?;
            let mut rows = NewRows::new();
            for CheckedChange { key, version } in batch {
                let old = live.remove(key);
                live.extend(version.clone().map(|version| (key.clone(), version)));
                if old == *version {
                    continue;
                }
                changed += 1;
                // The deletion goes first, so that someone in both audiences ends up with the document.
                let left = old.filter(|old| version.as_ref().is_none_or(|new| new.audience != old.audience));
                let deletion = left.map(|old| (old.audience, None));
                for (audience, body) in
                    deletion.into_iter().chain(version.clone().map(|new| (new.audience, Some(new.body))))
                {
                    rows.insert((key.clone(), audience), NewRow { position: next, body });
                    next += 1;
                }
            }
            self.store(tx, rows, now).await?;
        }
        if changed > 0 {
            sql!(
                "INSERT INTO document_writes (app_id, position, stamp, written_at) VALUES ($1, $2, $3, $4)",
                *self.app,
                next - 1,
                random::text::<9>(),
                now
            )
            .run(tx)
            .await?;
        }
        Ok(changed)
    }

    async fn live_versions(
        &self,
        tx: &mut Tx,
        changes: &[CheckedChange],
    ) -> DbResult<HashMap<String, DocumentVersion>> {
        let keys: Vec<String> = changes.iter().map(|change| change.key.clone()).collect();
        let query = sql!(
            "SELECT * FROM documents WHERE app_id = $1 AND org_id = $2 AND collection = $3 AND body IS NOT NULL AND key",
            *self.app,
            self.org,
            *self.collection
        );
        let by_key = |LiveRow { key, plant_id, role, operator_id, body }| {
            (
                key,
                DocumentVersion {
                    audience: StoredAudience { plant_id, role, operator_id },
                    body: body.into(),
                },
            )
        };
        Ok(query.within(&keys).all(tx).await?.into_iter().map(by_key).collect())
    }

    async fn store(&self, tx: &mut Tx, rows: NewRows, now: Timestamp) -> DbResult<()> {
        for ((key, audience), row) in &rows {
            tx.announce(Topic::documents(self.app, audience.plant_id.parse().ok().as_ref()));
            if let Some(body) = row.body.as_ref().filter(|_| self.collection.as_str() == forms::COLLECTION) {
                forms::keep(tx, self.app, self.org, key, body, row.position).await?;
            }
        }
        for chunk in Vec::from_iter(rows).chunks(ROWS_AT_ONCE) {
            let insert = sql!(
                "INSERT INTO documents (app_id, org_id, collection, written_at, key, plant_id, role, operator_id, position, size, body) VALUES ",
                *self.app,
                self.org,
                *self.collection,
                now
            );
            let insert = insert.list(chunk, |insert, ((key, audience), row)| {
                let body = row.body.as_deref().map(String::from);
                let size = self.collection.as_str().len() + key.len() + body.as_ref().map_or(0, String::len);
                (insert.push("($1, $2, $3, $4").and(key))
                    .and(&audience.plant_id)
                    .and(&audience.role)
                    .and(&audience.operator_id)
                    .and(&row.position)
                    .and(&(size as u64))
                    .and(&body)
                    .push(")")
            });
            let upsert = insert.push(
                " ON CONFLICT (app_id, org_id, collection, key, plant_id, role, operator_id)
                  DO UPDATE SET position = excluded.position, written_at = $4, size = excluded.size, body = excluded.body",
            );
            upsert.run(tx).await?;
        }
        Ok(())
    }
}
