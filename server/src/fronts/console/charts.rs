//! Geometry for the pictures that the pages draw as SVG. Lengths are percentages, so text keeps its size.

use fieldpass_protocol::time::Timestamp;

use super::show;
use crate::base::text;

/// Bars for each day, stacked.
pub struct Columns {
    /// The value at the top of the scale.
    pub top: u64,
    pub bars: Vec<Bar>,
    pub first_day: String,
    /// The text alternative, for screen readers.
    pub description: String,
}

pub struct Bar {
    pub tone: &'static str,
    pub x: f64,
    pub y: f64,
    pub width: f64,
    pub height: f64,
    pub title: String,
}

/// One layer of the stacked bars.
pub struct Series<'a> {
    /// What is counted.
    pub noun: &'static str,
    pub tone: &'static str,
    /// One for each day.
    pub counts: &'a [u64],
}

impl Series<'_> {
    fn on(&self, day: usize) -> u64 {
        self.counts.get(day).copied().unwrap_or(0)
    }
}

pub fn columns(days: &[Timestamp], series: &[Series<'_>]) -> Columns {
    let total_on = |day| series.iter().map(|layer| layer.on(day)).sum::<u64>();
    let highest = (0..days.len()).map(total_on).max().unwrap_or(0);
    let step = 10_u64.pow(highest.max(1).ilog10());
    let top =
        [2, 4, 6, 8, 10].map(|times| times * step).into_iter().find(|top| *top >= highest).unwrap_or(highest);
    let slot = 100.0 / days.len().max(1) as f64;
    let mut bars = Vec::new();
    for (index, day) in days.iter().enumerate() {
        let mut y = 100.0;
        for layer in series.iter().filter(|layer| layer.on(index) > 0) {
            let count = layer.on(index);
            let height = (count as f64 / top as f64 * 100.0).max(1.0);
            y -= height;
            let title = format!("{}: {}", show::formatted(day, "%-d %b"), text::counted(count, layer.noun));
            bars.push(Bar {
                tone: layer.tone,
                x: slot * (index as f64 + 0.14),
                y,
                width: slot * 0.72,
                height,
                title,
            });
        }
    }
    Columns {
        top,
        description: bars.iter().map(|bar| bar.title.as_str()).collect::<Vec<_>>().join("; "),
        first_day: days.first().map(|day| show::formatted(day, "%-d %b")).unwrap_or_default(),
        bars,
    }
}

/// One bar of a horizontal bar chart.
pub struct Share {
    pub label: String,
    pub link: String,
    pub tone: &'static str,
    pub count: u64,
    pub width: f64,
}

impl Share {
    /// Its width is set by [`shares`].
    pub fn new(label: String, link: String, tone: &'static str, count: u64) -> Self {
        Self { label, link, tone, count, width: 0.0 }
    }
}

/// Scales the bars to the longest. Returns none if every count is zero.
pub fn shares(bars: impl IntoIterator<Item = Share>) -> Vec<Share> {
    let bars: Vec<Share> = bars.into_iter().collect();
    let Some(most) = bars.iter().map(|bar| bar.count).max().filter(|most| *most > 0) else {
        return Vec::new();
    };
    bars.into_iter().map(|bar| Share { width: bar.count as f64 / most as f64 * 100.0, ..bar }).collect()
}
