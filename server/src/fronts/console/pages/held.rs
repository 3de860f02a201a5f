//! Held captures, and decisions on them singly or in bulk.

use askama::Template;
use axum::response::IntoResponse;
use fieldpass_protocol::amendment::Amendment;
use fieldpass_protocol::capture::Header;
use fieldpass_protocol::ids::CaptureId;
use fieldpass_protocol::receipt::HoldReason;

use crate::access::holders::{self, AdminScope};
use crate::base::db::Conn;
use crate::base::text;
use crate::base::time_zones::Zone;
use crate::field::attachments::{FileStatus, pictures};
use crate::field::captures::CaptureStatus;
use crate::field::captures::quarantine::{self, QuarantineFilter, ReviewDecision};
use crate::field::captures::reviews::{self, Review};
use crate::field::captures::stored::{self, StoredCapture};
use crate::field::captures::transferred::{self, TransferredWork};
use crate::field::devices::list::{self, ListedDevice};
use crate::field::forms::FormVersions;
use crate::field::records::answers::Answers;
use crate::field::records::detail::RecordFile;
use crate::field::records::names::RecordNames;
use crate::field::records::readers::Reader;
use crate::fronts::console::answers::{self, Change, Section, ShownFile};
use crate::fronts::console::context::{Console, Flash};
use crate::fronts::console::refusal::{ConsoleResult, PagePath, PageQuery};
use crate::fronts::console::show;
use crate::fronts::web::html::render;
use crate::fronts::web::replies::{Download, Picture};
use crate::platform::authority::PlantAuthority;
use crate::platform::error::OpResult;
use crate::platform::paging::Page;

const HOME: &str = "/console/held";

/// A held capture, in its form's own words.
struct Held {
    capture: StoredCapture,
    header: Header,
    amendment: Option<Amendment>,
    title: String,
    summary: String,
    form: FormVersions,
    /// Who discarded it, and why. An earlier release kept that only in the audit log.
    discard: Option<Review>,
}

impl Held {
    async fn of(conn: &mut Conn, capture: StoredCapture) -> OpResult<Self> {
        let answers = Answers::of(capture.payload());
        let (key, form) = answers::form_of(conn, &capture, &answers).await?;
        let summary = answers::summary(&form, &answers);
        Ok(Self {
            header: capture.parse()?.header,
            amendment: capture.amendment(),
            title: format!("{} {}", answers::title(&form, &key), capture.seq),
            discard: reviews::discard_of(conn, &capture).await?,
            summary,
            form,
            capture,
        })
    }
}

#[derive(Template)]
#[template(path = "console/held.html")]
struct HeldCapturesPage {
    c: Console,
    scope: AdminScope,
    reasons: Vec<(HoldReason, u64)>,
    phone: Option<ListedDevice>,
    transfers: Vec<TransferredWork>,
    page: Page<Held>,
    names: RecordNames,
}

pub async fn list(c: Console, PageQuery(filter): PageQuery<QuarantineFilter>) -> ConsoleResult {
    let conn = &mut c.hub.db.read();
    let authority = c.to::<PlantAuthority>()?;
    let found = quarantine::page(&mut c.hub.db.snapshot().await?, &authority, &filter, &c.paging()).await?;
    let mut names = RecordNames::default();
    names.add_makers(conn, &Vec::from_iter(&found.items)).await?;
    let mut page = Page { items: Vec::new(), next_cursor: found.next_cursor };
    for capture in found.items {
        page.items.push(Held::of(conn, capture).await?);
    }
    let phone = match filter.device_id {
        Some(id) => Some(list::show(conn, &authority, id).await?),
        None => None,
    };
    let reasons = quarantine::counts(conn, &authority, &filter).await?;
    let transfers = transferred::list(conn, &authority).await?;
    let scope = holders::scope_of(conn, &c.admin).await?;
    Ok(render(&HeldCapturesPage { c, scope, transfers, reasons, phone, page, names }))
}

#[derive(Template)]
#[template(path = "console/capture.html")]
struct HeldCapturePage {
    c: Console,
    held: Held,
    zone: Zone,
    phone: ListedDevice,
    names: RecordNames,
    sections: Vec<Section>,
    files: Vec<ShownFile>,
    /// For an amendment: a link to its original, and what it would change there.
    original: Option<(String, Vec<Change>)>,
}

