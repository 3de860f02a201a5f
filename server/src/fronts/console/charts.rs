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
    /// For someone who cannot see it.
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

/// Each series has a noun, a tone and a number for each day.
pub fn columns(days: &[Timestamp], series: &[(&str, &'static str, &[u64])]) -> Columns {
    let on = |day: usize| {
        series.iter().map(move |(noun, tone, counts)| (*noun, *tone, counts.get(day).copied().unwrap_or(0)))
    };
    let highest = (0..days.len()).map(|day| on(day).map(|part| part.2).sum::<u64>()).max().unwrap_or(0);
    let step = 10_u64.pow(highest.max(1).ilog10());
    let top =
        [2, 4, 6, 8, 10].map(|times| times * step).into_iter().find(|top| *top >= highest).unwrap_or(highest);
    let slot = 100.0 / days.len().max(1) as f64;
    let mut bars = Vec::new();
    for (index, day) in days.iter().enumerate() {
        let mut y = 100.0;
        for (noun, tone, count) in on(index).filter(|part| part.2 > 0) {
            let height = (count as f64 / top as f64 * 100.0).max(1.0);
            y -= height;
            let title = format!("{}: {}", show::formatted(day, "%-d %b"), text::counted(count, noun));
            bars.push(Bar { tone, x: slot * (index as f64 + 0.14), y, width: slot * 0.72, height, title });
        }
    }
    Columns {
        top,
        description: bars.iter().map(|bar| bar.title.as_str()).collect::<Vec<_>>().join("; "),
        first_day: days.first().map(|day| show::formatted(day, "%-d %b")).unwrap_or_default(),
        bars,
    }
}

/// One line of a chart that lies on its side.
pub struct Share {
    pub label: String,
    pub link: String,
    pub tone: &'static str,
    pub count: u64,
    pub width: f64,
}

pub fn shares(lines: impl IntoIterator<Item = (String, String, &'static str, u64)>) -> Vec<Share> {
    let lines: Vec<_> = lines.into_iter().collect();
    let Some(most) = lines.iter().map(|line| line.3).max().filter(|most| *most > 0) else {
        return Vec::new();
    };
    lines
        .into_iter()
        .map(|(label, link, tone, count)| Share {
            label,
            link,
            tone,
            count,
            width: count as f64 / most as f64 * 100.0,
        })
        .collect()
}
