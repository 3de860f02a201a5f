//! Pages of records, and the form in which the API gives them.

#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;

use fieldpass_protocol::ids::{AppId, CaptureId};
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;

use super::names::RecordNames;
pub use super::selection::Order;
use super::selection::Selection;
use super::{RecordRow, SetId, VersionState};
use crate::base::db::{Conn, DbResult, IDS_AT_ONCE, Sql, sql};
use crate::field::captures::reviews::{self, Review};
use crate::field::captures::stored::{self, CaptureView, PAGE_BYTES, StoredCapture};
use crate::platform::error::OpResult;
use crate::platform::paging::{self, Page, Paging};
use crate::platform::state::Platform;

const BASE: &str = "/api/v1/admin/captures";

/// A version of a record, with its capture.
#[derive(Clone)]
pub struct Version {
    pub row: RecordRow,
    pub capture: StoredCapture,
}

/// Where a record is in a list. Lists are in order of these.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ListKey {
    captured_at: Timestamp,
    set: SetId,
    position: i64,
}

impl ListKey {
    pub fn of(row: &RecordRow) -> Self {
        Self { captured_at: row.captured_at, set: row.set_id, position: row.position }
    }
}

impl FromStr for ListKey {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let numbers: Vec<i64> = text.splitn(3, '.').map(str::parse).collect::<Result<_, _>>().or(Err(()))?;
        let [millis, set, position] = numbers[..] else { return Err(()) };
        Ok(Self { captured_at: Timestamp::from_millis(millis), set: SetId(set), position })
    }
}

impl fmt::Display for ListKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.captured_at.millis(), self.set.0, self.position)
    }
}

fn in_order(selection: &Selection, after: Option<ListKey>, order: Order) -> Sql {
    let query = selection.query_with_cursor("SELECT records.*", after.map(|_| order));
    order_from(query, selection.set, after, order)
}

fn order_from(mut query: Sql, set: SetId, after: Option<ListKey>, order: Order) -> Sql {
    if let Some(after) = after {
        let position = match set.cmp(&after.set) {
            std::cmp::Ordering::Less => i64::MAX,
            std::cmp::Ordering::Equal => after.position,
            std::cmp::Ordering::Greater => i64::MIN,
        };
        query = query.push(match order {
            Order::NewestFirst => " AND (captured_at, position) < (",
            Order::OldestFirst => " AND (captured_at, position) > (",
        });
        query = query.value(&after.captured_at).and(&position).push(")");
    }
    query.push(match order {
        Order::NewestFirst => " ORDER BY captured_at DESC, position DESC",
        Order::OldestFirst => " ORDER BY captured_at, position",
    })
}

/// The key of the last of the first `count` records. `None` if there are fewer.
pub async fn skip(
    conn: &mut Conn,
    selection: &Selection,
    order: Order,
    count: u64,
) -> DbResult<Option<ListKey>> {
    let query = in_order(selection, None, order).push(" LIMIT 1 OFFSET ").value(&count.saturating_sub(1));
    Ok(query.optional(conn).await?.as_ref().map(ListKey::of))
}

pub struct VersionPage {
    pub versions: Vec<Version>,
    /// Where the next page starts, if there is one.
    pub next: Option<ListKey>,
}

impl VersionPage {
    /// Looks up each record's operator and phone, and whoever amended it.
    pub async fn add_names(&self, conn: &mut Conn, names: &mut RecordNames) -> DbResult<()> {
        let people =
            self.versions.iter().flat_map(|version| [version.row.operator_id, version.capture.operator_id]);
        let phones = self.versions.iter().map(|version| version.row.device_id).collect();
        names.look_up(conn, people.flatten().collect(), phones).await
    }
}

