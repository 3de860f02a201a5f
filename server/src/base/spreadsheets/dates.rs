//! Dates as people and spreadsheets write them. With no time it is midnight, and with no zone, UTC.

use chrono::{DateTime, NaiveDate, NaiveTime};
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::words;
use schemars::JsonSchema;

use super::quoted;

words! {
    #[derive(JsonSchema)]
    pub enum DateOrder {
        DayFirst = "dmy",
        MonthFirst = "mdy",
    }
}

const ORDERS: [DateOrder; 2] = [DateOrder::DayFirst, DateOrder::MonthFirst];

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
/// The days from a spreadsheet's day 0 to 1970.
const SERIAL_OF_EPOCH: f64 = 25_569.0;

/// The order that a column's own dates prove, such as 31/01/2031, unless others contradict it.
pub fn proven_order<'a>(cells: impl Iterator<Item = &'a str>) -> Option<DateOrder> {
    let mut proofs = cells.filter_map(|cell| match ORDERS.map(|order| parse_in_order(cell, order)) {
        [Some(_), None] => Some(DateOrder::DayFirst),
        [None, Some(_)] => Some(DateOrder::MonthFirst),
        _ => None,
    });
    let first = proofs.next()?;
    proofs.all(|proof| proof == first).then_some(first)
}

pub fn read(text: &str, order: Option<DateOrder>) -> Result<Timestamp, String> {
    match ORDERS.map(|each| parse_in_order(text, order.unwrap_or(each))) {
        [Some(one), Some(other)] if one != other => Err(format!(
            "{} is ambiguous: it could be {:.10} or {:.10}. Write it in that form, or choose a date order (date_order).",
            quoted(text),
            one.to_string(),
            other.to_string()
        )),
        [Some(time), _] | [_, Some(time)] => Ok(time),
        [None, None] => Err(format!("{} is not a date. Write it as 2031-01-31.", quoted(text))),
    }
}

fn parse_in_order(text: &str, order: DateOrder) -> Option<Timestamp> {
    if text.len() > 64 {
        return None;
    }
    let exact = text.parse().ok().or_else(|| Timestamp::from_http_date(text)).or_else(|| from_number(text));
    exact.or_else(|| {
        let text = text.to_ascii_lowercase();
        let (date, time) = split_off_time(&text);
        let (time, offset) = time.map_or(Some((NaiveTime::MIN, 0)), time_of_day)?;
        Some(Timestamp::from_millis(
            day(date, order)?.and_time(time).and_utc().timestamp_millis() - offset * 1000,
        ))
    })
}

/// 20310131, a spreadsheet's serial, or seconds or milliseconds since 1970. Their ranges do not meet.
fn from_number(text: &str) -> Option<Timestamp> {
    let number: f64 = text
        .replace(',', ".")
        .parse()
        .ok()
        .filter(|_| text.bytes().all(|b| b.is_ascii_digit() || b".,".contains(&b)))?;
    let seconds = match number {
        36_526.0..110_000.0 => ((number - SERIAL_OF_EPOCH) * 86_400.0).round(),
        2e7..3e7 => {
            NaiveDate::parse_from_str(text, "%Y%m%d").ok()?.and_time(NaiveTime::MIN).and_utc().timestamp()
                as f64
        }
        1e9..1e10 => number,
        1e12..1e13 => number / 1000.0,
        _ => return None,
    };
    Some(Timestamp::from_millis((seconds * 1000.0).round() as i64))
}

fn split_off_time(text: &str) -> (&str, Option<&str>) {
    let hour =
        text.split_once(':').map(|(before, _)| before.trim_end_matches(|c: char| c.is_ascii_digit()).len());
    match hour.and_then(|hour| text.split_at_checked(hour)) {
        Some((date, time)) => (date.strip_suffix('t').unwrap_or(date), Some(time)),
        None => (text, None),
    }
}

