//! An app's feed of delivered captures, in commit order.

use std::str::FromStr;
use std::sync::Arc;

use axum::extract::State;
use fieldpass_protocol::ids::{AppId, CaptureId};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::receipt::HoldReason;

use super::retention;
use super::stored::{self, Shown, Stored};
use crate::access::tokens::service_tokens::Service;
use crate::base::db::{Conn, Sql, Topic, sql};
use crate::base::text::counted;
use crate::field::attachments::IfInfected;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{Path, Query};
use crate::fronts::web::openapi::Download;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::paging::{Page, Paging, Patience};

/// A position, and the capture that was there. If another is there now, the hub has been restored.
#[derive(Clone, Copy, Default)]
struct Cursor(Option<(i64, CaptureId)>);

impl FromStr for Cursor {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        if text == "0" {
            return Ok(Self(None));
        }
        let (position, id) = text.split_once('.').ok_or(())?;
        Ok(Self(Some((position.parse().or(Err(()))?, id.parse().or(Err(()))?))))
    }
}

impl std::fmt::Display for Cursor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0 {
            Some((position, id)) => write!(f, "{position}.{id}"),
            None => f.write_str("0"),
        }
    }
}

pub async fn read(
    State(hub): State<Arc<Hub>>,
    service: Service,
    Path(app): Path<AppId>,
    paging: Paging,
    Query(patience): Query<Patience>,
) -> Outcome<Page<Shown>> {
    service.must_be(&app)?;
    let cursor: Cursor = paging.after()?.unwrap_or_default();
    let deadline = patience.deadline();
    let changes = hub.db.bus.subscribe(vec![Topic::captures(&app)]);
    let conn = &mut hub.db.read();
    let captures = loop {
        let captures = after(conn, &app, cursor, paging.limit()).await?;
        if !captures.is_empty() || !changes.changed_before(deadline).await {
            break captures;
        }
        // The token may have been revoked during the wait.
        service.must_be_live(conn).await?;
    };
    let next =
        captures.last().map_or(cursor, |last| Cursor(last.position.map(|position| (position, last.id))));
    let (base, mut items) = (format!("/api/v1/apps/{app}/captures"), Vec::with_capacity(captures.len()));
    for capture in captures {
        items.push(capture.show(&hub, conn, &base).await?);
    }
    Ok(Page { items, next_cursor: Some(next.to_string()) })
}

async fn after(conn: &mut Conn, app: &AppId, cursor: Cursor, limit: u32) -> Outcome<Vec<Stored>> {
    if let Some((position, id)) = cursor.0 {
        let there = sql!("SELECT id FROM captures WHERE app_id = $1 AND position = $2", *app, position)
            .optional(conn)
            .await?;
        if there != Some((id,)) {
            let detail = "This cursor is from before the hub was restored. Read the feed from its start, and skip the ids that you have.";
            return Err(Problem::new(Code::CursorReset, detail));
        }
    }
    let start = retention::erased_to(conn, app).await?;
    let from = cursor.0.map_or(start, |(position, _)| position);
    if from < start {
        let detail = format!(
            "{} after this cursor passed their retention unread. Read the feed from its start.",
            counted(start - from, "capture")
        );
        return Err(Problem::new(Code::CursorReset, detail));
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
    State(hub): State<Arc<Hub>>,
    service: Service,
    Path((app, id, sha256)): Path<(AppId, CaptureId, String)>,
) -> Outcome<Download> {
    service.must_be(&app)?;
    let delivered = sql!(
        "SELECT * FROM captures WHERE listed AND id = $1 AND app_id || '' = $2 AND position IS NOT NULL AND size > 0",
        id,
        app
    );
    let capture: Stored =
        delivered.optional(&mut hub.db.read()).await?.ok_or_else(|| Problem::not_found("capture"))?;
    // A release for any other reason was not a decision about the scan, which may have come later.
    let was_reviewed = capture.reason == Some(HoldReason::AttachmentInfected);
    capture.download(&hub, &sha256, if was_reviewed { IfInfected::Serve } else { IfInfected::Refuse }).await
}
