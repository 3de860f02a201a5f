//! `after` and `limit`, and the page that answers them.

use std::fmt;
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

/// How many of the first items make a page: at most `limit`, and none that starts past `most_bytes`.
pub fn how_many_fit(sizes: impl Iterator<Item = u64>, limit: u32, most_bytes: u64) -> usize {
    let mut bytes = 0;
    let starts_within = |size: &u64| {
        bytes += size;
        bytes - size < most_bytes
    };
    sizes.take(limit as usize).take_while(starts_within).count()
}

/// A position in a feed, and the id of what was at it. If something else is there now, the hub has been restored
/// from a backup. `None` is the feed's start.
#[derive(Clone, Copy)]
pub struct FeedCursor<Id>(pub Option<(i64, Id)>);

impl<Id> Default for FeedCursor<Id> {
    fn default() -> Self {
        Self(None)
    }
}

impl<Id: FromStr> FromStr for FeedCursor<Id> {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        if text == "0" {
            return Ok(Self(None));
        }
        let (position, id) = text.split_once('.').ok_or(())?;
        Ok(Self(Some((position.parse().or(Err(()))?, id.parse().or(Err(()))?))))
    }
}

impl<Id: fmt::Display> fmt::Display for FeedCursor<Id> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Some((position, id)) => write!(f, "{position}.{id}"),
            None => f.write_str("0"),
        }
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
