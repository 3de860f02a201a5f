//! One record: its answers, its files, where it came from, its history, and its review.

use askama::Template;
use axum::response::IntoResponse;
use fieldpass_protocol::ids::CaptureId;
use fieldpass_protocol::review::ReviewState;
use fieldpass_protocol::time::Timestamp;

use crate::base::db::Conn;
use crate::base::time_zones::Zone;
use crate::field::alerts::acknowledging::{self, Alert};
use crate::field::attachments::{FileStatus, pictures};
use crate::field::captures::reviews::{self, Review};
use crate::field::forms::FormVersions;
use crate::field::records::VersionState;
use crate::field::records::answers::Answers;
use crate::field::records::detail::{self, OpenRecord};
use crate::field::records::list::Version;
use crate::field::records::names::RecordNames;
use crate::field::records::reviewing::{self, ReviewRequest, Verdict};
use crate::fronts::console::answers::{self, Change, Section, ShownFile};
use crate::fronts::console::context::Console;
use crate::fronts::console::refusal::{ConsoleResult, PagePath};
use crate::fronts::console::show;
use crate::fronts::web::html::render;
use crate::fronts::web::replies::{Download, Picture};
use crate::platform::error::OpResult;

/// One thing that happened to the record.
struct Step {
    at: Timestamp,
    what: String,
    comment: Option<String>,
    changes: Vec<Change>,
    /// The version that it made, if that is not the one on the page.
    version: Option<CaptureId>,
}

#[derive(Template)]
#[template(path = "console/records/record.html")]
struct RecordPage {
    c: Console,
    record: OpenRecord,
    title: String,
    zone: Zone,
    work_order: Option<String>,
    is_time_uncertain: bool,
    sections: Vec<Section>,
    files: Vec<ShownFile>,
    names: RecordNames,
    history: Vec<Step>,
    /// The record's other versions that nothing replaces.
    open_versions: Vec<Version>,
    alerts: Vec<Alert>,
}

impl RecordPage {
    fn list_link(&self) -> String {
        super::link_to("", super::kept_filters(&self.c, &self.record.reader.app.id))
    }

    fn may_review(&self) -> bool {
        let row = &self.record.version.row;
        self.record.reader.reviews(&row.plant_id) && (row.state == VersionState::Current || row.has_rival)
    }
}

fn version_step(version: &Version, all: &[Version], form: &FormVersions, names: &RecordNames) -> Step {
    let capture = &version.capture;
    let amendment = capture.amendment();
    let verb = match &amendment {
        None => "Captured",
        Some(amendment) if amendment.withdraws => "Withdrawn",
        Some(_) => "Corrected",
    };
    let place =
        names.phone(capture.device_id).map_or(" in the console".into(), |phone| format!(" on {phone}"));
    let original =
        all.iter().find(|other| Some(other.row.id) == version.row.amends).filter(|_| verb == "Corrected");
    Step {
        at: capture.captured_at,
        what: format!("{verb} by {}{place}", names.author(capture)),
        comment: amendment.and_then(|amendment| amendment.reason),
        changes: original
            .map(|original| answers::changes(form, original.capture.payload(), capture.payload()))
            .unwrap_or_default(),
        version: Some(capture.id),
    }
}

/// `None` for an amendment, which is a step as a version.
fn review_step(review: Review) -> Option<Step> {
    let verb = match review.state {
        ReviewState::Amended => return None,
        ReviewState::Returned => "Sent back".into(),
        ReviewState::Released => "Released from held work".into(),
        ReviewState::SetAside => "One correction set aside".into(),
        other => show::label(other),
    };
    let what = format!("{verb} by {}", review.by.map_or("the hub".into(), |by| by.name));
    Some(Step { at: review.at, what, comment: review.comment, changes: Vec::new(), version: None })
}

