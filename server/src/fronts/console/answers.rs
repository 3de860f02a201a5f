//! Shows a capture's answers in its form's own words. Records and held work both use it.

use std::collections::HashMap;

use fieldpass_protocol::capture::Attachment;
use fieldpass_protocol::ids::CaptureId;
use fieldpass_protocol::sync::AttachmentKey;

use super::show;
use crate::base::db::Conn;
use crate::field::attachments::{self, FileStatus, pictures};
use crate::field::captures::stored::StoredCapture;
use crate::field::forms::FormVersions;
use crate::field::records::answers::{Answer, Answers, Row, Value};
use crate::field::records::detail::RecordFile;
use crate::platform::error::OpResult;

/// The rest of a larger payload is only in its JSON.
const MOST_LINES: usize = 3000;
const NO_ANSWER: &str = "No answer";

/// A choice's label, or a number with its unit.
pub fn in_words(form: &FormVersions, path: &str, value: &Value<'_>) -> String {
    let one = |value: Value<'_>| match (&value, form.field(path).and_then(|field| field.unit.as_deref())) {
        (Value::Number(number), Some(unit)) => format!("{number} {unit}"),
        (Value::Bool(is_true), _) => if *is_true { "Yes" } else { "No" }.into(),
        (Value::Repeat { items, .. }, _) => show::counted(items, "item"),
        _ => form.choice(path, value.text()).unwrap_or(value.text()).into(),
    };
    Vec::from_iter(value.each().into_iter().map(one)).join(", ")
}

pub fn label(form: &FormVersions, path: &str) -> String {
    let (name, part) = path.split_once('.').unwrap_or((path, ""));
    match form.field(name) {
        Some(field) if part.is_empty() => field.label.text().into(),
        Some(field) => {
            format!("{}: {}", field.label.text(), part.replace("accuracy_m", "accuracy in metres"))
        }
        None => show::shortened(path),
    }
}

/// The form's title, or else its key.
pub fn title(form: &FormVersions, key: &str) -> String {
    form.title().map_or_else(|| show::capitalise(key), show::shortened)
}

/// The first few answers on one line.
pub fn summary(form: &FormVersions, answers: &Answers<'_>) -> String {
    let part = |Answer { path, value }: &Answer<'_>| {
        format!("{}: {}", label(form, path), show::shortened(&in_words(form, path, value)))
    };
    show::shortened(&Vec::from_iter(answers.own().iter().take(10).map(part)).join(", "))
}

/// The form that a capture answered, in the version that it answered, and that form's key.
pub async fn form_of(
    conn: &mut Conn,
    capture: &StoredCapture,
    answers: &Answers<'_>,
) -> OpResult<(String, FormVersions)> {
    let key = match &answers.form {
        Some(key) => key.clone(),
        None => capture.parse()?.header.kind.to_string(),
    };
    let versions = FormVersions::of(conn, &capture.app_id, capture.org_id, &key).await?;
    Ok((key, versions.preferring(answers.version_number())))
}

pub struct Line {
    pub label: String,
    /// `None` if the form asks for it and it was left empty.
    pub text: Option<String>,
    /// For a place, a map of it.
    pub map: Option<String>,
    pub is_outside_limits: bool,
}

pub struct Section {
    /// Empty for the record's own answers.
    pub title: String,
    pub lines: Vec<Line>,
}

impl Section {
    pub fn is_empty(&self) -> bool {
        self.title.is_empty() && self.lines.is_empty()
    }
}

/// A place's three answers as one line.
fn place_line(form: &FormVersions, path: &str, by_path: &HashMap<&str, &Value<'_>>) -> Option<Line> {
    let part = |name: &str| by_path.get(format!("{path}.{name}").as_str())?.number();
    let (latitude, longitude) =
        part("latitude").zip(part("longitude")).filter(|(y, x)| y.abs() <= 90.0 && x.abs() <= 180.0)?;
    let accuracy = part("accuracy_m").map(|metres| format!(", within {metres:.0} m")).unwrap_or_default();
    Some(Line {
        label: label(form, path),
        text: Some(format!("{latitude:.5}, {longitude:.5}{accuracy}")),
        map: Some(format!(
            "https://www.openstreetmap.org/?mlat={latitude:.5}&mlon={longitude:.5}#map=17/{latitude:.5}/{longitude:.5}"
        )),
        is_outside_limits: false,
    })
}

/// Each line with the name of the form's field that it belongs to.
fn lines_of<'a>(form: &FormVersions, row: &'a Row<'_>) -> Vec<(&'a str, Line)> {
    let by_path: HashMap<&str, &Value<'_>> =
        row.answers.iter().map(|answer| (answer.path.as_str(), &answer.value)).collect();
    let mut lines = Vec::new();
    for Answer { path, value } in row.answers.iter().take(MOST_LINES) {
        let name = path.split('.').next().unwrap_or_default();
        let (parent, last) = path.rsplit_once('.').unwrap_or_default();
        let is_of_a_place =
            ["latitude", "longitude", "accuracy_m"].contains(&last) && value.number().is_some();
        if let Some(place) = is_of_a_place.then(|| place_line(form, parent, &by_path)).flatten() {
            lines.extend((last == "latitude").then_some((name, place)));
            continue;
        }
        let is_outside_limits =
            value.number().zip(form.field(path)).is_some_and(|(number, field)| !field.allows(number));
        let label = label(form, path.get(row.repeat.len()..).unwrap_or_default().trim_start_matches('.'));
        lines.push((
            name,
            Line { label, text: Some(in_words(form, path, value)), map: None, is_outside_limits },
        ));
    }
    lines
}

