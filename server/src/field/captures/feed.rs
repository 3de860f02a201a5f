//! An app's feed of delivered captures, in commit order.

use std::fmt;
use std::str::FromStr;

use fieldpass_protocol::ids::{AppId, CaptureId};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::receipt::HoldReason;
use thiserror::Error;

use super::retention;
use super::stored::{self, CaptureView, StoredCapture};
use crate::access::tokens::service_tokens::Service;
use crate::base::db::{Conn, DbError, Sql, Topic, sql};
use crate::base::text::counted;
use crate::field::attachments::IfInfected;
use crate::field::attachments::download::OpenAttachment;
use crate::field::state::FieldState;
use crate::platform::error::{OpError, OpResult};
use crate::platform::paging::{FeedWait, Page, Paging};
use crate::platform::state::Platform;

/// Why the feed cannot be read from a cursor.
#[derive(Debug, Error)]
enum CursorError {
    #[error(
        "This cursor is from before the hub was restored. Read the feed from its start, and skip the ids that you have."
    )]
    HubRestored,
    #[error(
        "{} after this cursor passed their retention unread. Read the feed from its start.",
        counted(*.unread, "capture")
    )]
    CapturesErased { unread: i64 },
    #[error(transparent)]
    Db(#[from] DbError),
}

impl From<CursorError> for OpError {
    fn from(error: CursorError) -> Self {
        let code = match error {
            CursorError::HubRestored | CursorError::CapturesErased { .. } => Code::CursorReset,
            CursorError::Db(error) => return error.into(),
        };
        Self::new(code, error.to_string())
    }
}

/// A feed position, and the capture that was at it. If another capture is there now, the hub has been
/// restored from a backup.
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

impl fmt::Display for FeedCursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some((position, id)) => write!(f, "{position}.{id}"),
            None => f.write_str("0"),
        }
    }
}

/// Waits until there is a capture, or until the wait that the reader asked for is over.
pub async fn read(
    platform: &Platform,
    service: &Service,
    paging: &Paging,
    wait: &FeedWait,
) -> OpResult<Page<CaptureView>> {
    let app = &service.app_id;
    let cursor: FeedCursor = paging.after()?.unwrap_or_default();
    let mut wait = platform.waits.until(wait.deadline(), vec![Topic::captures(app)]);
    let conn = &mut platform.db.read();
    let captures = loop {
        let captures = after(conn, app, cursor, paging.limit()).await?;
        if !captures.is_empty() || !wait.should_look_again().await? {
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

async fn after(
    conn: &mut Conn,
    app: &AppId,
    cursor: FeedCursor,
    limit: u32,
) -> Result<Vec<StoredCapture>, CursorError> {
    if let Some((position, id)) = cursor.0 {
        let stored_id = sql!("SELECT id FROM captures WHERE app_id = $1 AND position = $2", *app, position)
            .optional(conn)
            .await?;
        if stored_id != Some((id,)) {
            return Err(CursorError::HubRestored);
        }
    }
    let start = retention::erased_to(conn, app).await?;
    let from = cursor.0.map_or(start, |(position, _)| position);
    if from < start {
        return Err(CursorError::CapturesErased { unread: start - from });
    }
    let query = |select| {
        Sql::new(select)
            .push(" FROM captures WHERE app_id = ")
            .value(app)
            .push(" AND position > ")
            .value(&from)
            .push(" AND size > 0 ORDER BY position")
    };
    Ok(stored::page(conn, limit, query).await?.captures)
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
    // An infected file is served only if a reviewer released the capture knowing that. A release for another
    // reason may have come before the scan.
    let was_reviewed = capture.reason == Some(HoldReason::AttachmentInfected);
    capture.download(state, sha256, if was_reviewed { IfInfected::Serve } else { IfInfected::Refuse }).await
}
