//! Formats values for people to read.

use std::time::Duration;

use chrono::DateTime;
use fieldpass_protocol::review::ReviewState;
use fieldpass_protocol::sync::DeviceStanding;
use fieldpass_protocol::time::{DAY, HOUR, MINUTE, Timestamp};

pub use crate::base::text::{counted, number};
use crate::base::time_zones::Zone;
use crate::directory::devices::Device;
use crate::field::devices::list::{LastContact, SILENT_AFTER};
use crate::field::records::{RecordRow, VersionState};

pub const UNITS: [(Duration, &str); 4] =
    [(DAY, "day"), (HOUR, "hour"), (MINUTE, "minute"), (Duration::from_secs(1), "second")];

/// `device_revoked` and `device.revoked` become "Device revoked".
pub fn label(word: impl ToString) -> String {
    capitalise(&word.to_string().replace(['_', '.'], " ").replace("api token", "API token"))
}

pub fn formatted(at: &Timestamp, form: &str) -> String {
    DateTime::from_timestamp_millis(at.millis()).unwrap_or_default().format(form).to_string()
}

pub fn day(at: &Timestamp) -> String {
    formatted(at, "%-d %b %Y")
}

/// The console's script rewrites it in the reader's own time zone.
pub fn moment(at: &Timestamp) -> String {
    formatted(at, "%-d %b %Y, %H:%M UTC")
}

/// As a plant's own clocks show it.
pub fn local(at: &Timestamp, zone: &Zone) -> String {
    zone.local(*at).strftime("%-d %b %Y, %H:%M").to_string()
}

pub fn relative(at: &Timestamp, now: &Timestamp) -> String {
    let at = *at;
    let now = *now;
    let gap = at.since(now).max(now.since(at));
    let rounded = |unit: Duration| (gap + unit / 2).as_secs() / unit.as_secs();
    match UNITS.iter().take(3).find(|(unit, _)| gap >= *unit) {
        Some((unit, name)) if at > now => format!("in {}", counted(rounded(*unit), name)),
        Some((unit, name)) => format!("{} ago", counted(gap.as_secs() / unit.as_secs(), name)),
        None if at > now => "within a minute".into(),
        None => "just now".into(),
    }
}

/// In the largest unit that is exact.
pub fn duration(span: Duration) -> String {
    let exact = UNITS.iter().find(|(unit, _)| span.as_secs().is_multiple_of(unit.as_secs()));
    // With no thousands separator, since a form reads it back.
    exact
        .map(|(unit, name)| counted(span.as_secs() / unit.as_secs(), name).replace(',', ""))
        .unwrap_or_default()
}

pub fn size(bytes: &u64) -> String {
    match *bytes {
        bytes @ ..1000 => counted(bytes, "byte"),
        bytes @ ..1_000_000 => format!("{} kB", bytes / 1000),
        bytes => format!("{:.1} MB", bytes as f64 / 1e6),
    }
}

/// The tone to show a request's, a token's or an email's status in.
pub fn tone(status: impl ToString) -> &'static str {
    match status.to_string().as_str() {
        "approved" | "active" | "delivered" => "good",
        "pending" | "retrying" | "returned" => "warn",
        "rejected" | "stopped" | "suspended" | "failed" => "bad",
        _ => "",
    }
}

/// A phone's status, and the tone to show it in.
pub fn standing(device: &Device, now: &Timestamp) -> (&'static str, &'static str) {
    match device.status {
        DeviceStanding::Wiped => ("Wiped", ""),
        DeviceStanding::Revoked => ("Wipe ordered", "bad"),
        _ if now.since(device.last_contact_at.unwrap_or(device.enrolled_at)) > SILENT_AFTER => {
            ("Silent", "warn")
        }
        _ => ("Active", "good"),
    }
}

/// An app's name and version from its `User-Agent`. A browser's has neither.
pub fn app_version(agent: &str) -> &str {
    if agent.starts_with("Mozilla/") {
        "Web app"
    } else {
        agent.split(" agent-core/").next().unwrap_or(agent)
    }
}

pub fn shortened(text: &str) -> String {
    text.char_indices()
        .nth(90)
        .and_then(|(end, _)| text.get(..end))
        .map_or_else(|| text.into(), |start| format!("{start}…"))
}

/// A record's state in a word or two, and the tone to show it in. `None` for one that nothing has happened to.
pub fn record_state(row: &RecordRow) -> Option<(&'static str, &'static str)> {
    Some(match (row.state, row.review) {
        (VersionState::Amended, _) => ("Earlier version", ""),
        (VersionState::SetAside, _) => ("Set aside", ""),
        _ if row.has_rival => ("Two corrections", "bad"),
        (VersionState::Withdrawal, _) => ("Withdrawal", ""),
        (_, Some(ReviewState::Approved)) => ("Approved", "good"),
        (_, Some(ReviewState::Returned)) => ("Sent back", "warn"),
        _ if row.amends.is_some() => ("Corrected", "calm"),
        _ => return None,
    })
}

/// Capitalises the first letter.
pub fn capitalise(name: &str) -> String {
    let mut letters = name.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect()
}

/// What follows the name of an app that is switched off.
pub fn if_off(is_active: &bool) -> &'static str {
    if *is_active { "" } else { " (off)" }
}

pub fn last_contact(group: &LastContact) -> &'static str {
    match group {
        LastContact::WithinHour => "In the last hour",
        LastContact::WithinDay => "An hour to a day ago",
        LastContact::WithinWeek => "A day to a week ago",
        LastContact::Longer => "Over a week ago",
    }
}
