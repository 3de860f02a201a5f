//! A reviewer approves a record, sends it back to its operator, or amends it under their own name.

use fieldpass_protocol::amendment::Amendment;
use fieldpass_protocol::ids::CaptureId;
use fieldpass_protocol::json::{self, BadPayload};
use fieldpass_protocol::limits::AMENDMENT_REASON_CHARS;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::review::ReviewState;
use fieldpass_protocol::words;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use super::answers::Answers;
use super::detail::OpenRecord;
use super::list::{self, Version};
use super::readers::Reader;
use super::{RecordRow, VersionState, index, versions};
use crate::base::db::{Tx, sql};
use crate::base::text::{Remark, Text};
use crate::directory::people;
use crate::field::captures::by_reviewers;
use crate::field::captures::reviews::{self, NewReview};
use crate::field::documents::review_notes;
use crate::field::events::{self, EventType};
use crate::platform::audit::Event;
use crate::platform::authority::forbidden;
use crate::platform::error::{OpError, OpResult};
use crate::platform::state::Platform;

words! {
    #[derive(JsonSchema)]
    #[schemars(rename = "ReviewVerdict")]
    pub enum Verdict {
        Approved = "approved",
        Returned = "returned",
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ReviewRequest {
    pub state: Verdict,
    /// The operator sees it. It is needed to send a record back.
    #[serde(default, deserialize_with = "crate::base::text::unless_blank")]
    #[schemars(with = "Option<Remark>")]
    pub comment: Option<Remark>,
}

/// Locks the app's records, and returns the version as it is now. It must still be open.
async fn begin(platform: &Platform, record: &OpenRecord) -> OpResult<(Tx, Version)> {
    let OpenRecord { reader, version } = record;
    reader.must_review(&version.row.plant_id)?;
    let mut tx = platform.db.begin_in(reader.admin.org).await?;
    super::lock(&mut tx, &reader.app.id).await?;
    let row = RecordRow::find(&mut tx, version.row.id).await?.into_iter().collect();
    let version = list::with_captures(&mut tx, &reader.app.id, row).await?.pop();
    let version = version.ok_or_else(|| OpError::not_found("record"))?;
    // A reviewer's amendment is marked here before the index has it.
    let is_open = matches!(version.row.state, VersionState::Current | VersionState::Withdrawal)
        && version.row.review != Some(ReviewState::Amended);
    match is_open {
        true => Ok((tx, version)),
        false => Err(OpError::conflict(
            "Another version has replaced this one. Open the record again, and review that.",
        )),
    }
}

/// Stores the review, and tells the operator and the app.
async fn record(tx: &mut Tx, reader: &Reader, version: &Version, new: NewReview<'_>) -> OpResult<()> {
    let Version { row, capture } = version;
    let review = reviews::add(tx, &reader.admin, capture, new).await?;
    sql!(
        "UPDATE records SET review = $3 WHERE set_id = $1 AND position = $2",
        row.set_id,
        row.position,
        review.state
    )
    .run(tx)
    .await?;
    // The app hears of an amendment in its feed of captures.
    if review.state != ReviewState::Amended {
        events::about_capture(
            tx,
            &reader.app.id,
            EventType::CaptureReviewed,
            row.id,
            json!(review),
            review.at,
        );
    }
    // The comment may quote an answer. So it stays out of the audit log, which is never erased.
    let event =
        if review.state == ReviewState::Amended { Event::CaptureAmended } else { Event::CaptureReviewed };
    let entry = reader.admin.did(event).user(capture.owner()).app(&reader.app.id);
    Ok(entry
        .details(json!({ "capture_id": row.id, "plant": row.plant_id, "state": review.state }))
        .record(tx)
        .await?)
}

async fn set_rivals_aside(tx: &mut Tx, reader: &Reader, chosen: &RecordRow) -> OpResult<()> {
    let as_of = index::indexed_to(tx, &reader.app.id).await?;
    let others = versions::choose(tx, chosen, as_of).await?;
    for other in list::with_captures(tx, &reader.app.id, others).await? {
        // The operator was told of a reviewer's correction, which no longer counts.
        if let Some(original) = other.row.amends.filter(|_| other.capture.is_by_a_reviewer()) {
            review_notes::take_back(tx, &reader.app.id, reader.admin.org, &[original], reader.admin.now)
                .await?;
        }
        record(
            tx,
            reader,
            &other,
            NewReview { state: ReviewState::SetAside, comment: None, corrected: None },
        )
        .await?;
    }
    Ok(())
}

/// Approving one of two corrections sets the other aside. Repeating the latest review changes nothing.
pub async fn review(platform: &Platform, open: &OpenRecord, request: &ReviewRequest) -> OpResult<()> {
    let reader = &open.reader;
    let (mut tx, version) = begin(platform, open).await?;
    let row = &version.row;
    let is_own = match row.operator_id {
        Some(author) => Some(people::after_merges(&mut tx, author).await?) == reader.admin.user,
        None => false,
    };
    let state = match request.state {
        Verdict::Approved if is_own => {
            return Err(forbidden("You captured this yourself, so someone else must approve it."));
        }
        Verdict::Approved => ReviewState::Approved,
        Verdict::Returned if request.comment.is_none() => {
            return Err(OpError::invalid("Give a comment that tells the operator what to check."));
        }
        Verdict::Returned if row.state == VersionState::Withdrawal => {
            return Err(OpError::conflict("A withdrawal has nothing to correct, so it cannot be sent back."));
        }
        Verdict::Returned => ReviewState::Returned,
    };
    let comment = request.comment.as_ref();
    let latest = reviews::of(&mut tx, &[row.id]).await?.into_values().flatten().last();
    let is_repeat = latest.is_some_and(|latest| {
        (latest.state, latest.comment.as_deref(), latest.by.map(|by| by.id))
            == (state, comment.map(Remark::as_str), reader.admin.user)
    });
    if !is_repeat {
        record(&mut tx, reader, &version, NewReview { state, comment, corrected: None }).await?;
    }
    if state == ReviewState::Approved {
        set_rivals_aside(&mut tx, reader, row).await?;
    }
    Ok(tx.commit().await?)
}

pub type AmendmentReason = Text<AMENDMENT_REASON_CHARS>;

/// Adds a version with this payload, and returns its id. Any rival is set aside.
pub async fn amend(
    platform: &Platform,
    open: &OpenRecord,
    payload: &str,
    reason: &AmendmentReason,
) -> OpResult<CaptureId> {
    let reader = &open.reader;
    if !reader.app.active {
        return Err(forbidden(format!("{} is switched off.", reader.app.name)));
    }
    if !reader.app.amendments {
        return Err(forbidden(format!(
            "{} does not take amendments. Its admin can turn them on.",
            reader.app.name
        )));
    }
    let payload = json::payload(payload.as_bytes()).map_err(|cause| {
        let code = if cause == BadPayload::TooLarge { Code::TooLarge } else { Code::InvalidRequest };
        OpError::new(code, format!("The payload is not valid: {cause}."))
    })?;
    platform.storage.must_have_room_for_rows(payload.get().len() as u64)?;
    let (mut tx, version) = begin(platform, open).await?;
    if payload.get() == version.capture.payload() {
        return Err(OpError::invalid("No answer was changed."));
    }
    if payload.get() == "null" {
        return Err(OpError::invalid("The payload is null. Only its operator can withdraw a capture."));
    }
    let form = Answers::of(payload.get()).form.unwrap_or_else(|| version.row.kind.clone());
    if form != version.row.form {
        return Err(OpError::invalid(format!(
            "A correction must keep its form, which is {}.",
            version.row.form
        )));
    }
    let reviewer = people::find_all(&mut tx, reader.admin.user.as_slice()).await?.pop();
    let reviewer = reviewer.ok_or_else(|| forbidden("An amendment needs a person as its author."))?;
    let amendment = Amendment::replacing(version.capture.reference(), Some(reason.as_str()))
        .map_err(OpError::internal)?;
    let new = by_reviewers::deliver(&mut tx, &reader.admin, &reviewer, &version.capture, &amendment, payload)
        .await?;
    let comment: Option<Remark> = reason.as_str().parse().ok();
    let review =
        NewReview { state: ReviewState::Amended, comment: comment.as_ref(), corrected: Some(payload.get()) };
    record(&mut tx, reader, &version, review).await?;
    set_rivals_aside(&mut tx, reader, &version.row).await?;
    tx.commit().await?;
    Ok(new.id)
}
