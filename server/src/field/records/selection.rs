//! Turns a reader's filter into a query over their records.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use fieldpass_protocol::ids::{AppId, DeviceId, Kind, PlantId, UserId};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::review::ReviewState;
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::{string_schema, words};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::readers::Reader;
use super::{SetId, index};
use crate::base::db::{Conn, DbResult, Sql, sql};
use crate::base::text::{Name, Text, counted};
use crate::base::time_zones::{Date, Zone};
use crate::directory::plants::Plant;
use crate::field::captures::retention;
use crate::field::state::FieldState;
use crate::platform::authority::Admin;
use crate::platform::error::{OpError, OpResult};

/// How long a reader waits for the index to catch up with the feed.
pub const PATIENCE: Duration = Duration::from_secs(5);
/// A search starts from its rarest word if that is in at most so many records. With more, it is quicker to read the
/// newest records until a page is full.
const RARE_WORD: u64 = 10_000;

/// A time, or a day at each plant.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Moment {
    Time(Timestamp),
    Day(Date),
    Today,
    Yesterday,
}
string_schema!({ "examples": ["2031-03-03T06:00:00Z", "2031-03-03", "today", "yesterday"] }: Moment);

impl Moment {
    /// The day that it is or is in.
    pub fn day(self, zone: &Zone, now: Timestamp) -> Date {
        match self {
            Self::Time(time) => zone.day_of(time),
            Self::Day(day) => day,
            Self::Today => zone.day_of(now),
            Self::Yesterday => zone.day_of(now).yesterday().unwrap_or(Date::MIN),
        }
    }

    fn start(self, zone: &Zone, now: Timestamp) -> Timestamp {
        if let Self::Time(time) = self { time } else { zone.start_of(self.day(zone, now)) }
    }

    fn end(self, zone: &Zone, now: Timestamp) -> Timestamp {
        if let Self::Time(time) = self { time } else { zone.end_of(self.day(zone, now)) }
    }
}

impl FromStr for Moment {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let moment = match text {
            "today" => Some(Self::Today),
            "yesterday" => Some(Self::Yesterday),
            _ if text.len() == "2031-03-03".len() => text.parse().ok().map(Self::Day),
            _ => text.parse().ok().map(Self::Time),
        };
        moment.ok_or(
            "expected today, yesterday, a day such as 2030-01-31, or a time such as 2030-01-31T08:00:00Z",
        )
    }
}

impl TryFrom<String> for Moment {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Time(time) => time.fmt(f),
            Self::Day(day) => day.fmt(f),
            Self::Today => f.write_str("today"),
            Self::Yesterday => f.write_str("yesterday"),
        }
    }
}

impl From<Moment> for String {
    fn from(moment: Moment) -> Self {
        moment.to_string()
    }
}

words! {
    #[derive(JsonSchema)]
    pub enum ReviewFilter {
        Unreviewed = "unreviewed",
        Approved = "approved",
        Returned = "returned",
        /// Two corrections of one capture, between which a reviewer must choose.
        Rivals = "rivals",
    }
}

#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct RecordFilter {
    /// Without it, every app whose records the caller may read.
    pub app: Option<AppId>,
    pub plant: Option<PlantId>,
    pub kind: Option<Kind>,
    /// A form's key. A capture that no form made goes by its kind.
    pub form: Option<Text<256>>,
    pub operator_id: Option<UserId>,
    pub device_id: Option<DeviceId>,
    /// When it was first captured: a time, or a day in each plant's time zone.
    pub from: Option<Moment>,
    /// A time is left out, and a day is included.
    pub to: Option<Moment>,
    /// Each word must start a word of a text answer or a choice.
    pub q: Option<Name>,
    pub review: Option<ReviewFilter>,
    /// Also the versions that were amended, and withdrawals.
    pub history: bool,
}

/// From the first time, and before the second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Timestamp, pub Timestamp);

