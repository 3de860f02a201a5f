//! Adds up packed records into a chart, a block at a time.

use std::collections::{BTreeMap, HashMap};

use super::{Chart, Point, Series, Split};
use crate::base::time_zones::Date;
use crate::field::forms::FormVersions;
use crate::field::records::answers::repeat_of;
use crate::field::records::packing::{Packed, PackedColumn, Place};

/// With more values than this, a chart shows each period's mean and range.
const MOST_SINGLE_VALUES: usize = 1500;
/// Further different values of a split, or further choices, are only counted.
const MOST_GROUPS: usize = 200;

/// Gives each different text an index, up to a limit.
#[derive(Default)]
struct Groups {
    names: Vec<String>,
    indexes: HashMap<String, usize>,
}

impl Groups {
    fn index_of(&mut self, name: &str) -> Option<usize> {
        if !self.indexes.contains_key(name) && self.names.len() < MOST_GROUPS {
            self.indexes.insert(name.into(), self.names.len());
            self.names.push(name.into());
        }
        self.indexes.get(name).copied()
    }
}

/// The indexes of one block's dictionary, each looked up when it is first needed.
struct BlockGroups<'a> {
    dictionary: &'a [String],
    found: Vec<Option<Option<usize>>>,
}

impl<'a> BlockGroups<'a> {
    fn new(dictionary: &'a [String]) -> Self {
        Self { dictionary, found: vec![None; dictionary.len() + 1] }
    }

    /// A code past the dictionary stands for no text.
    fn index_of(&mut self, code: u32, groups: &mut Groups) -> Option<usize> {
        let code = (code as usize).min(self.dictionary.len());
        let name = self.dictionary.get(code).map_or("", String::as_str);
        *self.found.get_mut(code)?.get_or_insert_with(|| groups.index_of(name))
    }
}

/// The code of the text that each of a block's values is split by.
enum SplitCodes {
    ByRecord(Vec<u32>),
    ByRow(HashMap<Place, u32>),
}

impl SplitCodes {
    fn of(column: &PackedColumn, path: &str, records: usize) -> Self {
        let codes =
            column.texts.codes.iter().enumerate().map(|(index, code)| (column.text_places.get(index), *code));
        if !repeat_of(path).is_empty() {
            return Self::ByRow(codes.collect());
        }
        let mut by_record = vec![u32::MAX; records];
        for (place, code) in codes {
            by_record.get_mut(place.record as usize).into_iter().for_each(|own| *own = code);
        }
        Self::ByRecord(by_record)
    }

    fn at(&self, place: Place) -> u32 {
        let code = match self {
            Self::ByRecord(codes) => codes.get(place.record as usize),
            Self::ByRow(codes) => codes.get(&place),
        };
        code.copied().unwrap_or(u32::MAX)
    }
}

/// A plant's days, as the second at which each starts. The last is the end of the chart.
pub struct DayStarts(pub Vec<i64>);

impl DayStarts {
    fn day_at(&self, second: i64) -> Option<f64> {
        let first = *self.0.first()?;
        // Nearly every day has 86,400 seconds, so this is at most one out.
        let guess = usize::try_from((second - first).div_euclid(86_400)).ok()?;
        [guess, guess + 1, guess.saturating_sub(1)].into_iter().find_map(|day| {
            let (start, end) = (*self.0.get(day)?, *self.0.get(day + 1)?);
            (start..end)
                .contains(&second)
                .then(|| day as f64 + (second - start) as f64 / (end - start) as f64)
        })
    }
}

#[derive(Default)]
struct Totals {
    periods: Vec<Point>,
    singles: Vec<Point>,
    choice_counts: Vec<u64>,
}

/// Which values to add up.
pub struct Subject<'a> {
    pub answer: &'a str,
    pub unit: &'a str,
    pub versions: &'a FormVersions,
    pub split: &'a Split,
    pub plants: HashMap<String, DayStarts>,
    /// Positions up to this one have been erased.
    pub erased_to: i64,
    pub days: usize,
}

pub struct Tally<'a> {
    subject: Subject<'a>,
    other_units: BTreeMap<String, u64>,
    groups: Groups,
    choices: Groups,
    totals: Vec<Totals>,
    numbers: usize,
    left_out: u64,
}

impl<'a> Tally<'a> {
    pub fn new(subject: Subject<'a>) -> Self {
        Self {
            subject,
            other_units: BTreeMap::new(),
            groups: Groups::default(),
            choices: Groups::default(),
            totals: Vec::new(),
            numbers: 0,
            left_out: 0,
        }
    }

    fn period(&self) -> f64 {
        match self.subject.days {
            ..=7 => 1.0 / 24.0,
            8..=400 => 1.0,
            _ => 7.0,
        }
    }