/// Returns the time and its offset from UTC in seconds. It accepts no zone name but UTC's, since the others are
/// ambiguous.
fn time_of_day(text: &str) -> Option<(NaiveTime, i64)> {
    let text = text.replace([' ', '(', ')'], "").replace("utc", "").replace("gmt", "");
    let text = text.strip_suffix('z').unwrap_or(&text);
    let (time, offset) = text.split_at_checked(text.find(['+', '-']).unwrap_or(text.len()))?;
    let offset = match offset {
        "" => 0,
        _ => DateTime::parse_from_str(&format!("2000-01-01 00:00 {offset}"), "%F %R %#z")
            .ok()?
            .offset()
            .local_minus_utc(),
    };
    let time = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%p", "%I:%M%p"]
        .iter()
        .find_map(|form| NaiveTime::parse_from_str(time, form).ok())?;
    Some((time, offset.into()))
}

fn day(text: &str, order: DateOrder) -> Option<NaiveDate> {
    let index_among =
        |names: &[&str], word: &str| names.iter().position(|name| word.len() >= 3 && name.starts_with(word));
    let words = text
        .split(|c: char| !c.is_ascii_alphanumeric())
        .filter(|word| !["", "of", "at"].contains(word) && index_among(&WEEKDAYS, word).is_none());
    let mut month = None;
    let mut numbers = Vec::new();
    for word in words {
        match index_among(&MONTHS, word) {
            Some(index) if month.is_none() => month = Some(index as u32 + 1),
            _ => {
                let digits =
                    ["st", "nd", "rd", "th"].iter().find_map(|end| word.strip_suffix(end)).unwrap_or(word);
                numbers.push((digits.parse::<u32>().ok()?, digits.len()));
            }
        }
    }
    let (year, month, day) = match (month, numbers.as_slice()) {
        (Some(month), [year @ (_, 4), (day, 1..=2)] | [(day, 1..=2), year]) => (*year, month, *day),
        (None, [year @ (_, 4), (month, _), (day, _)]) => (*year, *month, *day),
        // Nobody who writes the month first writes dots.
        (None, [(day, _), (month, _), year]) if order == DateOrder::DayFirst || text.contains('.') => {
            (*year, *month, *day)
        }
        (None, [(month, _), (day, _), year]) => (*year, *month, *day),
        _ => return None,
    };
    match year {
        (year, 4) => NaiveDate::from_ymd_opt(year as i32, month, day),
        (year, 2) => NaiveDate::from_ymd_opt(2000 + year as i32, month, day),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_is_read_as_people_and_spreadsheets_write_it() {
        let expected: Timestamp = "2031-01-31T00:00:00Z".parse().unwrap();
        for text in [
            "2031-01-31",
            "31/01/2031",
            "1/31/31",
            "31.1.2031",
            "Friday, 31st of January 2031",
            "Jan 31, 2031",
            "20310131",
            "47879",
            "2031-01-31 08:00 +08:00",
        ] {
            assert_eq!(read(text, None), Ok(expected), "{text}");
        }
    }

    #[test]
    fn an_ambiguous_date_needs_an_order() {
        assert!(read("01/02/2031", None).unwrap_err().contains("ambiguous"));
        assert_eq!(read("01/02/2031", Some(DateOrder::DayFirst)), read("2031-02-01", None));
        assert_eq!(read("01/02/2031", Some(DateOrder::MonthFirst)), read("2031-01-02", None));
    }

    #[test]
    fn a_column_proves_its_order_unless_its_dates_disagree() {
        let cases = [
            (["01/02/2031", "31/01/2031"], Some(DateOrder::DayFirst)),
            (["01/02/2031", "01/31/2031"], Some(DateOrder::MonthFirst)),
            (["01/02/2031", "2031-01-31"], None),
            (["31/01/2031", "01/31/2031"], None),
        ];
        for (cells, order) in cases {
            assert_eq!(proven_order(cells.into_iter()), order, "{cells:?}");
        }
    }
}
