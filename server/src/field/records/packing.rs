//! Many records of one form, packed column by column. A chart of a year then reads a few bytes for each.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use super::answers::{Answers, Value};
use super::list::Version;

/// Longer text is a note, which nobody counts.
const CHOICE_BYTES: usize = 100;
const MOST_DECIMALS: u8 = 6;

/// Texts that repeat: each once, and then a code for each use.
#[derive(Default, Serialize, Deserialize)]
pub struct Texts {
    pub dictionary: Vec<String>,
    pub codes: Vec<u32>,
    #[serde(skip)]
    known: HashMap<String, u32>,
}

impl Texts {
    fn push(&mut self, text: &str) {
        let code = self.known.get(text).copied().unwrap_or_else(|| {
            let code = self.dictionary.len() as u32;
            self.dictionary.push(text.into());
            self.known.insert(text.into(), code);
            code
        });
        self.codes.push(code);
    }
}

/// Each number as its difference from the one before, which takes fewer bytes.
#[derive(Default, Serialize, Deserialize)]
pub struct Steps {
    steps: Vec<i64>,
    #[serde(skip)]
    last: i64,
}

impl Steps {
    fn push(&mut self, number: i64) {
        self.steps.push(number - self.last);
        self.last = number;
    }

    pub fn to_vec(&self) -> Vec<i64> {
        let mut number = 0;
        let next = |step: &i64| {
            number += step;
            number
        };
        self.steps.iter().map(next).collect()
    }
}

/// What every record has.
#[derive(Default, Serialize, Deserialize)]
pub struct PackedRecords {
    pub positions: Steps,
    /// In seconds.
    pub times: Steps,
    pub plants: Texts,
    /// Of the form. Empty for a record that names none.
    pub versions: Texts,
}

/// Where a value is: which of the records, and which of that record's rows. Row 0 is the record's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Place {
    pub record: u32,
    pub row: u32,
}

/// Both lists are empty if each record has one value, in its own row.
#[derive(Default, Serialize, Deserialize)]
pub struct Places {
    records: Vec<u32>,
    rows: Vec<u32>,
}

impl Places {
    fn push(&mut self, place: Place) {
        self.records.push(place.record);
        self.rows.push(place.row);
    }

    fn shrink(&mut self) {
        if self.rows.iter().all(|row| *row == 0) {
            self.rows.clear();
        }
        if (0..).zip(&self.records).all(|(index, record)| index == *record) {
            self.records.clear();
        }
    }

    /// Of the value with this index.
    pub fn get(&self, index: usize) -> Place {
        Place {
            record: self.records.get(index).copied().unwrap_or(index as u32),
            row: self.rows.get(index).copied().unwrap_or(0),
        }
    }
}

#[derive(Serialize, Deserialize)]
enum Numbers {
    Exact(Vec<f64>),
    /// Each is a whole number once it is multiplied by ten to the power of `decimals`. Most readings are.
    Scaled {
        decimals: u8,
        values: Vec<i64>,
    },
}

impl Default for Numbers {
    fn default() -> Self {
        Self::Exact(Vec::new())
    }
}

impl Numbers {
    fn shrink(&mut self) {
        let Self::Exact(exact) = self else { return };
        let scaled_by = |decimals: u8| {
            let factor = 10_f64.powi(decimals.into());
            let scale = |number: &f64| {
                Some((number * factor).round() as i64).filter(|whole| *whole as f64 / factor == *number)
            };
            exact.iter().map(scale).collect::<Option<_>>().map(|values| Self::Scaled { decimals, values })
        };
        if let Some(scaled) = (0..=MOST_DECIMALS).find_map(scaled_by) {
            *self = scaled;
        }
    }
}

/// One answer's values.
#[derive(Default, Serialize, Deserialize)]
pub struct PackedColumn {
    numbers: Numbers,
    pub number_places: Places,
    pub texts: Texts,
    pub text_places: Places,
}

