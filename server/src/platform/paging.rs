//! `after` and `limit`, and the page that answers them.

use std::str::FromStr;
use std::time::Duration;

use fieldpass_protocol::limits::WAIT_SECONDS;
use fieldpass_protocol::problem::Code;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::base::db::Sql;
use crate::platform::error::{OpError, OpResult};

pub const MOST: u32 = 1000;

#[derive(Debug, Default, Deserialize, JsonSchema)]
pub struct Paging {
    /// The `next_cursor` of the page before.
    after: Option<String>,
    #[schemars(range(min = 1, max = MOST))]
    limit: Option<u32>,
}

impl Paging {
    pub fn new(after: Option<String>, limit: u32) -> Self {
        Self { after, limit: Some(limit) }
    }

    pub fn after<T: FromStr>(&self) -> OpResult<Option<T>> {
        let unknown =
            |_| OpError::new(Code::InvalidCursor, "after must be a next_cursor that this list gave.");
        self.after.as_deref().map(str::parse).transpose().map_err(unknown)
    }

    pub fn limit(&self) -> u32 {
        self.limit.unwrap_or(100)
    }

    /// Ends a list's query. It asks for one row more than the page, to learn whether there is another.
    pub fn order(&self, query: Sql, order_by: &'static str) -> Sql {
        query.push(" ORDER BY ").push(order_by).push(" LIMIT ").value(&(self.limit() + 1))
    }

    /// Makes a page from the rows of a query that [`Paging::order`] ended.
    pub fn page<T, C: ToString>(&self, mut items: Vec<T>, cursor: impl Fn(&T) -> C) -> Page<T> {
        let more = items.len() > self.limit() as usize;
        items.truncate(self.limit() as usize);
        Page { next_cursor: items.last().filter(|_| more).map(|last| cursor(last).to_string()), items }
    }
}

/// How long a feed's reader will wait for something new.
#[derive(Deserialize, JsonSchema)]
pub struct FeedWait {
    #[serde(default)]
    wait: u32,
}

impl FeedWait {
    pub fn deadline(&self) -> Instant {
        Instant::now() + Duration::from_secs(self.wait.min(WAIT_SECONDS).into())
    }
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "{T}Page")]
pub struct Page<T> {
    pub items: Vec<T>,
    pub next_cursor: Option<String>,
}

impl<T> Page<T> {
    pub fn whole(items: Vec<T>) -> Self {
        Self { items, next_cursor: None }
    }

    pub fn map<U>(self, each: impl FnMut(T) -> U) -> Page<U> {
        Page { items: self.items.into_iter().map(each).collect(), next_cursor: self.next_cursor }
    }
}

impl<T> Default for Page<T> {
    fn default() -> Self {
        Self::whole(Vec::new())
    }
}
