//! Works out what a chart shows: one answer's values over time, or how often each of its choices was given.
//!
//! Time is each plant's own, counted in days from the chart's first day.

mod tally;

use std::collections::{BTreeMap, HashMap};

use fieldpass_protocol::ids::CaptureId;

use self::tally::{DayStarts, Subject, Tally};
use super::blocks;
use super::columns::{Column, FormColumns};
use super::list::{self, Order};
use super::packing::Packed;
use super::selection::{Moment, Selection, Span};
use crate::base::db::{Conn, DbResult, IDS_AT_ONCE, sql};
use crate::base::time_zones::Date;
use crate::field::state::FieldState;
use crate::platform::error::{OpError, OpResult};

const DEFAULT_DAYS: i32 = 14;
const MOST_DAYS: i32 = 3660;

#[derive(Clone, PartialEq)]
pub enum Split {
    None,
    Plant,
    /// Its path.
    Answer(String),
}

/// The values of one period, or a single value.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Point {
    /// A period is at its middle.
    pub day: f64,
    pub count: u64,
    pub mean: f64,
    pub min: f64,
    pub max: f64,
    /// A single value's record, by its position in the feed.
    pub position: Option<i64>,
}

#[derive(Default)]
pub struct Series {
    /// A plant's id or an answer. Empty for the records that lack that answer, and if there is no split.
    pub name: String,
    pub count: u64,
    /// In runs, with a gap between one run and the next.
    pub runs: Vec<Vec<Point>>,
    /// How often each choice was given, by its index in [`Chart::choices`].
    pub choice_counts: Vec<u64>,
}

pub struct Chart {
    pub first_day: Date,
    pub days: usize,
    /// The length of a period in days. `None` if each point is a single value.
    pub period: Option<f64>,
    pub series: Vec<Series>,
    pub choices: Vec<String>,
    /// Values that are in no series, because there are too many different ones.
    pub left_out: u64,
    /// How many values are left out because their version of the form has another unit, by that unit.
    pub other_units: BTreeMap<String, u64>,
}

/// The filter's days, or the last two weeks.
fn days_of(selection: &Selection) -> OpResult<(Date, usize)> {
    let now = selection.reader.admin.now;
    let days_for = |moment: Moment| selection.plants().map(move |plant| moment.day(&plant.time_zone, now));
    let last = days_for(selection.filter.to.unwrap_or(Moment::Today)).max().unwrap_or_default();
    let first = selection.filter.from.and_then(|from| days_for(from).min());
    let first = first.unwrap_or_else(|| last.saturating_sub(jiff::Span::new().days(DEFAULT_DAYS - 1)));
    match (last - first).get_days() + 1 {
        days @ 1..=MOST_DAYS => Ok((first, days as usize)),
        ..=0 => Err(OpError::invalid("The first day is after the last.")),
        _ => Err(OpError::invalid("A chart can cover at most ten years.")),
    }
}

/// `selection` must be of one form. An answer in a repeat can be split only by one in the same repeat or in none.
pub async fn of(
    state: &FieldState,
    selection: &Selection,
    form: &FormColumns,
    column: &Column,
    split: &Split,
) -> OpResult<Chart> {
    let answer = column.path.as_str();
    let (first_day, days) = days_of(selection)?;
    let dates: Vec<Date> = first_day.series(jiff::Span::new().days(1)).take(days + 1).collect();
    let mut span = Span(Span::default().1, Span::default().0);
    let mut plants = HashMap::new();
    for plant in selection.plants() {
        let starts: Vec<_> = dates.iter().map(|day| plant.time_zone.start_of(*day)).collect();
        span = starts.iter().fold(span, |Span(from, to), start| Span(from.min(*start), to.max(*start)));
        plants.insert(plant.id.to_string(), DayStarts(starts.iter().map(|start| start.seconds()).collect()));
    }
    let mut tally = Tally::new(Subject {
        answer,
        unit: column.unit().unwrap_or_default(),
        versions: &form.versions,
        split,
        plants,
        erased_to: selection.erased_to,
        days,
    });
    let paths = [answer, if let Split::Answer(path) = split { path } else { "" }];
    if selection.is_broad() {
        blocks::read(state, selection, &form.key, span, paths, |block| tally.add(block)).await?;
    } else {
        read_matches(state, selection, span, paths, &mut tally).await?;
    }
    Ok(tally.finish(first_day))
}

/// For a filter by what the blocks do not have, such as the operator.
async fn read_matches(
    state: &FieldState,
    selection: &Selection,
    span: Span,
    paths: [&str; 2],
    tally: &mut Tally<'_>,
) -> DbResult<()> {
    let mut selection = selection.clone();
    selection.filter.from = Some(Moment::Time(span.0));
    selection.filter.to = Some(Moment::Time(span.1));
    selection.filter.history = false;
    let selections = [selection];
    let mut after = None;
    loop {
        let read_page = async {
            let page =
                list::read_page(&mut state.db.read(), &selections, after, Order::OldestFirst, 1000).await?;
            let mut packed = Packed::default();
            page.versions.iter().for_each(|version| packed.push(version, |path| paths.contains(&path)));
            tally.add(&packed);
            DbResult::Ok(page.next)
        };
        after = state.read_heavily(read_page).await?;
        if after.is_none() {
            return Ok(());
        }
    }
}

impl Chart {
    pub fn date_at(&self, day: f64) -> Date {
        self.first_day.saturating_add(jiff::Span::new().days(day as i64))
    }

    pub fn points(&self) -> impl Iterator<Item = &Point> {
        self.series.iter().flat_map(|series| &series.runs).flatten()
    }

    /// The record of each single value, by its position.
    pub async fn record_ids(
        &self,
        conn: &mut Conn,
        selection: &Selection,
    ) -> DbResult<HashMap<i64, CaptureId>> {
        let positions: Vec<i64> = self.points().filter_map(|point| point.position).collect();
        let mut ids = HashMap::new();
        for positions in positions.chunks(IDS_AT_ONCE) {
            let query =
                sql!("SELECT position, id FROM records WHERE set_id = $1 AND position", selection.set);
            ids.extend(query.within(positions).all::<(i64, CaptureId)>(conn).await?);
        }
        Ok(ids)
    }
}