/// Oldest first. A version's reviews follow it, whatever a phone's clock said.
async fn history(
    conn: &mut Conn,
    versions: &[Version],
    form: &FormVersions,
    names: &RecordNames,
) -> OpResult<Vec<Step>> {
    let mut reviews =
        reviews::of(conn, &Vec::from_iter(versions.iter().map(|version| version.row.id))).await?;
    let mut steps = Vec::new();
    for version in versions {
        steps.push(version_step(version, versions, form, names));
        steps.extend(reviews.remove(&version.row.id).into_iter().flatten().filter_map(review_step));
    }
    Ok(steps)
}

pub async fn show(c: Console, PagePath(id): PagePath<CaptureId>) -> ConsoleResult {
    let record = detail::open(&c.hub.field, &c.admin, id).await?;
    let Version { row, capture } = &record.version;
    let conn = &mut c.hub.db.read();
    let answers = Answers::of(capture.payload());
    let form = FormVersions::of(conn, &capture.app_id, capture.org_id, &row.form)
        .await?
        .preferring(answers.version_number());
    let is_withdrawal = capture.amendment().is_some_and(|amendment| amendment.withdraws);
    let files = if is_withdrawal { Vec::new() } else { detail::files(conn, &record.version).await? };
    let versions = record.history(conn).await?;
    let mut names = RecordNames::default();
    names.add_makers(conn, &Vec::from_iter(versions.iter().map(|version| &version.capture))).await?;
    names.look_up(conn, row.operator_id.into_iter().collect(), [row.device_id].into()).await?;
    let mut history = history(conn, &versions, &form, &names).await?;
    history.iter_mut().for_each(|step| step.version = step.version.filter(|version| *version != id));
    let alerts = match c.to() {
        Ok(authority) => {
            acknowledging::about(
                conn,
                &authority,
                &Vec::from_iter(versions.iter().map(|version| version.row.id)),
            )
            .await?
        }
        Err(_) => Vec::new(),
    };
    let is_open = |version: &Version| {
        version.row.id != id && matches!(version.row.state, VersionState::Current | VersionState::Withdrawal)
    };
    let page = RecordPage {
        title: answers::title(&form, &row.form),
        zone: record.reader.zone(&row.plant_id),
        work_order: answers.work_order.as_ref().map(|order| show::shortened(order.text())),
        is_time_uncertain: capture.parse()?.header.uncertain,
        sections: if is_withdrawal { Vec::new() } else { answers::sections(&form, &answers) },
        files: answers::files(conn, super::HOME, &form, &answers, files).await?,
        open_versions: versions.into_iter().filter(is_open).collect(),
        c,
        names,
        history,
        alerts,
        record,
    };
    Ok(render(&page))
}

pub async fn act(c: Console, PagePath(id): PagePath<CaptureId>) -> ConsoleResult {
    let (state, done) = match c.action() {
        "acknowledge" => {
            acknowledging::acknowledge(&c.hub.db, &c.to()?, &c.form.all("id")?, None).await?;
            return c.done("The alert is acknowledged.");
        }
        "approve" => (Verdict::Approved, "The record is approved."),
        "send-back" => (
            Verdict::Returned,
            "It is sent back. The operator sees it on any phone at the plant, at its next contact.",
        ),
        _ => return Err(c.unknown_action().into()),
    };
    let record = detail::open(&c.hub.field, &c.admin, id).await?;
    reviewing::review(&c.hub, &record, &ReviewRequest { state, comment: c.form.optional("comment")? })
        .await?;
    c.done(done)
}

pub async fn download(c: Console, PagePath((id, sha256)): PagePath<(CaptureId, String)>) -> ConsoleResult {
    let capture = detail::open(&c.hub.field, &c.admin, id).await?.version.capture;
    Ok(Download::from(capture.download(&c.hub.field, &sha256, capture.if_infected()).await?).into_response())
}

pub async fn picture(c: Console, PagePath((id, sha256)): PagePath<(CaptureId, String)>) -> ConsoleResult {
    let capture = detail::open(&c.hub.field, &c.admin, id).await?.version.capture;
    Ok(Picture(pictures::picture(&c.hub.field, capture.device_id, &capture.attachment(&sha256)?).await?)
        .into_response())
}
