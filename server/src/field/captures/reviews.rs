//! What reviewers have said of captures. Each review is a fact with an author and a time, and none replaces another.

use std::collections::HashMap;

use fieldpass_protocol::ids::{CaptureId, UserId};
use fieldpass_protocol::review::{ReviewNote, ReviewState};
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;

use super::CaptureStatus;
use super::stored::StoredCapture;
use crate::base::db::{Conn, DbResult, IDS_AT_ONCE, Tx, record, sql};
use crate::base::text::Remark;
use crate::directory::people;
use crate::field::documents::review_notes::{self, Addressee};
use crate::platform::audit::Actor;
use crate::platform::error::OpResult;

#[derive(Clone, Serialize, JsonSchema)]
pub struct Review {
    pub state: ReviewState,
    pub comment: Option<String>,
    /// Null if the hub itself acted.
    pub by: Option<Reviewer>,
    pub at: Timestamp,
}

#[derive(Clone, Serialize, JsonSchema)]
pub struct Reviewer {
    pub id: UserId,
    pub name: String,
    pub email: String,
}

record! {
    struct ReviewRow {
        capture_id: CaptureId,
        state: ReviewState,
        comment: Option<String>,
        reviewer_id: Option<UserId>,
        name: Option<String>,
        email: Option<String>,
        at: Timestamp,
    }
}

/// Each capture's reviews, oldest first.
pub async fn of(conn: &mut Conn, captures: &[CaptureId]) -> DbResult<HashMap<CaptureId, Vec<Review>>> {
    let mut reviews = HashMap::<CaptureId, Vec<Review>>::new();
    for captures in captures.chunks(IDS_AT_ONCE) {
        let query = sql!(
            "SELECT capture_id, state, comment, reviewer_id, at,
               (SELECT name FROM current_users WHERE id = reviewer_id) AS name,
               (SELECT email FROM current_users WHERE id = reviewer_id) AS email
             FROM capture_reviews WHERE capture_id"
        );
        for row in query.within(captures).push(" ORDER BY number").all::<ReviewRow>(conn).await? {
            let by = row.reviewer_id.map(|id| Reviewer {
                id,
                name: row.name.unwrap_or_default(),
                email: row.email.unwrap_or_default(),
            });
            let review = Review { state: row.state, comment: row.comment, by, at: row.at };
            reviews.entry(row.capture_id).or_default().push(review);
        }
    }
    Ok(reviews)
}

pub async fn discard_of(conn: &mut Conn, capture: &StoredCapture) -> DbResult<Option<Review>> {
    if capture.status != CaptureStatus::Discarded {
        return Ok(None);
    }
    Ok(of(conn, &[capture.id]).await?.into_values().flatten().last())
}

pub struct NewReview<'a> {
    pub state: ReviewState,
    pub comment: Option<&'a Remark>,
    /// The reviewer's own payload, if they amend the capture.
    pub corrected: Option<&'a str>,
}

/// Stores a review, and tells the capture's author. The caller keeps other reviewers of this capture out.
pub async fn add(
    tx: &mut Tx,
    actor: &Actor,
    capture: &StoredCapture,
    new: NewReview<'_>,
) -> OpResult<Review> {
    let comment = new.comment.map(ToString::to_string);
    sql!(
        "INSERT INTO capture_reviews (capture_id, number, state, comment, reviewer_id, at)
         VALUES ($1, (SELECT COALESCE(MAX(number), 0) + 1 FROM capture_reviews WHERE capture_id = $1), $2, $3, $4, $5)",
        capture.id,
        new.state,
        comment,
        actor.user,
        actor.now
    )
    .run(tx)
    .await?;
    let reviewer = people::find_all(tx, actor.user.as_slice()).await?.pop();
    let by = reviewer.map(|user| Reviewer { id: user.id, email: user.email.to_string(), name: user.name });

    let is_news = match new.state {
        // The phone learns of it from its receipt, and there is nothing for the operator to do.
        ReviewState::Released => false,
        ReviewState::SetAside => !capture.is_by_a_reviewer(),
        _ => true,
    };
    if let Some(operator) = capture.owner().filter(|_| is_news) {
        let operator = people::after_merges(tx, operator).await?;
        let name = by.as_ref().map(|by| by.name.clone()).unwrap_or_default();
        let kind = capture.parse()?.header.kind;
        let mut note =
            ReviewNote::new(capture.reference(), kind, capture.captured_at, new.state, name, actor.now);
        note.comment = comment.clone();
        note.payload = (new.state == ReviewState::Returned).then(|| capture.payload().into());
        note.corrected = new.corrected.map(String::from);
        let to = Addressee { app: &capture.app_id, org: capture.org_id, plant: &capture.plant_id, operator };
        review_notes::send(tx, to, &note).await?;
    }
    Ok(Review { state: new.state, comment, by, at: actor.now })
}

pub async fn erase(tx: &mut Tx, captures: &[CaptureId]) -> DbResult<()> {
    sql!("DELETE FROM capture_reviews WHERE capture_id").within(captures).run(tx).await.map(drop)
}
