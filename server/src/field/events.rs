//! What befalls an app's captures after their delivery, and its devices.
//!
//! Each is a feed in commit order, written in the transaction of its cause. A backend reads the first, and webhooks
//! carry both.

use fieldpass_protocol::ids::{AppId, CaptureId, Uuid, ordered_uuid};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::words;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};

use crate::access::tokens::service_tokens::Service;
use crate::base::db::{Conn, DbResult, FIRST_POSITION, Json, Topic, Tx, record, sql, word_column};
use crate::base::json_values::merged;
use crate::directory::devices::Device;
use crate::platform::error::{OpError, OpResult};
use crate::platform::paging::{FeedCursor, FeedWait, Page, Paging};
use crate::platform::state::Platform;

words! {
    #[derive(JsonSchema)]
    pub enum EventType {
        CaptureDelivered = "capture.delivered",
        CaptureReviewed = "capture.reviewed",
        /// A file has come for a capture that was released without it, or never will.
        CaptureCompleted = "capture.completed",
        DeviceEnrolled = "device.enrolled",
        DeviceRevoked = "device.revoked",
        DeviceWiped = "device.wiped",
        /// An admin pressed the test button.
        WebhookTest = "webhook.test",
    }
}

words! {
    pub enum Feed {
        /// The delivered captures themselves, which are not stored here.
        Captures = "captures",
        CaptureEvents = "capture events",
        DeviceEvents = "device events",
    }
}
word_column!(EventType, Feed);

impl EventType {
    pub fn feed(self) -> Option<Feed> {
        match self {
            Self::CaptureDelivered => Some(Feed::Captures),
            Self::CaptureReviewed | Self::CaptureCompleted => Some(Feed::CaptureEvents),
            Self::DeviceEnrolled | Self::DeviceRevoked | Self::DeviceWiped => Some(Feed::DeviceEvents),
            Self::WebhookTest => None,
        }
    }
}

impl Feed {
    /// The counter that gives out its positions.
    pub fn counter(self, app: &AppId) -> String {
        format!("{self} {app}")
    }
}

record! {
    #[derive(Serialize, JsonSchema)]
    #[schemars(rename = "Event")]
    pub struct AppEvent {
        #[serde(skip)]
        pub position: i64,
        /// The same event always has the same one.
        pub id: String,
        #[serde(rename = "type")]
        pub event_type: EventType,
        pub timestamp: Timestamp,
        /// `id` is the capture's.
        pub data: Json<Value>,
    }
}

fn append(
    tx: &mut Tx,
    app: &AppId,
    feed: Feed,
    event: (EventType, Option<CaptureId>, Value),
    now: Timestamp,
) {
    let (event_type, capture, data) = event;
    sql!(
        "INSERT INTO app_events (position, app_id, feed, id, type, at, capture_id, data) VALUES ($1, $2, $3, $4, $5, $6, $7, $8)",
        FIRST_POSITION,
        *app,
        feed,
        ordered_uuid(now).to_string(),
        event_type,
        now,
        capture,
        Json(data)
    )
    .append_at_commit(tx, &feed.counter(app), 1);
}

pub fn about_capture(
    tx: &mut Tx,
    app: &AppId,
    event_type: EventType,
    id: CaptureId,
    data: Value,
    now: Timestamp,
) {
    append(tx, app, Feed::CaptureEvents, (event_type, Some(id), merged([data, json!({ "id": id })])), now);
    tx.announce(Topic::capture_events(app));
}

pub fn about_device(tx: &mut Tx, event_type: EventType, device: &Device, now: Timestamp) {
    let data =
        json!({ "id": device.id, "org": device.org_id, "plant": device.plant_id, "label": device.label });
    append(tx, &device.app_id, Feed::DeviceEvents, (event_type, None, data), now);
}

/// Leaves only the capture's id in each event about it. The rows stay, so that cursors hold.
pub async fn erase_about(tx: &mut Tx, captures: &[CaptureId]) -> DbResult<()> {
    let update = sql!(
        r#"UPDATE app_events SET data = '{"id":"' || capture_id || '"}' WHERE capture_id IS NOT NULL AND capture_id"#
    );
    update.within(captures).run(tx).await.map(drop)
}

/// The events after `position`, oldest first.
pub async fn after(
    conn: &mut Conn,
    app: &AppId,
    feed: Feed,
    position: i64,
    limit: u32,
) -> DbResult<Vec<AppEvent>> {
    sql!(
        "SELECT position, id, type AS event_type, at AS timestamp, data FROM app_events
         WHERE app_id = $1 AND feed = $2 AND position > $3 ORDER BY position LIMIT $4",
        *app,
        feed,
        position,
        limit
    )
    .all(conn)
    .await
}

pub async fn at(conn: &mut Conn, app: &AppId, feed: Feed, position: i64) -> DbResult<Option<AppEvent>> {
    Ok(after(conn, app, feed, position.saturating_sub(1), 1)
        .await?
        .pop()
        .filter(|event| event.position == position))
}

/// Waits until there is an event about a capture, or until the wait that the reader asked for is over.
pub async fn read(
    platform: &Platform,
    service: &Service,
    paging: &Paging,
    wait: &FeedWait,
) -> OpResult<Page<AppEvent>> {
    let app = &service.app_id;
    let cursor: FeedCursor<Uuid> = paging.after()?.unwrap_or_default();
    let mut wait = platform.waits.until(wait.deadline(), vec![Topic::capture_events(app)]);
    let conn = &mut platform.db.read();
    if let Some((position, id)) = cursor.0
        && at(conn, app, Feed::CaptureEvents, position).await?.is_none_or(|event| event.id != id.to_string())
    {
        return Err(OpError::new(
            Code::CursorReset,
            "This cursor is from before the hub was restored. Read the feed from its start, and skip the ids that you have.",
        ));
    }
    let from = cursor.0.map_or(0, |(position, _)| position);
    let items = loop {
        let events = after(conn, app, Feed::CaptureEvents, from, paging.limit()).await?;
        if !events.is_empty() || !wait.should_look_again().await? {
            break events;
        }
        // The token may have been revoked during the wait.
        service.must_be_live(conn).await?;
    };
    let next =
        items.last().map_or(cursor, |last| FeedCursor(last.id.parse().ok().map(|id| (last.position, id))));
    Ok(Page { items, next_cursor: Some(next.to_string()) })
}
