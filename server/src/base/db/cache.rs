//! A cache of query results, for the tables that every request reads and that seldom change.
//!
//! Only an exclusive transaction may write those tables, and each one replaces a random stamp as it commits. A
//! grouped transaction reads the stamp once, and reuses the results that were cached under that stamp. So it sees
//! what it would have read for itself, whichever node made a change, and after a restore too.
//!
//! Nothing about one person is cached.

use std::any::{Any, TypeId};
use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fieldpass_protocol::random;

use super::column::{FromRow, Value};
use super::statement::Sql;
use super::{Conn, DbResult, ExclusiveTx, facts};

/// The name of the fact that holds the stamp. Nodes of every release must agree on it.
const STAMP: &str = "steady";
const MOST_RESULTS: usize = 20_000;

/// The type of the rows, the statement's text and its arguments.
type CacheKey = (TypeId, Cow<'static, str>, Vec<Value>);

#[derive(Default)]
struct Entries {
    stamp: Vec<u8>,
    results: HashMap<CacheKey, Arc<dyn Any + Send + Sync>>,
}

#[derive(Clone, Default)]
pub struct Cache(Arc<Mutex<Entries>>);

impl Cache {
    pub fn view(&self) -> CacheView {
        CacheView { cache: self.clone(), stamp: None }
    }

    /// Empties the cache first if it was filled under another stamp, or is full.
    fn entries_under(&self, stamp: &[u8]) -> MutexGuard<'_, Entries> {
        let mut entries = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if entries.stamp != stamp || entries.results.len() >= MOST_RESULTS {
            *entries = Entries { stamp: stamp.into(), results: HashMap::new() };
        }
        entries
    }
}

/// One transaction's use of the cache.
#[derive(Clone)]
pub struct CacheView {
    cache: Cache,
    /// `None` until the transaction has read it.
    stamp: Option<Vec<u8>>,
}

pub async fn invalidate(tx: &mut ExclusiveTx) -> DbResult<()> {
    facts::replace(tx, STAMP, random::bytes::<16>().into()).await
}

impl Sql {
    /// Like [`Sql::all`], but a grouped transaction may get the rows from the cache. The statement must read only
    /// the [`ACCESS_TABLES`](super::ACCESS_TABLES).
    pub async fn cached<T: FromRow + Clone + Send + Sync + 'static>(
        self,
        conn: &mut Conn,
    ) -> DbResult<Vec<T>> {
        let Some(CacheView { cache, stamp }) = conn.cache.clone() else { return self.all(conn).await };
        let stamp = match stamp {
            Some(stamp) => stamp,
            None => {
                let stamp = facts::get(conn, STAMP).await?.unwrap_or_default();
                conn.cache = Some(CacheView { cache: cache.clone(), stamp: Some(stamp.clone()) });
                stamp
            }
        };
        let query = (TypeId::of::<T>(), self.text, self.arguments);
        let cached = cache.entries_under(&stamp).results.get(&query).cloned();
        if let Some(rows) = cached.as_deref().and_then(|rows| rows.downcast_ref::<Vec<T>>()) {
            return Ok(rows.clone());
        }
        let (_, text, arguments) = query.clone();
        let rows: Vec<T> = Self { text, arguments }.all(conn).await?;
        cache.entries_under(&stamp).results.insert(query, Arc::new(rows.clone()));
        Ok(rows)
    }
}
