//! An app's feed of delivered captures, in commit order.

use std::str::FromStr;

use fieldpass_protocol::ids::{AppId, CaptureId};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::receipt::HoldReason;

use super::retention;
use super::stored::{self, CaptureView, StoredCapture};
use crate::access::tokens::service_tokens::Service;
use crate::base::db::{Conn, Sql, Topic, sql};
use crate::base::text::counted;
use crate::field::attachments::IfInfected;
use crate::field::attachments::download::OpenAttachment;
use crate::field::state::FieldState;
use crate::platform::error::{OpError, OpResult};
use crate::platform::paging::{FeedWait, Page, Paging};
use crate::platform::state::Platform;

/// A position, and the capture that was there. If another is there now, the hub has been restored.
#[derive(Clone, Copy, Default)]
struct FeedCursor(Option<(i64, CaptureId)>);

impl FromStr for FeedCursor {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        if text == "0" {
            return Ok(Self(None));
        }
        let (position, id) = text.split_once('.').ok_or(())?;
        Ok(Self(Some((position.parse().or(Err(()))?, id.parse().or(Err(()))?))))
    }
}

impl std::fmt::Display for FeedCursor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0 {
            Some((position, id)) => write!(f, "{position}.{id}"),
            None => f.write_str("0"),
        }
    }
}

/// Waits until there is a capture, or until the reader's patience ends.
pub async fn read(
    platform: &Platform,
    service: &Service,
    paging: &Paging,
    patience: &FeedWait,
) -> OpResult<Page<CaptureView>> {
    let app = &service.app_id;
    let cursor: FeedCursor = paging.after()?.unwrap_or_default();
    let deadline = patience.deadline();
    let changes = platform.db.bus.subscribe(vec![Topic::captures(app)]);
    let conn = &mut platform.db.read();
    let captures = loop {
        let captures = after(conn, app, cursor, paging.limit()).await?;
        if !captures.is_empty() || !changes.changed_before(deadline).await {
            break captures;
        }
        // The token may have been revoked during the wait.
        service.must_be_live(conn).await?;
    };
    let next =
        captures.last().map_or(cursor, |last| FeedCursor(last.position.map(|position| (position, last.id))));
    let base = format!("/api/v1/apps/{app}/captures");
    let mut items = Vec::with_capacity(captures.len());
    for capture in captures {
        items.push(capture.show(&platform.issuer, conn, &base).await?);
    }
    Ok(Page { items, next_cursor: Some(next.to_string()) })
}

async fn after(conn: &mut Conn, app: &AppId, cursor: FeedCursor, limit: u32) -> OpResult<Vec<StoredCapture>> {
    if let Some((position, id)) = cursor.0 {
        let there = sql!("SELECT id FROM captures WHERE app_id = $1 AND position = $2", *app, position)
            .optional(conn)
            .await?;
        if there != Some((id,)) {
            let detail = "This cursor is from before the hub was restored. Read the feed from its start, and skip the ids that you have.";
            return Err(OpError::new(Code::CursorReset, detail));
        }
    }
    let start = retention::erased_to(conn, app).await?;
    let from = cursor.0.map_or(start, |(position, _)| position);
    if from < start {
        let detail = format!(
            "{} after this cursor passed their retention unread. Read the feed from its start.",
            counted(start - from, "capture")
        );
        return Err(OpError::new(Code::CursorReset, detail));
    }
    let query = |select| {
        Sql::new(select)
            .push(" FROM captures WHERE app_id = ")
            .value(app)
            .push(" AND position > ")
            .value(&from)
            .push(" AND size > 0 ORDER BY position")
    };
    Ok(stored::page(conn, limit, query).await?.0)
}

pub async fn download(
    state: &FieldState,
    service: &Service,
    id: CaptureId,
    sha256: &str,
) -> OpResult<OpenAttachment> {
    let delivered = sql!(
        "SELECT * FROM captures WHERE listed AND id = $1 AND app_id || '' = $2 AND position IS NOT NULL AND size > 0",
        id,
        service.app_id
    );
    let capture: StoredCapture =
        delivered.optional(&mut state.db.read()).await?.ok_or_else(|| OpError::not_found("capture"))?;
    // A release for any other reason was not a decision about the scan, which may have come later.
    let was_reviewed = capture.reason == Some(HoldReason::AttachmentInfected);
    capture.download(state, sha256, if was_reviewed { IfInfected::Serve } else { IfInfected::Refuse }).await
}
