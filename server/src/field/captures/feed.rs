//! An app's feed of delivered captures, in commit order.

use fieldpass_protocol::ids::{AppId, CaptureId};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::time::Timestamp;
use thiserror::Error;

use super::retention;
use super::stored::{self, CaptureView, StoredCapture};
use crate::access::tokens::service_tokens::Service;
use crate::base::db::{Conn, DbError, Sql, Topic, sql};
use crate::base::text::counted;
use crate::field::attachments::download::OpenAttachment;
use crate::field::state::FieldState;
use crate::platform::error::{OpError, OpResult};
use crate::platform::paging::{FeedCursor, FeedWait, Page, Paging};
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

/// Waits until there is a capture, or until the wait that the reader asked for is over.
pub async fn read(
    platform: &Platform,
    service: &Service,
    paging: &Paging,
    wait: &FeedWait,
) -> OpResult<Page<CaptureView>> {
    let app = &service.app_id;
    let cursor: FeedCursor<CaptureId> = paging.after()?.unwrap_or_default();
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
    let base = path_of(app);
    let mut items = Vec::with_capacity(captures.len());
    for capture in captures {
        items.push(capture.show(&platform.issuer, conn, &base).await?);
    }
    Ok(Page { items, next_cursor: Some(next.to_string()) })
}

async fn after(
    conn: &mut Conn,
    app: &AppId,
    cursor: FeedCursor<CaptureId>,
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
    capture.download(state, sha256, capture.if_infected()).await
}

fn path_of(app: &AppId) -> String {
    format!("/api/v1/apps/{app}/captures")
}

/// The feed's item at `position`, and when it was delivered. `None` if it has been erased.
pub async fn at(
    platform: &Platform,
    app: &AppId,
    position: i64,
) -> OpResult<Option<(Timestamp, CaptureView)>> {
    let conn = &mut platform.db.read();
    let Some(capture) = stored::at_positions(conn, app, &[position]).await?.pop() else { return Ok(None) };
    Ok(Some((capture.delivered_at(), capture.show(&platform.issuer, conn, &path_of(app)).await?)))
}
