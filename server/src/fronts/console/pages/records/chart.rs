//! The chart of one answer: its values over time, or how often each choice was given.

use std::collections::HashMap;

use askama::Template;
use fieldpass_protocol::ids::CaptureId;

use super::{Frame, HOME, frame};
use crate::field::forms::Field;
use crate::field::records::chart::{self, Chart, Point, Series, Split};
use crate::field::records::columns::{Column, FormColumns, Types};
use crate::field::records::selection::RecordFilter;
use crate::fronts::console::context::Console;
use crate::fronts::console::plot::{self, Mark, Scale, amount};
use crate::fronts::console::refusal::{ConsoleResult, PageQuery};
use crate::fronts::console::{answers, show};
use crate::fronts::web::html::render;
use crate::platform::error::OpResult;

/// More lines than this cannot be told apart, so further ones get pictures of their own, on the same scale.
const SERIES_IN_A_PANEL: usize = 5;
const MOST_SERIES: usize = 30;
const BY_PLANT: &str = ":plant";
const NOT_SPLIT: &str = ":none";

struct Dot {
    x: f64,
    y: f64,
    title: String,
    link: String,
}

struct DrawnSeries {
    name: String,
    line: String,
    band: String,
    dots: Vec<Dot>,
    count: u64,
    mean: String,
    /// Each value, and a link to where it came from.
    lowest: (String, String),
    highest: (String, String),
}

struct Plot {
    series: Vec<DrawnSeries>,
    values: Vec<Mark>,
    dates: Vec<Mark>,
    limits: Vec<Mark>,
    /// In words, those that are too far from the values to draw.
    far_limits: Vec<String>,
}

struct Bar {
    label: String,
    count: u64,
    width: f64,
}

#[derive(Template)]
#[template(path = "console/records/chart.html")]
struct ChartPage {
    c: Console,
    f: Frame,
    form_key: String,
    /// Each option's value and label.
    answers: Vec<(String, String)>,
    splits: Vec<(String, String)>,
    answer: String,
    split: String,
    title: String,
    caption: String,
    plot: Option<Plot>,
    /// For a choice: each series' name and its bars.
    counts: Vec<(String, Vec<Bar>)>,
    left_out: u64,
    /// The values that are in another unit: how many, that unit, and a link to their own chart.
    other_units: Vec<(u64, String, String)>,
}

/// All that a chart is drawn from.
struct Drawing<'a> {
    c: &'a Console,
    f: &'a Frame,
    form: &'a FormColumns,
    column: &'a Column,
    split: Split,
    chart: Chart,
    ids: HashMap<i64, CaptureId>,
}