impl PackedColumn {
    fn push(&mut self, place: Place, value: &Value<'_>) {
        match (value, value.number(), &mut self.numbers) {
            (_, Some(number), Numbers::Exact(numbers)) => {
                numbers.push(number);
                self.number_places.push(place);
            }
            (Value::Text(_) | Value::Bool(_), ..) if value.text().len() <= CHOICE_BYTES => {
                self.texts.push(value.text());
                self.text_places.push(place);
            }
            _ => {}
        }
    }

    pub fn numbers(&self) -> Vec<f64> {
        match &self.numbers {
            Numbers::Exact(numbers) => numbers.clone(),
            Numbers::Scaled { decimals, values } => {
                let factor = 10_f64.powi((*decimals).into());
                values.iter().map(|whole| *whole as f64 / factor).collect()
            }
        }
    }
}

#[derive(Default)]
pub struct Packed {
    pub records: PackedRecords,
    pub columns: BTreeMap<String, PackedColumn>,
}

impl Packed {
    /// Adds a record, with those of its answers that are wanted.
    pub fn push(&mut self, Version { row, capture }: &Version, is_wanted: impl Fn(&str) -> bool) {
        let answers = Answers::of(capture.payload());
        self.push_answers(
            row.position,
            row.captured_at.seconds(),
            row.plant_id.as_str(),
            &answers,
            is_wanted,
        );
    }

    pub(super) fn push_answers(
        &mut self,
        position: i64,
        seconds: i64,
        plant: &str,
        answers: &Answers<'_>,
        is_wanted: impl Fn(&str) -> bool,
    ) {
        let record = self.records.plants.codes.len() as u32;
        self.records.positions.push(position);
        self.records.times.push(seconds);
        self.records.plants.push(plant);
        self.records.versions.push(
            answers.version.as_ref().filter(|version| version.number().is_some()).map_or("", Value::text),
        );
        for (row, own) in (0..).zip(&answers.rows) {
            for answer in own.answers.iter().filter(|answer| is_wanted(&answer.path)) {
                let column = self.columns.entry(answer.path.clone()).or_default();
                answer.value.each().iter().for_each(|value| column.push(Place { record, row }, value));
            }
        }
    }

    /// Makes it as small as it can be. No record can be added afterwards.
    pub fn shrink(&mut self) {
        for column in self.columns.values_mut() {
            column.numbers.shrink();
            column.number_places.shrink();
            column.text_places.shrink();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stored_and_read(payloads: &[&str]) -> (PackedColumn, usize) {
        let mut packed = Packed::default();
        for (position, payload) in (1..).zip(payloads) {
            packed.push_answers(position, 1_900_000_000 + position, "north", &Answers::of(payload), |_| true);
        }
        packed.shrink();
        let bytes = postcard::to_allocvec(packed.columns.values().next_back().unwrap()).unwrap();
        (postcard::from_bytes(&bytes).unwrap(), bytes.len())
    }

    #[test]
    fn every_number_comes_back_exactly() {
        for numbers in [
            ["55", "5.5", "-0.25"],
            ["0.30000000000000004", "1", "2"],
            ["1e300", "1e-300", "999999999999999"],
        ] {
            let expected: Vec<f64> = numbers.iter().map(|text| text.parse().unwrap()).collect();
            assert_eq!(stored_and_read(&numbers).0.numbers(), expected);
        }
    }

    #[test]
    fn an_ordinary_reading_takes_two_bytes() {
        assert!(stored_and_read(&["551.5"; 1000]).1 < 2020);
    }

    #[test]
    fn a_value_keeps_its_record_and_its_row() {
        let (column, _) = stored_and_read(&["{}", r#"{"r":[{"m":1},{"m":"dry"},{"m":3}]}"#]);
        assert_eq!(column.numbers(), [1.0, 3.0]);
        assert_eq!(
            [0, 1].map(|index| column.number_places.get(index)),
            [1, 3].map(|row| Place { record: 1, row })
        );
        assert_eq!(
            (&column.texts.dictionary[..], column.text_places.get(0).row),
            (&["dry".to_owned()][..], 2)
        );
    }
}
