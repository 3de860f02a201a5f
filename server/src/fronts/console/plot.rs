//! Geometry for a chart of values over time. Lengths are percentages, so text keeps its size on any screen.

use std::fmt::Write;

use crate::base::text;
use crate::field::records::chart::{Chart, Point, Series};

/// A limit is drawn unless that would squeeze the values into less than this share of the height.
const LEAST_SHARE: f64 = 0.1;
const MOST_DATE_LABELS: usize = 5;

/// To six significant digits, with thousands separated.
pub fn amount(value: f64) -> String {
    let rounded: f64 = format!("{value:.5e}").parse().unwrap_or(value);
    if rounded != 0.0 && !(1e-6..1e15).contains(&rounded.abs()) {
        return format!("{rounded:e}");
    }
    let digits = if value.abs() >= 1e5 { format!("{:.0}", value.abs()) } else { rounded.abs().to_string() };
    let (whole, fraction) = digits.split_at(digits.find('.').unwrap_or(digits.len()));
    format!("{}{}{fraction}", if rounded < 0.0 { "−" } else { "" }, text::number(whole))
}

pub struct Mark {
    /// From the left or the top.
    pub at: f64,
    pub label: String,
}

/// The vertical scale. It works in halves, so that the widest range does not overflow.
pub struct Scale {
    low: f64,
    high: f64,
    step: f64,
}

impl Scale {
    /// It covers every point, and each limit that is near enough.
    pub fn of(chart: &Chart, limits: &[f64]) -> Self {
        let mut low = chart.points().map(|point| point.min).fold(f64::MAX, f64::min);
        let mut high = chart.points().map(|point| point.max).fold(f64::MIN, f64::max);
        let spread = (high / 2.0 - low / 2.0).max(high.abs() / 20.0);
        for limit in limits {
            if spread >= (high.max(*limit) / 2.0 - low.min(*limit) / 2.0) * LEAST_SHARE {
                (low, high) = (low.min(*limit), high.max(*limit));
            }
        }
        Self::covering(low, high)
    }

    fn covering(low: f64, high: f64) -> Self {
        let quarter = Some(high / 4.0 - low / 4.0).filter(|quarter| quarter.is_normal());
        let quarter = quarter.unwrap_or((high.abs() / 10.0).max(0.5));
        let power = 10_f64.powf(quarter.log10().floor());
        let step = [1.0, 2.0, 5.0, 10.0]
            .into_iter()
            .map(|times| times * power)
            .find(|step| *step >= quarter)
            .unwrap_or(quarter);
        let step = step.min(f64::MAX);
        let (bottom, top) = ((low / step).floor() * step, (high / step).ceil() * step);
        let margin = if top > bottom { 0.0 } else { step };
        Self { low: (bottom - margin).max(f64::MIN), high: (top + margin).min(f64::MAX), step }
    }

    pub fn y(&self, value: f64) -> f64 {
        100.0 * ((self.high / 2.0 - value / 2.0) / (self.high / 2.0 - self.low / 2.0))
    }

    pub fn has(&self, value: f64) -> bool {
        (self.low..=self.high).contains(&value)
    }

    pub fn marks(&self) -> Vec<Mark> {
        let values = (0..8).map(|index| ((self.low / self.step).round() + f64::from(index)) * self.step);
        values
            .map(|value| Mark { at: self.y(value), label: amount(value) })
            .filter(|mark| (-0.1..100.1).contains(&mark.at))
            .collect()
    }
}

pub fn x(chart: &Chart, day: f64) -> f64 {
    (day / chart.days as f64 * 100.0).min(100.0)
}

/// Each is at the start of its day.
pub fn date_marks(chart: &Chart) -> Vec<Mark> {
    if chart.days == 1 {
        return (0..4)
            .map(|quarter| Mark { at: f64::from(quarter) * 25.0, label: format!("{:02}:00", quarter * 6) })
            .collect();
    }
    let form = if chart.days > 200 { "%b %Y" } else { "%-d %b" };
    let days = (0..chart.days).step_by(chart.days.div_ceil(MOST_DATE_LABELS - 1));
    days.map(|day| Mark {
        at: x(chart, day as f64),
        label: chart.date_at(day as f64).strftime(form).to_string(),
    })
    .collect()
}

fn trace<'a>(
    path: &mut String,
    chart: &Chart,
    scale: &Scale,
    points: impl Iterator<Item = (&'a Point, f64)>,
) {
    for (index, (point, value)) in points.enumerate() {
        // Writing to a string cannot fail.
        let _ = write!(
            path,
            "{}{:.2} {:.1}",
            if index == 0 { "M" } else { " " },
            x(chart, point.day),
            scale.y(value)
        );
    }
}

/// An SVG path through the series' means. It is broken at each gap.
pub fn line(chart: &Chart, scale: &Scale, series: &Series) -> String {
    let mut path = String::new();
    for run in &series.runs {
        trace(&mut path, chart, scale, run.iter().map(|point| (point, point.mean)));
    }
    path
}

/// An SVG path around each period's lowest and highest values. Empty for single values.
pub fn band(chart: &Chart, scale: &Scale, series: &Series) -> String {
    let mut path = String::new();
    for run in series.runs.iter().filter(|_| chart.period.is_some()) {
        let (along, back) =
            (run.iter().map(|point| (point, point.max)), run.iter().rev().map(|point| (point, point.min)));
        trace(&mut path, chart, scale, along.chain(back));
        path.push('Z');
    }
    path
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_amount_is_short_and_exact_enough() {
        let shown = [0.1 + 0.2, -1234.5, 12_345_678.9, 0.0, 1e300].map(amount);
        assert_eq!(shown, ["0.3", "−1,234.5", "12,345,679", "0", "1e300"]);
    }

    #[test]
    fn any_values_fit_on_the_scale() {
        for (low, high) in
            [(5.5, 612.0), (7.0, 7.0), (0.0, 0.0), (-0.03, -0.01), (f64::MIN, f64::MAX), (1e-320, 2e-320)]
        {
            let scale = Scale::covering(low, high);
            assert!([low, high].iter().all(|value| (0.0..=100.0).contains(&scale.y(*value))), "{low} {high}");
            assert!(!scale.marks().is_empty(), "{low} {high}");
        }
        let labels: Vec<String> =
            Scale::covering(5.5, 612.0).marks().into_iter().map(|mark| mark.label).collect();
        assert_eq!(labels, ["0", "200", "400", "600", "800"]);
    }
}