/// A page of large captures ends early.
pub async fn read_page(
    conn: &mut Conn,
    selections: &[Selection],
    after: Option<ListKey>,
    order: Order,
    limit: u32,
) -> DbResult<VersionPage> {
    let mut rows = Vec::<RecordRow>::new();
    for selection in selections {
        rows.extend(in_order(selection, after, order).push(" LIMIT ").value(&(limit + 1)).all(conn).await?);
    }
    rows.sort_by_key(ListKey::of);
    if order == Order::NewestFirst {
        rows.reverse();
    }
    let count = paging::how_many_fit(rows.iter().map(|row| row.size), limit, PAGE_BYTES);
    let has_more = count < rows.len();
    rows.truncate(count);
    let next = rows.last().filter(|_| has_more).map(ListKey::of);

    let mut versions = Vec::with_capacity(rows.len());
    for selection in selections {
        let own = rows.extract_if(.., |row| row.set_id == selection.set).collect();
        versions.extend(with_captures(conn, &selection.reader.app.id, own).await?);
    }
    if selections.len() > 1 {
        versions.sort_by_key(|version| ListKey::of(&version.row));
        if order == Order::NewestFirst {
            versions.reverse();
        }
    }
    Ok(VersionPage { versions, next })
}

/// Keeps their order. Those whose captures have been erased are left out.
pub async fn with_captures(conn: &mut Conn, app: &AppId, rows: Vec<RecordRow>) -> DbResult<Vec<Version>> {
    let positions: Vec<i64> = rows.iter().map(|row| row.position).collect();
    let captures = stored::at_positions(conn, app, &positions).await?;
    let mut captures: HashMap<_, _> =
        captures.into_iter().map(|capture| (capture.position, capture)).collect();
    Ok(rows
        .into_iter()
        .filter_map(|row| Some(Version { capture: captures.remove(&Some(row.position))?, row }))
        .collect())
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Record")]
pub struct RecordView {
    #[serde(flatten)]
    pub capture: CaptureView,
    /// The form's key, or else the capture's kind.
    pub form: String,
    pub state: VersionState,
    /// When the record's first version was captured. Lists, filters and charts go by it.
    pub first_captured_at: Timestamp,
    /// The delivered captures that amend this one.
    pub amended_by: Vec<CaptureId>,
    /// The record has two corrections, and a reviewer must choose one.
    pub has_rival: bool,
    /// The latest.
    pub review: Option<Review>,
}

pub async fn views(
    platform: &Platform,
    conn: &mut Conn,
    versions: Vec<Version>,
) -> OpResult<Vec<RecordView>> {
    let ids_where = |test: fn(&RecordRow) -> bool| -> Vec<CaptureId> {
        versions.iter().filter(|version| test(&version.row)).map(|version| version.row.id).collect()
    };
    let mut reviews = reviews::of(conn, &ids_where(|row| row.review.is_some())).await?;
    let mut amended_by = HashMap::<(SetId, CaptureId), Vec<CaptureId>>::new();
    for ids in ids_where(|row| row.state == VersionState::Amended).chunks(IDS_AT_ONCE) {
        let query =
            sql!("SELECT set_id, amends, id FROM records WHERE amends IS NOT NULL AND amends").within(ids);
        for (set, original, id) in query.push(" ORDER BY position").all(conn).await? {
            amended_by.entry((set, original)).or_default().push(id);
        }
    }
    let mut views = Vec::with_capacity(versions.len());
    for Version { row, capture } in versions {
        views.push(RecordView {
            capture: capture.show(&platform.issuer, conn, BASE).await?,
            form: row.form,
            state: row.state,
            first_captured_at: row.captured_at,
            amended_by: amended_by.remove(&(row.set_id, row.id)).unwrap_or_default(),
            has_rival: row.has_rival,
            review: reviews.remove(&row.id).and_then(|mut all| all.pop()),
        });
    }
    Ok(views)
}

/// Newest first.
pub async fn list(
    platform: &Platform,
    selections: &[Selection],
    paging: &Paging,
) -> OpResult<Page<RecordView>> {
    let conn = &mut platform.db.read();
    let VersionPage { versions, next } =
        read_page(conn, selections, paging.after()?, Order::NewestFirst, paging.limit()).await?;
    Ok(Page { items: views(platform, conn, versions).await?, next_cursor: next.map(|key| key.to_string()) })
}