/// `None` unless the admin may see the capture that `held` amends.
async fn original_of(c: &Console, held: &Held) -> OpResult<Option<(String, Vec<Change>)>> {
    let Some(amendment) = &held.amendment else { return Ok(None) };
    let own = &held.capture;
    let found = stored::find(&mut c.hub.db.read(), amendment.original).await?;
    let is_alike = |found: &StoredCapture| {
        (found.org_id, &found.app_id, &found.plant_id) == (own.org_id, &own.app_id, &own.plant_id)
    };
    let Some(original) = found.filter(|found| is_alike(found) && found.size > 0) else { return Ok(None) };
    let page = match original.status {
        CaptureStatus::Delivered => match Reader::of(&c.hub, &c.admin, &own.app_id).await {
            Ok(reader) if reader.reads(&own.plant_id) => "/console/records",
            _ => return Ok(None),
        },
        _ => HOME,
    };
    let changes = if amendment.withdraws {
        Vec::new()
    } else {
        answers::changes(&held.form, original.payload(), own.payload())
    };
    Ok(Some((format!("{page}/{}", original.id), changes)))
}

pub async fn show(c: Console, PagePath(id): PagePath<CaptureId>) -> ConsoleResult {
    let conn = &mut c.hub.db.read();
    let capture = quarantine::undelivered(conn, &c.to()?, id).await?;
    let held = Held::of(conn, capture).await?;
    let capture = &held.capture;
    let answers = Answers::of(capture.payload());
    let own_files = held
        .header
        .attachments
        .iter()
        .map(|file| RecordFile { capture: capture.clone(), file: file.clone() });
    let mut names = RecordNames::default();
    names.add_makers(conn, &[capture]).await?;
    let is_withdrawal = held.amendment.as_ref().is_some_and(|amendment| amendment.withdraws);
    let page = HeldCapturePage {
        zone: c.names().zone(&capture.plant_id),
        phone: list::show(conn, &c.to()?, capture.device_id).await?,
        sections: if is_withdrawal { Vec::new() } else { answers::sections(&held.form, &answers) },
        files: answers::files(conn, HOME, &held.form, &answers, own_files.collect()).await?,
        original: original_of(&c, &held).await?,
        c,
        names,
        held,
    };
    Ok(render(&page))
}

pub async fn picture(c: Console, PagePath((id, sha256)): PagePath<(CaptureId, String)>) -> ConsoleResult {
    let capture = quarantine::undelivered(&mut c.hub.db.read(), &c.to()?, id).await?;
    Ok(Picture(pictures::picture(&c.hub.field, capture.device_id, &capture.attachment(&sha256)?).await?)
        .into_response())
}

pub async fn download(c: Console, PagePath((id, sha256)): PagePath<(CaptureId, String)>) -> ConsoleResult {
    Ok(Download::from(quarantine::download(&c.hub.field, &c.to()?, id, &sha256).await?).into_response())
}

pub async fn decide(c: Console) -> ConsoleResult {
    let authority = c.to()?;
    if c.action() == "release-transferred" {
        let form = &c.form;
        let (person, plant) = (form.required("person")?, form.required("plant")?);
        let released =
            transferred::release(&c.hub.db, &authority, person, &plant, form.required("received_by")?)
                .await?;
        return c.done(format!("{} released to the app.", text::counted(released, "capture")));
    }
    let ids = c.form.all("id")?;
    let decision = c.form.required("do")?;
    let decided =
        quarantine::decide(&c.hub.db, &authority, &ids, decision, c.form.optional("reason")?).await?;
    let what = if decision == ReviewDecision::Release { "released to the app" } else { "discarded" };
    let without_files = decided.without_files.len();
    let warning = format!(
        "{} had files still to come. {}",
        text::counted(without_files, "capture"),
        quarantine::RELEASED_WITHOUT_FILES
    );
    let flash = Flash {
        message: format!("{} {what}.", text::counted(ids.len(), "capture")),
        warnings: (without_files > 0).then_some(warning).into_iter().collect(),
        ..Flash::default()
    };
    c.flash(&format!("{HOME}{}", c.query_with("after", "")), flash)
}
