//! Prints results as a Markdown table, as they come.

use std::time::Duration;

pub struct Table {
    pub has_miss: bool,
}

impl Table {
    pub fn start() -> Self {
        println!("| Work | Measured | Beside | Bound |\n|---|---|---|---|");
        Self { has_miss: false }
    }

    pub fn row(&mut self, work: &str, measured: String, beside: &str, bound: &str, holds: bool) {
        self.has_miss |= !holds;
        println!("| {work} | {measured} | {beside} | {bound}{} |", if holds { "" } else { " (MISSED)" });
    }
}

/// The sample below which `share` of them lie, in microseconds.
pub fn quantile(samples: &mut [Duration], share: f64) -> f64 {
    samples.sort();
    samples[((samples.len() - 1) as f64 * share).round() as usize].as_secs_f64() * 1e6
}

pub fn median(samples: &mut [f64]) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}