    pub fn add(&mut self, block: &Packed) {
        let Some(column) = block.columns.get(self.subject.answer) else { return };
        let plants = &block.records.plants;
        let calendars: Vec<Option<&DayStarts>> =
            plants.dictionary.iter().map(|plant| self.subject.plants.get(plant)).collect();
        let positions = block.records.positions.to_vec();
        let day_of = |((second, plant), position): ((i64, &u32), &i64)| {
            calendars
                .get(*plant as usize)
                .copied()
                .flatten()
                .filter(|_| *position > self.subject.erased_to)?
                .day_at(second)
        };
        let times = block.records.times.to_vec().into_iter();
        let days: Vec<Option<f64>> = times.zip(&plants.codes).zip(&positions).map(day_of).collect();
        let (codes, dictionary) = match self.subject.split {
            Split::Plant => (SplitCodes::ByRecord(plants.codes.clone()), &plants.dictionary[..]),
            Split::Answer(path) => match block.columns.get(path) {
                Some(column) => (SplitCodes::of(column, path, days.len()), &column.texts.dictionary[..]),
                None => (SplitCodes::ByRecord(Vec::new()), &[][..]),
            },
            Split::None => (SplitCodes::ByRecord(Vec::new()), &[][..]),
        };
        let mut groups = BlockGroups::new(dictionary);
        let day_at = |place: Place| days.get(place.record as usize).copied().flatten();
        let (form, versions) = (self.subject.versions, &block.records.versions);
        let units =
            versions.dictionary.iter().map(|version| form.unit(self.subject.answer, version.parse().ok()));
        let other_units: Vec<Option<&str>> =
            units.map(|unit| (unit != self.subject.unit).then_some(unit)).collect();
        let other_unit_at =
            |place: Place| *other_units.get(*versions.codes.get(place.record as usize)? as usize)?;

        for (index, number) in column.numbers().into_iter().enumerate() {
            let place = column.number_places.get(index);
            let Some(day) = day_at(place) else { continue };
            if let Some(unit) = other_unit_at(place) {
                *self.other_units.entry(unit.into()).or_default() += 1;
                continue;
            }
            let position = positions.get(place.record as usize).copied();
            let group = groups.index_of(codes.at(place), &mut self.groups);
            self.add_number(group, Point { day, count: 1, mean: number, min: number, max: number, position });
        }
        let mut choices = BlockGroups::new(&column.texts.dictionary);
        for (index, code) in column.texts.codes.iter().enumerate() {
            let place = column.text_places.get(index);
            if day_at(place).is_some() {
                let group = groups.index_of(codes.at(place), &mut self.groups);
                let choice = choices.index_of(*code, &mut self.choices);
                self.add_choice(group.zip(choice));
            }
        }
    }

    fn add_number(&mut self, group: Option<usize>, point: Point) {
        let period = (point.day / self.period()) as usize;
        let Some(totals) = group.and_then(|group| grown(&mut self.totals, group)) else {
            self.left_out += 1;
            return;
        };
        self.numbers += 1;
        if self.numbers <= MOST_SINGLE_VALUES {
            totals.singles.push(point);
        }
        let Some(sum) = grown(&mut totals.periods, period) else { return };
        if sum.count == 0 {
            *sum = Point { position: None, ..point };
        } else {
            sum.count += 1;
            // A running mean, since a sum of large values could overflow.
            let weight = 1.0 / sum.count as f64;
            sum.mean = sum.mean * (1.0 - weight) + point.mean * weight;
            sum.min = sum.min.min(point.min);
            sum.max = sum.max.max(point.max);
        }
    }

    fn add_choice(&mut self, group_and_choice: Option<(usize, usize)>) {
        let count = group_and_choice
            .and_then(|(group, choice)| grown(&mut grown(&mut self.totals, group)?.choice_counts, choice));
        *count.unwrap_or(&mut self.left_out) += 1;
    }

    pub fn finish(self, first_day: Date) -> Chart {
        let period = Some(self.period()).filter(|_| self.numbers > MOST_SINGLE_VALUES);
        let series = self.groups.names.into_iter().zip(self.totals).map(|(name, totals)| {
            let mut points = match period {
                Some(period) => (0..)
                    .zip(totals.periods)
                    .filter(|(_, point)| point.count > 0)
                    .map(|(index, point)| Point { day: (f64::from(index) + 0.5) * period, ..point })
                    .collect(),
                None => totals.singles,
            };
            points.sort_by(|one, other| one.day.total_cmp(&other.day));
            let count =
                points.iter().map(|point| point.count).chain(totals.choice_counts.iter().copied()).sum();
            Series { name, count, runs: split_at_gaps(&points, period), choice_counts: totals.choice_counts }
        });
        let mut series: Vec<Series> = series.collect();
        series.sort_by(|one, other| one.name.cmp(&other.name));
        Chart {
            first_day,
            days: self.subject.days,
            period,
            series,
            choices: self.choices.names,
            left_out: self.left_out,
            other_units: self.other_units,
        }
    }
}

/// The item at `index`, after making the list long enough to have one.
fn grown<T: Default>(list: &mut Vec<T>, index: usize) -> Option<&mut T> {
    if list.len() <= index {
        list.resize_with(index + 1, T::default);
    }
    list.get_mut(index)
}

