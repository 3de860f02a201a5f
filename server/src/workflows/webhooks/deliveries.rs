//! A webhook's deliveries: making them from the app's feeds, listing them, and sending one again.

use std::time::Duration;

use fieldpass_protocol::ids::{AppId, ordered_uuid};
use fieldpass_protocol::time::{DAY, Timestamp};
use fieldpass_protocol::words;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Webhook;
use crate::base::db::{Conn, Db, DbResult, ROWS_AT_ONCE, Topic, Tx, record, sql, word_column};
use crate::field::events::{self, EventType, Feed};
use crate::platform::audit::Event;
use crate::platform::authority::AppAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::ids::WebhookId;
use crate::platform::paging::{Page, Paging};
use crate::platform::steady_time::TimeReading;

/// One that failed is kept until it is sent again, or its webhook is deleted.
const DELIVERED_KEPT: Duration = DAY.saturating_mul(14);

words! {
    #[derive(JsonSchema)]
    pub enum DeliveryStatus {
        Pending = "pending",
        Delivered = "delivered",
        /// The hub has given up.
        Failed = "failed",
    }
}
word_column!(DeliveryStatus);

record! {
    #[derive(Serialize, JsonSchema)]
    #[schemars(rename = "WebhookDelivery")]
    pub struct Delivery {
        pub number: i64,
        /// The `webhook-id` header. It is the same at every try.
        pub message_id: String,
        #[serde(rename = "type")]
        pub event_type: EventType,
        #[serde(skip)]
        pub position: i64,
        pub status: DeliveryStatus,
        pub tries: u32,
        pub queued_at: Timestamp,
        #[serde(skip)]
        pub first_tried_at: Option<Timestamp>,
        pub tried_at: Option<Timestamp>,
        /// Why the last try failed.
        pub failure: Option<String>,
    }
}

struct NewDelivery {
    message_id: String,
    event_type: EventType,
    position: i64,
}

async fn insert(
    tx: &mut Tx,
    webhook: WebhookId,
    new: &[NewDelivery],
    due_at: Timestamp,
    now: Timestamp,
) -> DbResult<()> {
    let numbers = sql!(
        "UPDATE webhooks SET last_number = last_number + $2 WHERE id = $1 RETURNING last_number",
        webhook,
        new.len() as i64
    );
    let (last,): (i64,) = numbers.one(tx).await?;
    let numbered = Vec::from_iter((last - new.len() as i64 + 1..).zip(new));
    for chunk in numbered.chunks(ROWS_AT_ONCE) {
        let insert = sql!(
            "INSERT INTO webhook_deliveries (webhook_id, due_at, queued_at, status, tries, number, message_id, type, position) VALUES ",
            webhook,
            due_at,
            now
        );
        let insert = insert.list(chunk, |insert, (number, new)| {
            insert
                .push("($1, $2, $3, 'pending', 0")
                .and(number)
                .and(&new.message_id)
                .and(&new.event_type)
                .and(&new.position)
                .push(")")
        });
        insert.run(tx).await?;
    }
    Ok(())
}

/// Makes deliveries from up to `most` of each feed's next items. The webhook's row must be locked.
pub(super) async fn take_from_feeds(
    tx: &mut Tx,
    webhook: &Webhook,
    most: u32,
    now: Timestamp,
) -> DbResult<()> {
    let app = &webhook.app_id;
    let mut new = Vec::new();
    let mut captures_to = tx.last_position(&Feed::Captures.counter(app)).await?;
    if webhook.wants(EventType::CaptureDelivered) {
        let captures = sql!(
            "SELECT position, id FROM captures WHERE app_id = $1 AND position > $2 AND position <= $3 ORDER BY position LIMIT $4",
            *app,
            webhook.captures_to,
            captures_to,
            most
        );
        for (position, message_id) in captures.all(tx).await? {
            new.push(NewDelivery { message_id, event_type: EventType::CaptureDelivered, position });
            captures_to = position;
        }
    }
    let mut positions = [webhook.capture_events_to, webhook.device_events_to];
    for (feed, to) in [Feed::CaptureEvents, Feed::DeviceEvents].into_iter().zip(&mut positions) {
        for event in events::after(tx, app, feed, *to, most).await? {
            *to = event.position;
            new.push(NewDelivery {
                message_id: event.id,
                event_type: event.event_type,
                position: event.position,
            });
        }
    }
    new.retain(|new| webhook.wants(new.event_type));
    insert(tx, webhook.id, &new, now, now).await?;
    let [capture_events_to, device_events_to] = positions;
    sql!(
        "UPDATE webhooks SET captures_to = $2, capture_events_to = $3, device_events_to = $4 WHERE id = $1",
        webhook.id,
        captures_to,
        capture_events_to,
        device_events_to
    )
    .run(tx)
    .await
    .map(drop)
}