impl Default for Span {
    fn default() -> Self {
        Self(Timestamp::from_millis(0), Timestamp::MAX)
    }
}

impl Span {
    fn narrow(self, query: Sql, column: &'static str) -> Sql {
        if self == Self::default() {
            return query;
        }
        let query = query.push(" AND ").push(column).push(" >= ").value(&self.0);
        query.push(" AND ").push(column).push(" < ").value(&self.1)
    }

    /// Of two bounds on one side, SQLite seeks to only one. If there is a cursor it must be that, or each page would go
    /// through all the pages before it. `= TRUE` keeps the other from being chosen.
    pub(super) fn narrow_captured_at(self, query: Sql, cursor: Option<Order>) -> Sql {
        if self == Self::default() {
            return query;
        }
        match cursor {
            None => self.narrow(query, "captured_at"),
            Some(Order::OldestFirst) => query
                .push(" AND (captured_at >= ")
                .value(&self.0)
                .push(") = TRUE AND captured_at < ")
                .value(&self.1),
            Some(Order::NewestFirst) => query
                .push(" AND (captured_at < ")
                .value(&self.1)
                .push(") = TRUE AND captured_at >= ")
                .value(&self.0),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    NewestFirst,
    OldestFirst,
}

/// What the database goes through first. The other conditions only sieve that.
#[derive(Clone, Copy, PartialEq)]
enum Driver {
    Word,
    Review,
    Operator,
    Device,
    Plant,
    Form,
    Time,
}

/// The records of one app that match a filter, as they were at one position of its feed.
#[derive(Clone)]
pub struct Selection {
    pub reader: Reader,
    pub filter: RecordFilter,
    pub set: SetId,
    pub as_of: i64,
    pub erased_to: i64,
    /// How many delivered captures are not in Records yet.
    pub behind: u64,
    /// It may be set although the filter has none, if only one form has the filter's kind.
    pub form: Option<String>,
    pub received: Span,
    pub delivered: Span,
    pub only_with_files: bool,
    words: Vec<String>,
    rare_word: Option<String>,
}

impl Selection {
    /// One for the filter's app, or for each app that the admin may read. None is missing any capture.
    pub async fn all(state: &FieldState, admin: &Admin, filter: &RecordFilter) -> OpResult<Vec<Self>> {
        let readers = match &filter.app {
            Some(app) => vec![Reader::of(state, admin, app).await?],
            None => Reader::all(state, admin).await?,
        };
        let mut selections = Vec::new();
        for reader in readers {
            let selection = Self::of(state, reader, filter.clone()).await?;
            selection.must_be_whole()?;
            selections.push(selection);
        }
        Ok(selections)
    }

    pub async fn of(state: &FieldState, reader: Reader, filter: RecordFilter) -> OpResult<Self> {
        let app = &reader.app.id;
        // A hub that cannot write can still show what it has.
        let behind = index::catch_up(state, &reader.app, PATIENCE).await.unwrap_or(1);
        let conn = &mut state.db.read();
        let as_of = index::indexed_to(conn, app).await?;
        let set = SetId::of(conn, app, reader.admin.org).await?;
        let form = match (&filter.form, &filter.kind) {
            (Some(form), _) => Some(form.to_string()),
            (None, Some(kind)) => only_form_of(conn, set, kind).await?,
            (None, None) => None,
        };
        let words = Vec::from_iter(super::words::of_search(filter.q.as_ref().map_or("", Name::as_str)));
        Ok(Self {
            erased_to: retention::erased_to(conn, app).await?,
            rare_word: rarest(conn, set, &words).await?,
            received: Span::default(),
            delivered: Span::default(),
            only_with_files: false,
            reader,
            filter,
            set,
            as_of,
            behind,
            form,
            words,
        })
    }

    #[must_use]
    pub fn of_form(&self, form: &str) -> Self {
        Self { form: Some(form.into()), ..self.clone() }
    }

    pub fn must_be_whole(&self) -> OpResult<()> {
        if self.behind == 0 {
            return Ok(());
        }
        let left = counted(self.behind, "capture");
        Err(OpError::new(
            Code::Unavailable,
            format!("Records has still to take in {left}. Try again shortly."),
        ))
    }

    /// The reader's plants that the filter leaves.
    pub fn plants(&self) -> impl Iterator<Item = &Plant> {
        self.reader.plants.iter().filter(|plant| self.filter.plant.as_ref().is_none_or(|id| *id == plant.id))
    }

    pub fn plant_ids(&self) -> Vec<PlantId> {
        self.plants().map(|plant| plant.id.clone()).collect()
    }

    pub fn span_at(&self, plant: &Plant) -> Span {
        let Span(earliest, latest) = Span::default();
        let (zone, now) = (&plant.time_zone, self.reader.admin.now);
        Span(
            self.filter.from.map_or(earliest, |from| from.start(zone, now)),
            self.filter.to.map_or(latest, |to| to.end(zone, now)),
        )
    }

    /// Whether it is narrowed by nothing but plant, form and time.
    pub fn is_broad(&self) -> bool {
        let RecordFilter { kind, operator_id, device_id, q, review, .. } = &self.filter;
        kind.is_none() && operator_id.is_none() && device_id.is_none() && q.is_none() && review.is_none()
    }

    fn driver(&self) -> Driver {
        let RecordFilter { operator_id, device_id, review, .. } = &self.filter;
        let choices = [
            (matches!(review, Some(ReviewFilter::Returned | ReviewFilter::Rivals)), Driver::Review),
            (operator_id.is_some(), Driver::Operator),
            (device_id.is_some(), Driver::Device),
            (self.rare_word.is_some(), Driver::Word),
            (*review == Some(ReviewFilter::Approved), Driver::Review),
            (self.plants().count() == 1, Driver::Plant),
            (self.form.is_some(), Driver::Form),
        ];
        choices.into_iter().find(|(applies, _)| *applies).map_or(Driver::Time, |(_, driver)| driver)
    }

    /// `select` is the SELECT clause. The caller may add conditions and an order.
    pub fn query(&self, select: &'static str) -> Sql {
        self.query_with_cursor(select, None)
    }

    /// For a caller that adds a cursor on `captured_at`, and reads on from it in the order `cursor`.
    pub fn query_with_cursor(&self, select: &'static str, cursor: Option<Order>) -> Sql {
        let driver = self.driver();
        let query = match self
            .rare_word
            .as_deref()
            .filter(|_| driver == Driver::Word)
            .map(super::words::range_of)
        {
            Some((first, end)) => (Sql::new(select).bind(&self.set))
                .push(
                    " FROM (SELECT DISTINCT position AS hit FROM record_words WHERE set_id = $1 AND word >= ",
                )
                .value(&first)
                .push(" AND word < ")
                .value(&end)
                .push(") hits CROSS JOIN records WHERE position = hit AND set_id = $1"),
            None => Sql::new(select).bind(&self.set).push(" FROM records WHERE set_id = $1"),
        };
        // With `= TRUE`, SQLite uses no index for a condition.
        let query = query
            .push(" AND (position > ")
            .value(&self.erased_to)
            .push(" AND position <= ")
            .value(&self.as_of);
        let query = self.narrow_by_time(query.push(") = TRUE"), cursor);
        let query = self.narrow_by_place(query, driver);
        let query = self.narrow_by_review(query, driver);
        let mut query = (query.equal("form", driver == Driver::Form, &self.form))
            .equal("operator_id", driver == Driver::Operator, &self.filter.operator_id)
            .equal("device_id", driver == Driver::Device, &self.filter.device_id)
            .filter(" AND kind = ", &self.filter.kind)
            .filter(" AND has_files = ", &self.only_with_files.then_some(true));
        for word in &self.words {
            query = query.push(" AND words LIKE ").value(&format!("% {word}%"));
        }
        // A search for signs alone has no words, and must not match everything.
        query.push(if self.filter.q.is_some() && self.words.is_empty() { " AND FALSE" } else { "" })
    }

    fn narrow_by_review(&self, query: Sql, driver: Driver) -> Sql {
        let state = match self.filter.review {
            Some(ReviewFilter::Approved) => Some(ReviewState::Approved),
            Some(ReviewFilter::Returned) => Some(ReviewState::Returned),
            _ => None,
        };
        let query = query.equal("review", driver == Driver::Review, &state).push(match self.filter.review {
            Some(ReviewFilter::Unreviewed) => " AND review IS NULL",
            Some(ReviewFilter::Rivals) => " AND has_rival AND has_rival = TRUE",
            _ => "",
        });
        // A withdrawal can be a rival too.
        match self.filter.history || self.filter.review == Some(ReviewFilter::Rivals) {
            true => query,
            false => query.push(" AND (unlisted_at IS NULL OR unlisted_at > ").value(&self.as_of).push(")"),
        }
    }

    fn narrow_by_time(&self, query: Sql, cursor: Option<Order>) -> Sql {
        let spans = || self.plants().map(|plant| self.span_at(plant));
        let earliest = spans().map(|span| span.0).min().unwrap_or_default();
        let latest = spans().map(|span| span.1).max().unwrap_or_default();
        let query = Span(earliest, latest).narrow_captured_at(query, cursor);
        let query = self.received.narrow(query, "received_at");
        self.delivered.narrow(query, "delivered_at")
    }

    fn narrow_by_place(&self, mut query: Sql, driver: Driver) -> Sql {
        let mut by_span = BTreeMap::<Span, Vec<PlantId>>::new();
        for plant in self.plants() {
            by_span.entry(self.span_at(plant)).or_default().push(plant.id.clone());
        }
        if self.plants().count() == 1 {
            let only = self.plants().next().map(|plant| plant.id.clone());
            return query.equal("plant_id", driver == Driver::Plant, &only);
        } else if self.reader.reads_every_plant && by_span.len() == 1 {
            return query;
        }
        query = query.push(" AND (FALSE");
        for (Span(from, before), plants) in &by_span {
            query = query.push(" OR (plant_id").within(plants).push(" AND captured_at >= ").value(from);
            query = query.push(" AND captured_at < ").value(before).push(")");
        }
        query.push(") = TRUE")
    }

    pub async fn count(&self, conn: &mut Conn) -> DbResult<u64> {
        self.query("SELECT COUNT(*)").one(conn).await.map(|(count,)| count)
    }
}

/// Forms have an index and kinds do not. A kind that no record has gives a form that none has.
async fn only_form_of(conn: &mut Conn, set: SetId, kind: &Kind) -> DbResult<Option<String>> {
    let forms =
        sql!("SELECT DISTINCT form FROM record_forms WHERE set_id = $1 AND kind = $2 LIMIT 2", set, *kind);
    let mut forms: Vec<(String,)> = forms.all(conn).await?;
    Ok((forms.len() < 2).then(|| forms.pop().unwrap_or_default().0))
}

async fn rarest(conn: &mut Conn, set: SetId, words: &[String]) -> DbResult<Option<String>> {
    let mut rarest = None;
    let mut fewest = RARE_WORD;
    for word in words {
        let (first, end) = super::words::range_of(word);
        let count = sql!(
            "SELECT COUNT(*) FROM (SELECT 1 FROM record_words WHERE set_id = $1 AND word >= $2 AND word < $3 LIMIT $4) found",
            set,
            first,
            end,
            fewest
        );
        let (count,): (u64,) = count.one(conn).await?;
        if count < fewest {
            (rarest, fewest) = (Some(word.clone()), count);
        }
    }
    Ok(rarest)
}