/// The record's own answers in the form's order, and then each item of each repeat.
pub fn sections(form: &FormVersions, answers: &Answers<'_>) -> Vec<Section> {
    let fields = form.current_fields();
    let mut room = MOST_LINES;
    let mut sections = Vec::new();
    for row in &answers.rows {
        let mut lines = lines_of(form, row);
        if row.repeat.is_empty() {
            for field in fields.iter().take(MOST_LINES) {
                if lines.iter().all(|(name, _)| *name != field.name) {
                    let line = Line {
                        label: field.label.text().into(),
                        text: None,
                        map: None,
                        is_outside_limits: false,
                    };
                    lines.push((&field.name, line));
                }
            }
            lines.sort_by_cached_key(|(name, _)| {
                fields.iter().position(|field| field.name == *name).unwrap_or(usize::MAX)
            });
        }
        let title = format!("{} {}", row.repeat.replace("[]", ""), row.item).trim().into();
        let count = lines.len().max(1);
        sections.push(Section { title, lines: lines.into_iter().map(|(_, line)| line).collect() });
        room = room.saturating_sub(count);
        if room == 0 {
            sections.push(Section {
                title: "There are more answers than a page can show".into(),
                lines: Vec::new(),
            });
            break;
        }
    }
    sections
}

pub struct Change {
    pub label: String,
    pub before: String,
    pub after: String,
}

/// What an amendment changed, up to a page's worth.
pub fn changes(form: &FormVersions, before: &str, after: &str) -> Vec<Change> {
    fn by_place<'a, 'b>(answers: &'a Answers<'b>) -> Vec<((&'a str, &'a str), &'a Value<'b>)> {
        let of_row = |row: &'a Row<'b>| {
            row.answers.iter().map(|answer| ((row.item.as_str(), answer.path.as_str()), &answer.value))
        };
        answers
            .rows
            .iter()
            .flat_map(of_row)
            .filter(|(_, value)| !matches!(value, Value::Repeat { .. }))
            .collect()
    }
    let (before, after) = (Answers::of(before), Answers::of(after));
    let (before, after) = (by_place(&before), by_place(&after));
    let (old, new): (HashMap<_, _>, HashMap<_, _>) =
        (before.iter().copied().collect(), after.iter().copied().collect());
    let places = after
        .iter()
        .chain(before.iter().filter(|(place, _)| !new.contains_key(place)))
        .map(|(place, _)| place);
    let change = |place @ (item, path): &(&str, &str)| {
        let words = |value: Option<&&Value<'_>>| {
            value.map_or(NO_ANSWER.into(), |value| in_words(form, path, value).chars().take(500).collect())
        };
        Change {
            label: format!("{} {item}", label(form, path)).trim().into(),
            before: words(old.get(place)),
            after: words(new.get(place)),
        }
    };
    places.filter(|place| old.get(*place) != new.get(*place)).take(100).map(change).collect()
}

pub struct ShownFile {
    pub file: Attachment,
    /// The label of the answer that names it.
    pub label: Option<String>,
    pub status: FileStatus,
    pub download: Option<String>,
    pub picture: Option<String>,
}

/// `page` is the path of the pages under which a capture's files are.
pub async fn files(
    conn: &mut Conn,
    page: &str,
    form: &FormVersions,
    answers: &Answers<'_>,
    files: Vec<RecordFile>,
) -> OpResult<Vec<ShownFile>> {
    let mut shown = Vec::new();
    for RecordFile { capture, file } in files {
        let status =
            attachments::status(conn, AttachmentKey { device: capture.device_id, sha256: file.sha256 })
                .await?;
        let link = |folder: &str, id: CaptureId| format!("{page}/{id}/{folder}/{}", file.sha256.to_hex());
        let is_picture = status == FileStatus::Stored && pictures::claimed_format(&file).is_some();
        shown.push(ShownFile {
            label: answers
                .all()
                .find(|answer| answer.value.text() == file.name)
                .map(|answer| label(form, &answer.path)),
            download: status.is_stored().then(|| link("attachments", capture.id)),
            picture: is_picture.then(|| link("pictures", capture.id)),
            status,
            file,
        });
    }
    Ok(shown)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_place_is_one_line_and_an_impossible_one_stays_three() {
        let lines = |payload| sections(&FormVersions::default(), &Answers::of(payload)).remove(0).lines;
        let place = lines(r#"{"at":{"latitude":3.1,"longitude":101.7,"accuracy_m":8.2}}"#);
        assert_eq!((place.len(), place[0].text.as_deref()), (1, Some("3.10000, 101.70000, within 8 m")));
        assert_eq!(lines(r#"{"at":{"latitude":93,"longitude":101.7,"accuracy_m":8}}"#).len(), 3);
    }

    #[test]
    fn changes_name_what_was_changed_added_and_removed() {
        let found = changes(
            &FormVersions::default(),
            r#"{"a":5.5,"b":1,"r":[{"m":1}]}"#,
            r#"{"a":55,"r":[{"m":1},{"m":2}]}"#,
        );
        let found: Vec<String> = found
            .iter()
            .map(|Change { label, before, after }| format!("{label}: {before} > {after}"))
            .collect();
        assert_eq!(found, ["a: 5.5 > 55", "r[].m 2: No answer > 2", "b: 1 > No answer"]);
    }
}
