//! Time zones, and the local days that they define.

use std::fmt;
use std::str::FromStr;

use fieldpass_protocol::string_schema;
use fieldpass_protocol::time::Timestamp;
pub use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use crate::base::db::text_column;

/// A zone of the IANA database, such as `Asia/Kuala_Lumpur`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Zone(TimeZone);
text_column!(Zone);
string_schema!({ "examples": ["Asia/Kuala_Lumpur"] }: Zone);

impl Zone {
    /// Every name that has a region, in order, after `UTC`.
    pub fn names() -> Vec<String> {
        let all = jiff::tz::db().available().map(|name| name.to_string());
        let mut names: Vec<String> =
            all.filter(|name| name.contains('/') && !name.starts_with("Etc/")).collect();
        names.sort_unstable();
        names.insert(0, "UTC".into());
        names
    }

    pub fn name(&self) -> &str {
        self.0.iana_name().unwrap_or("UTC")
    }

    /// What a clock on the wall there shows.
    pub fn local(&self, time: Timestamp) -> DateTime {
        self.0.to_datetime(jiff::Timestamp::from_millisecond(time.millis()).unwrap_or(jiff::Timestamp::MAX))
    }

    pub fn day_of(&self, time: Timestamp) -> Date {
        self.local(time).date()
    }

    /// The day's first moment. Where the clocks skip midnight, that is 01:00.
    pub fn start_of(&self, day: Date) -> Timestamp {
        match self.0.to_timestamp(day.into()) {
            Ok(start) => Timestamp::from_millis(start.as_millisecond()),
            Err(_) if day.year() < 1970 => Timestamp::default(),
            Err(_) => Timestamp::MAX,
        }
    }

    /// The first moment after the day.
    pub fn end_of(&self, day: Date) -> Timestamp {
        day.tomorrow().map_or(Timestamp::MAX, |next| self.start_of(next))
    }
}

impl Default for Zone {
    fn default() -> Self {
        Self(TimeZone::UTC)
    }
}

impl PartialEq for Zone {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl FromStr for Zone {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let zone =
            TimeZone::get(&text.trim().replace(' ', "_")).ok().filter(|zone| zone.iana_name().is_some());
        zone.map(Self).ok_or("it must be a time zone such as Asia/Kuala_Lumpur")
    }
}

impl TryFrom<String> for Zone {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Zone> for String {
    fn from(zone: Zone) -> Self {
        zone.name().into()
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_is_as_long_as_the_clocks_there_make_it() {
        for (zone, day, start, end) in [
            ("UTC", "2031-03-30", "2031-03-30T00:00:00Z", "2031-03-31T00:00:00Z"),
            ("asia/kuala lumpur", "2031-03-30", "2031-03-29T16:00:00Z", "2031-03-30T16:00:00Z"),
            ("Europe/London", "2031-03-30", "2031-03-30T00:00:00Z", "2031-03-30T23:00:00Z"),
            ("America/Sao_Paulo", "2018-11-04", "2018-11-04T03:00:00Z", "2018-11-05T02:00:00Z"),
        ] {
            let zone: Zone = zone.parse().unwrap();
            let day: Date = day.parse().unwrap();
            assert_eq!(
                (zone.start_of(day), zone.end_of(day)),
                (start.parse().unwrap(), end.parse().unwrap())
            );
            assert_eq!(zone.day_of(zone.start_of(day)), day);
        }
    }

    #[test]
    fn only_a_zone_of_the_database_is_accepted() {
        for text in ["", "+08:00", "Mars/Olympus", "Etc/Unknown", "../../etc/passwd"] {
            assert!(text.parse::<Zone>().is_err(), "{text}");
        }
        assert!(Zone::names().iter().all(|name| name.parse::<Zone>().is_ok_and(|zone| zone.name() == name)));
    }
}