/// About how many events the webhook has still to deliver.
pub async fn backlog(conn: &mut Conn, webhook: &Webhook) -> DbResult<u64> {
    let pending = sql!(
        "SELECT COUNT(*) FROM webhook_deliveries WHERE webhook_id = $1 AND status = 'pending'",
        webhook.id
    );
    let (mut count,): (i64,) = pending.one(conn).await?;
    for (feed, taken_to) in [
        (Feed::Captures, webhook.captures_to),
        (Feed::CaptureEvents, webhook.capture_events_to),
        (Feed::DeviceEvents, webhook.device_events_to),
    ] {
        if EventType::ALL
            .iter()
            .any(|event_type| event_type.feed() == Some(feed) && webhook.wants(*event_type))
        {
            count += conn.last_position(&feed.counter(&webhook.app_id)).await? - taken_to;
        }
    }
    Ok(count.max(0).unsigned_abs())
}

#[derive(Default, Deserialize, JsonSchema)]
pub struct DeliveryFilter {
    pub status: Option<DeliveryStatus>,
}

/// Newest first.
pub async fn list(
    conn: &mut Conn,
    webhook: &Webhook,
    filter: &DeliveryFilter,
    paging: &Paging,
) -> OpResult<Page<Delivery>> {
    let query =
        sql!("SELECT *, type AS event_type FROM webhook_deliveries WHERE webhook_id = $1", webhook.id)
            .push(match filter.status {
                Some(DeliveryStatus::Pending) => " AND status = 'pending'",
                Some(DeliveryStatus::Delivered) => " AND status = 'delivered'",
                Some(DeliveryStatus::Failed) => " AND status = 'failed'",
                None => "",
            })
            .filter(" AND number < ", &paging.after::<i64>()?);
    Ok(paging
        .page(paging.order(query, "number DESC").all(conn).await?, |delivery: &Delivery| delivery.number))
}

/// Ends any pause after failures, and wakes the senders.
async fn send_now(tx: &mut Tx, id: WebhookId) -> DbResult<()> {
    tx.announce(Topic::webhooks());
    sql!("UPDATE webhooks SET due_at = 0 WHERE id = $1 AND failures > 0", id).run(tx).await.map(drop)
}

/// Queues a `webhook.test`, ahead of any backlog. It is tried once.
pub async fn test(db: &Db, authority: &AppAuthority, app: &AppId, id: WebhookId) -> OpResult<Webhook> {
    let mut tx = db.begin_in(authority.org).await?;
    let webhook = super::require(&mut tx, authority, app, id).await?;
    let message_id = ordered_uuid(authority.now).to_string();
    let new = NewDelivery { message_id, event_type: EventType::WebhookTest, position: 0 };
    insert(&mut tx, id, &[new], Timestamp::default(), authority.now).await?;
    send_now(&mut tx, id).await?;
    tx.commit().await?;
    Ok(webhook)
}

/// Sends one delivery again, or else all that have not been taken. Returns how many.
pub async fn replay(
    db: &Db,
    authority: &AppAuthority,
    app: &AppId,
    id: WebhookId,
    number: Option<i64>,
) -> OpResult<u64> {
    let mut tx = db.begin_in(authority.org).await?;
    super::require(&mut tx, authority, app, id).await?;
    // The sender locks the webhook before its deliveries too.
    sql!("UPDATE webhooks SET failures = failures WHERE id = $1", id).run(&mut tx).await?;
    let update = sql!(
        "UPDATE webhook_deliveries SET status = 'pending', due_at = $2, first_tried_at = NULL WHERE webhook_id = $1",
        id,
        authority.now
    );
    let update = match number {
        Some(number) => update.push(" AND number = ").value(&number),
        None => update.push(" AND status <> 'delivered' AND tries > 0"),
    };
    let count = update.run(&mut tx).await?;
    if count == 0 && number.is_some() {
        return Err(OpError::not_found("delivery"));
    }
    send_now(&mut tx, id).await?;
    let details = json!({ "id": id, "number": number, "count": count });
    authority.did(Event::WebhookReplayed).app(app).details(details).record(&mut tx).await?;
    tx.commit().await?;
    Ok(count)
}

pub async fn sweep(tx: &mut Tx, time: TimeReading) -> DbResult<()> {
    sql!(
        "DELETE FROM webhook_deliveries WHERE (webhook_id, number) IN
           (SELECT webhook_id, number FROM webhook_deliveries WHERE status = 'delivered' AND tried_at < $1 LIMIT 5000)",
        time.before(DELIVERED_KEPT)
    )
    .run(tx)
    .await
    .map(drop)
}