/// A gap is an empty day or week. Among single values or hours, it is a wait that is well over the usual one.
fn split_at_gaps(points: &[Point], period: Option<f64>) -> Vec<Vec<Point>> {
    let mut waits: Vec<f64> =
        points.iter().zip(points.iter().skip(1)).map(|(one, next)| next.day - one.day).collect();
    waits.sort_by(f64::total_cmp);
    // Not the median: readings often come in clusters, such as two plants' at each shift.
    let usual = waits.get(waits.len().saturating_sub(1) * 3 / 4).copied().unwrap_or_default();
    let longest = match period {
        Some(days) if days >= 1.0 => days * 1.5,
        _ => usual * 1.75,
    };
    points.chunk_by(|one, next| next.day - one.day <= longest).map(<[Point]>::to_vec).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::field::records::answers::Answers;

    const DAY: i64 = 86_400;

    /// North's days start at 0, and South's eight hours earlier.
    fn chart(answer: &str, split: Split, days: usize, records: &[(i64, &str, String)]) -> Chart {
        let starts = |offset: i64| DayStarts((0..=days as i64).map(|day| DAY + day * DAY - offset).collect());
        let versions = FormVersions::default();
        let mut tally = Tally::new(Subject {
            answer,
            unit: "",
            versions: &versions,
            split: &split,
            plants: [("north".into(), starts(0)), ("south".into(), starts(DAY / 3))].into(),
            erased_to: 0,
            days,
        });
        for block in records.chunks(700) {
            let mut packed = Packed::default();
            for (position, (second, plant, payload)) in (1..).zip(block) {
                packed.push_answers(position, DAY + second, plant, &Answers::of(payload), |_| true);
            }
            packed.shrink();
            tally.add(&packed);
        }
        tally.finish(Date::ZERO)
    }

    fn means(series: &Series) -> Vec<Vec<f64>> {
        series.runs.iter().map(|run| run.iter().map(|point| point.mean).collect()).collect()
    }

    #[test]
    fn a_missed_round_is_a_gap_and_an_unreadable_plant_is_left_out() {
        let mut records: Vec<_> = [0, 1, 2, 4, 5, 6].map(|day| (day * DAY, "north", format!("{day}"))).into();
        records.push((0, "elsewhere", "99".into()));
        let chart = chart("value", Split::None, 7, &records);
        assert_eq!((chart.period, chart.series.len()), (None, 1));
        assert_eq!(means(&chart.series[0]), [[0.0, 1.0, 2.0], [4.0, 5.0, 6.0]]);
    }

    #[test]
    fn each_plant_has_its_own_days() {
        let records = [(-1, "north", "1".into()), (-1, "south", "2".into()), (DAY - 1, "south", "3".into())];
        let chart = chart("value", Split::Plant, 1, &records);
        assert_eq!((chart.series[0].name.as_str(), means(&chart.series[0])), ("south", vec![vec![2.0]]));
        assert_eq!(chart.series.len(), 1);
    }

    #[test]
    fn many_values_become_each_days_mean_and_range_with_empty_days_left_empty() {
        let records: Vec<_> =
            (0..3000).map(|n| ([0, 1, 9][n % 3] * DAY, "north", format!("{}", n % 2 * 10))).collect();
        let chart = chart("value", Split::None, 10, &records);
        let runs = &chart.series[0].runs;
        assert_eq!((chart.period, runs.iter().map(Vec::len).collect::<Vec<_>>()), (Some(1.0), vec![2, 1]));
        let Point { day, count, mean, min, max, .. } = runs[1][0];
        assert_eq!((day, count, mean.round(), min, max), (9.5, 1000, 5.0, 0.0, 10.0));
    }

    #[test]
    fn an_answer_in_a_repeat_is_split_by_its_own_item() {
        let payload = r#"{"r":[{"tank":"a","m":1},{"tank":"b","m":2},{"m":3}]}"#;
        let chart = chart("r[].m", Split::Answer("r[].tank".into()), 1, &[(0, "north", payload.into())]);
        let found: Vec<_> =
            chart.series.iter().map(|series| (series.name.as_str(), means(series)[0][0])).collect();
        assert_eq!(found, [("", 3.0), ("a", 1.0), ("b", 2.0)]);
    }

    #[test]
    fn choices_are_counted_and_endless_different_ones_are_not_kept() {
        let mut records = vec![(0, "north", r#"["x","y"]"#.to_owned()), (0, "north", r#""y""#.to_owned())];
        records.extend((0..1000).map(|n| (0, "north", format!("\"{n}\""))));
        let chart = chart("value", Split::None, 1, &records);
        assert_eq!((&chart.choices[1][..], &chart.series[0].choice_counts[..2]), ("y", &[1, 2][..]));
        assert_eq!((chart.choices.len(), chart.left_out), (MOST_GROUPS, 1002 - MOST_GROUPS as u64));
    }
}