impl Drawing<'_> {
    fn name_of(&self, series: &Series) -> String {
        match &self.split {
            Split::None => "All".into(),
            Split::Plant => {
                series.name.parse().map(|plant| self.c.names().plant(&plant).into()).unwrap_or_default()
            }
            Split::Answer(_) if series.name.is_empty() => "No answer".into(),
            Split::Answer(path) => {
                self.form.versions.choice(path, &series.name).unwrap_or(&series.name).into()
            }
        }
    }

    fn with_unit(&self, value: f64) -> String {
        format!("{} {}", amount(value), self.column.unit().unwrap_or_default()).trim_end().into()
    }

    /// To a single value's record, or to the list of a period's.
    fn link(&self, series: &Series, point: &Point) -> String {
        if let Some(id) = point.position.and_then(|position| self.ids.get(&position)) {
            return format!("{HOME}/{id}");
        }
        let reach = self.chart.period.unwrap_or_default() * 0.49;
        let [from, to] =
            [point.day - reach, point.day + reach].map(|day| self.chart.date_at(day).to_string());
        let plant = (self.split == Split::Plant).then_some(("plant", series.name.as_str()));
        self.f.link(
            "",
            &Vec::from_iter(
                [("form", self.form.key.as_str()), ("from", &from), ("to", &to)].into_iter().chain(plant),
            ),
        )
    }

    fn draw(&self, scale: &Scale, series: &Series) -> Option<DrawnSeries> {
        let chart = &self.chart;
        let name = self.name_of(series);
        let points = || series.runs.iter().flatten();
        let count: u64 = points().map(|point| point.count).sum();
        let lowest = points().min_by(|one, other| one.min.total_cmp(&other.min))?;
        let highest = points().max_by(|one, other| one.max.total_cmp(&other.max))?;
        // Among many periods, only one that stands alone needs a dot to be seen.
        let are_few = chart.period.is_none() || points().count() <= 62;
        let dot = |point: &Point| {
            let minutes = (point.day.fract() * 24.0 * 60.0) as u32;
            let time = if chart.period.is_some_and(|days| days >= 1.0) {
                String::new()
            } else {
                format!(" {:02}:{:02}", minutes / 60, minutes % 60)
            };
            Dot {
                x: plot::x(chart, point.day),
                y: scale.y(point.mean),
                title: format!(
                    "{name}, {}{time}: {}",
                    chart.date_at(point.day).strftime("%-d %b"),
                    self.with_unit(point.mean)
                ),
                link: self.link(series, point),
            }
        };
        Some(DrawnSeries {
            line: plot::line(chart, scale, series),
            band: plot::band(chart, scale, series),
            dots: series.runs.iter().filter(|run| are_few || run.len() == 1).flatten().map(dot).collect(),
            count,
            mean: self.with_unit(rounded(
                points().map(|point| point.mean * (point.count as f64 / count as f64)).sum(),
            )),
            lowest: (self.with_unit(lowest.min), self.link(series, lowest)),
            highest: (self.with_unit(highest.max), self.link(series, highest)),
            name,
        })
    }

    fn plot(&self) -> Option<Plot> {
        self.chart.points().next()?;
        let field = self.column.field.as_ref();
        let limits = [
            ("Lowest allowed", field.and_then(|field| field.min)),
            ("Highest allowed", field.and_then(|field| field.max)),
        ];
        let limits: Vec<(&str, f64)> =
            limits.into_iter().filter_map(|(label, limit)| Some((label, limit?))).collect();
        let scale = Scale::of(&self.chart, &Vec::from_iter(limits.iter().map(|(_, limit)| *limit)));
        let mark = |(label, limit): &(&str, f64)| Mark {
            at: scale.y(*limit),
            label: format!("{label}: {}", self.with_unit(*limit)),
        };
        let mut series: Vec<DrawnSeries> =
            self.chart.series.iter().filter_map(|series| self.draw(&scale, series)).collect();
        series.sort_by(|one, other| one.name.cmp(&other.name));
        Some(Plot {
            series,
            values: scale.marks(),
            dates: plot::date_marks(&self.chart),
            limits: limits.iter().filter(|(_, limit)| scale.has(*limit)).map(mark).collect(),
            far_limits: limits
                .iter()
                .filter(|(_, limit)| !scale.has(*limit))
                .map(|limit| mark(limit).label)
                .collect(),
        })
    }

    /// In the form's order, with the choices that nobody gave too.
    fn counts(&self) -> Vec<(String, Vec<Bar>)> {
        let chart = &self.chart;
        let options = self.column.field.iter().flat_map(|field| &field.options).map(|option| &option.value);
        let mut choices: Vec<&String> = options.take(200).collect();
        let unlisted: Vec<&String> =
            chart.choices.iter().filter(|choice| !choices.contains(choice)).collect();
        choices.extend(unlisted);
        let most =
            chart.series.iter().flat_map(|series| &series.choice_counts).copied().max().unwrap_or(0).max(1);
        let bars = |series: &Series| {
            let bar = |choice: &&String| {
                let index = chart.choices.iter().position(|known| known == *choice);
                let count = index.and_then(|index| series.choice_counts.get(index)).copied().unwrap_or(0);
                let label = self.form.versions.choice(&self.column.path, choice).unwrap_or(choice);
                Bar { label: show::shortened(label), count, width: count as f64 / most as f64 * 100.0 }
            };
            (self.name_of(series), choices.iter().map(bar).collect())
        };
        chart.series.iter().filter(|series| !series.choice_counts.is_empty()).map(bars).collect()
    }

    fn caption(&self) -> String {
        let chart = &self.chart;
        let [first, last] =
            [0.0, chart.days as f64 - 1.0].map(|day| chart.date_at(day).strftime("%-d %b %Y").to_string());
        let days = if chart.days == 1 { first } else { format!("{first} to {last}") };
        let how = match chart.period {
            _ if !self.column.is_numeric() => "How often each choice was given.",
            None => "Each dot opens its record. A break in a line is a gap in the readings.",
            Some(days) if days < 1.0 => "Each hour's mean, inside its lowest and highest value.",
            Some(days) if days > 1.0 => "Each week's mean, inside its lowest and highest value.",
            Some(_) => "Each day's mean, inside its lowest and highest value.",
        };
        let joins_plants = matches!(self.split, Split::Answer(_)) && self.f.selection.plants().count() > 1;
        let plants =
            if joins_plants { " All plants are together: choose one to see its own gaps." } else { "" };
        format!("{days}, in each plant's own time. {how}{plants}")
    }
}

/// To four significant digits, which is as much as a mean says.
fn rounded(mean: f64) -> f64 {
    if mean.abs() >= 1000.0 { mean.round() } else { format!("{mean:.3e}").parse().unwrap_or(mean) }
}

