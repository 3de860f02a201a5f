//! Remembers what was read from the tables that everyone shares and that seldom change.
//!
//! A transaction that writes one of them replaces a random stamp as it commits. A grouped transaction reads the
//! stamp once, and takes from memory whatever was read under it. So it sees what it would have read for itself,
//! whichever node made a change, and after a restore too. Nothing about one person is kept here.

use std::any::{Any, TypeId};
use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fieldpass_protocol::random;

use super::column::{FromRow, Value};
use super::statement::Sql;
use super::{Conn, DbResult, Tx, facts};

const TABLES: [&str; 6] = ["app_offers", "apps", "orgs", "positions", "templates", "terms"];
const STAMP: &str = "steady";
const MOST_RESULTS: usize = 20_000;

type Question = (TypeId, Cow<'static, str>, Vec<Value>);

#[derive(Default)]
struct Known {
    stamp: Vec<u8>,
    results: HashMap<Question, Arc<dyn Any + Send + Sync>>,
}

#[derive(Clone, Default)]
pub struct Memory(Arc<Mutex<Known>>);

impl Memory {
    fn under(&self, stamp: &[u8]) -> MutexGuard<'_, Known> {
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if known.stamp != stamp || known.results.len() >= MOST_RESULTS {
            *known = Known { stamp: stamp.into(), results: HashMap::new() };
        }
        known
    }
}

#[derive(Default)]
pub enum View {
    #[default]
    Direct,
    /// With the stamp, once it has been read.
    Remembering(Memory, Option<Vec<u8>>),
    Written,
}

impl View {
    pub fn notice(&mut self, statement: &str) {
        let target =
            ["UPDATE ", "INSERT INTO ", "DELETE FROM "].iter().find_map(|verb| statement.strip_prefix(verb));
        if target
            .and_then(|rest| rest.split_ascii_whitespace().next())
            .is_some_and(|table| TABLES.contains(&table))
        {
            *self = Self::Written;
        }
    }
}

pub async fn stamp_if_written(tx: &mut Tx) -> DbResult<()> {
    match tx.view {
        View::Written => Box::pin(facts::replace(tx, STAMP, random::bytes::<16>().into())).await,
        _ => Ok(()),
    }
}

impl Sql {
    /// As [`Sql::all`], for a statement that reads only the [`TABLES`].
    pub async fn steady<T: FromRow + Clone + Send + Sync + 'static>(
        self,
        conn: &mut Conn,
    ) -> DbResult<Vec<T>> {
        let View::Remembering(memory, stamp) = &conn.view else { return self.all(conn).await };
        let (memory, stamp) = match (memory.clone(), stamp.clone()) {
            (memory, Some(stamp)) => (memory, stamp),
            (memory, None) => {
                let stamp = facts::get(conn, STAMP).await?.unwrap_or_default();
                conn.view = View::Remembering(memory.clone(), Some(stamp.clone()));
                (memory, stamp)
            }
        };
        let question = (TypeId::of::<T>(), self.text, self.arguments);
        let known = memory.under(&stamp).results.get(&question).cloned();
        if let Some(rows) = known.as_deref().and_then(|rows| rows.downcast_ref::<Vec<T>>()) {
            return Ok(rows.clone());
        }
        let rows: Vec<T> = Self { text: question.1.clone(), arguments: question.2.clone() }.all(conn).await?;
        memory.under(&stamp).results.insert(question, Arc::new(rows.clone()));
        Ok(rows)
    }
}