/// Keeps the series with the most values. Returns how many values the others had.
fn keep_largest(chart: &mut Chart) -> u64 {
    chart.series.sort_by_key(|series| std::cmp::Reverse(series.count));
    let dropped = chart.series.split_off(chart.series.len().min(MOST_SERIES));
    chart.series.sort_by(|one, other| one.name.cmp(&other.name));
    dropped.iter().map(|series| series.count).sum()
}

/// The column as an earlier version of the form had it, if one had it in this unit.
fn in_unit(form: &FormColumns, column: &Column, unit: &str) -> Column {
    let is_wanted = |field: &&Field| field.name == column.path && field.unit.as_deref() == Some(unit);
    Column {
        field: form.versions.fields().find(is_wanted).or(column.field.as_ref()).cloned(),
        ..column.clone()
    }
}

/// The filter's form, or else the first that has a number to plot.
async fn form_to_chart(c: &Console, f: &Frame) -> OpResult<FormColumns> {
    let conn = &mut c.hub.db.read();
    for (key, _) in f.forms.iter().filter(|_| f.selection.form.is_none()).take(10) {
        let form = FormColumns::of(conn, &f.selection, key).await?;
        if form.columns.iter().any(|column| column.is_numeric() && column.field.is_some()) {
            return Ok(form);
        }
    }
    Ok(FormColumns::of(conn, &f.selection, &f.form_key().unwrap_or_default()).await?)
}

pub async fn show(c: Console, PageQuery(filter): PageQuery<RecordFilter>) -> ConsoleResult {
    let f = frame!(&c, filter);
    let form = form_to_chart(&c, &f).await?;
    let option = |column: &Column| (column.path.clone(), answers::label(&form.versions, &column.path));
    let mut chartable: Vec<&Column> =
        form.columns.iter().filter(|column| column.is_numeric() || column.is_choice()).collect();
    chartable.sort_by_key(|column| (column.field.is_none(), !column.is_numeric()));
    let column =
        chartable.iter().find(|column| c.query.has("answer", &column.path)).or(chartable.first()).copied();
    let mut page = ChartPage {
        form_key: form.key.clone(),
        answers: chartable.iter().map(|column| option(column)).collect(),
        splits: vec![(NOT_SPLIT.into(), "Nothing".into()), (BY_PLANT.into(), "Plant".into())],
        answer: column.map(|column| column.path.clone()).unwrap_or_default(),
        split: String::new(),
        title: String::new(),
        caption: String::new(),
        plot: None,
        counts: Vec::new(),
        left_out: 0,
        other_units: Vec::new(),
        c,
        f,
    };
    let Some(column) = column else { return Ok(render(&page)) };
    let column = &in_unit(&form, column, page.c.query.text("unit"));

    let can_split = |by: &&Column| {
        by.is_choice()
            && !by.types.has(Types::LIST)
            && by.path != column.path
            && ["", column.repeat()].contains(&by.repeat())
    };
    let splitters: Vec<&Column> = form.columns.iter().filter(can_split).collect();
    page.splits.extend(splitters.iter().map(|by| option(by)));
    let usual = match splitters.iter().find(|by| by.field.is_some() && column.is_numeric()) {
        Some(by) => by.path.as_str(),
        None if page.f.selection.plants().count() > 1 && column.is_numeric() => BY_PLANT,
        None => NOT_SPLIT,
    };
    page.split = page
        .splits
        .iter()
        .map(|(value, _)| value.as_str())
        .find(|value| page.c.query.has("split", value))
        .unwrap_or(usual)
        .into();
    let split = match page.split.as_str() {
        NOT_SPLIT => Split::None,
        BY_PLANT => Split::Plant,
        path => Split::Answer(path.into()),
    };

    let (c, f) = (&page.c, &page.f);
    let selection = f.selection.of_form(&form.key);
    let mut chart = chart::of(&c.hub.field, &selection, &form, column, &split).await?;
    let left_out = chart.left_out + keep_largest(&mut chart);
    let ids = chart.record_ids(&mut c.hub.db.read(), &selection).await?;
    let own_chart = |(unit, count): (&String, &u64)| {
        let changes =
            [("form", form.key.as_str()), ("answer", &column.path), ("split", &page.split), ("unit", unit)];
        (*count, unit.clone(), f.link("/chart", &changes))
    };
    let other_units = chart.other_units.iter().map(own_chart).collect();
    let drawing = Drawing { c, f, form: &form, column, split, chart, ids };
    let counts = if column.is_numeric() { Vec::new() } else { drawing.counts() };
    let (plot, caption) = (drawing.plot(), drawing.caption());
    let unit = column.unit().map(|unit| format!(" ({unit})")).unwrap_or_default();
    let title = format!("{}{unit}", answers::label(&form.versions, &column.path));
    Ok(render(&ChartPage { title, caption, plot, counts, left_out, other_units, ..page }))
}
