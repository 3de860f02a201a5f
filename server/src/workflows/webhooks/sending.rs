//! Sends webhooks' deliveries, in rounds. Each webhook has a task of its own, so a dead receiver delays no other.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use fieldpass_protocol::json;
use fieldpass_protocol::time::{DAY, HOUR, MINUTE, Timestamp};
use futures_util::{StreamExt, stream};
use http::{Request, header};
use serde::Serialize;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::deliveries::{self, Delivery, DeliveryStatus};
use super::{Webhook, seal_context, signature};
use crate::access::apps;
use crate::base::db::{DbResult, Topic, sql};
use crate::base::outbound::{CallError, DeliveryError, FailureKind, Reach, backoff};
use crate::field::captures::feed;
use crate::field::events::{self, EventType, Feed};
use crate::platform::ids::WebhookId;
use crate::platform::state::Platform;
use crate::platform::supplied_addresses;

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const IN_A_ROUND: u32 = 32;
const AT_ONCE: usize = 8;
/// Longer than a round can take. Another node goes on after this, in case this one has died.
const CLAIM: Duration = MINUTE.saturating_mul(2);
/// A receiver that is failing gets one call at a time, at most this far apart.
const LONGEST_PAUSE: Duration = MINUTE;
/// Between two tries of one delivery.
const LONGEST_BACKOFF: Duration = HOUR;
/// From a delivery's first try until the hub gives it up.
const PATIENCE: Duration = DAY.saturating_mul(3);

/// Returns once the hub is stopping and the rounds under way have been recorded.
pub async fn send_until_stopped(platform: &Arc<Platform>) {
    let woken = platform.db.bus.subscribe(vec![Topic::webhooks()]);
    let mut rounds = JoinSet::new();
    let mut busy = HashMap::new();
    loop {
        for id in due(platform)
            .await
            .inspect_err(|error| tracing::warn!(%error, "cannot read the webhooks"))
            .unwrap_or_default()
        {
            if !busy.values().any(|own| *own == id) {
                busy.insert(rounds.spawn(round_or_pause(platform.clone(), id)).id(), id);
            }
        }
        tokio::select! {
            biased;
            () = platform.db.bus.closed() => break,
            Some(ended) = rounds.join_next_with_id() => drop(busy.remove(&ended.map_or_else(|panic| panic.id(), |(id, ())| id))),
            _ = woken.changed_before(Instant::now() + POLL_INTERVAL) => {}
        }
    }
    while rounds.join_next().await.is_some() {}
}

/// A time that is further off than any wait is from a clock that was ahead.
fn latest_due(now: Timestamp) -> Timestamp {
    now + 2 * LONGEST_BACKOFF
}

async fn due(platform: &Platform) -> DbResult<Vec<WebhookId>> {
    let due = sql!(
        "SELECT id FROM webhooks WHERE due_at NOT BETWEEN $1 + 1 AND $2 AND (
           EXISTS (SELECT 1 FROM webhook_deliveries own WHERE webhook_id = id AND status = 'pending' AND own.due_at NOT BETWEEN $1 + 1 AND $2)
           OR captures_to < (SELECT value FROM counters WHERE name = 'captures ' || app_id)
           OR capture_events_to < (SELECT value FROM counters WHERE name = 'capture events ' || app_id)
           OR device_events_to < (SELECT value FROM counters WHERE name = 'device events ' || app_id))",
        platform.now(),
        latest_due(platform.now())
    );
    Ok(due.all(&mut platform.db.read()).await?.into_iter().map(|(id,)| id).collect())
}

async fn round_or_pause(platform: Arc<Platform>, id: WebhookId) {
    if let Err(error) = round(&platform, id).await {
        tracing::warn!(%error, webhook = %id, "a round of deliveries was not recorded; they will be sent again");
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

async fn round(platform: &Platform, id: WebhookId) -> DbResult<()> {
    let Some((webhook, due)) = claim(platform, id).await? else { return Ok(()) };
    let sends: Vec<_> = due.iter().map(|delivery| try_until_stopped(platform, &webhook, delivery)).collect();
    let results: Vec<_> = stream::iter(sends).buffered(AT_ONCE).collect().await;
    let tried = due.iter().zip(results).filter_map(|(delivery, result)| Some((delivery, result?)));
    record(platform, &webhook, tried.collect()).await
}

async fn claim(platform: &Platform, id: WebhookId) -> DbResult<Option<(Webhook, Vec<Delivery>)>> {
    let mut tx = platform.db.begin().await?;
    let now = platform.now();
    let claim = sql!(
        "UPDATE webhooks SET due_at = $4 WHERE id = $1 AND due_at NOT BETWEEN $2 + 1 AND $3 RETURNING *",
        id,
        now,
        latest_due(now),
        now + CLAIM
    );
    let Some(webhook): Option<Webhook> = claim.optional(&mut tx).await? else { return Ok(None) };
    let most = if webhook.failures > 0 { 1 } else { IN_A_ROUND };
    // More are made only when all have had a try, so that a long outage leaves the rest in the feeds.
    let untried = sql!(
        "SELECT number FROM webhook_deliveries WHERE webhook_id = $1 AND status = 'pending' AND due_at <= $2 AND tries = 0 LIMIT 1",
        id,
        now
    );
    if untried.optional::<(i64,)>(&mut tx).await?.is_none() {
        deliveries::take_from_feeds(&mut tx, &webhook, IN_A_ROUND, now).await?;
    }
    let due = sql!(
        "SELECT *, type AS event_type FROM webhook_deliveries
         WHERE webhook_id = $1 AND status = 'pending' AND due_at NOT BETWEEN $2 + 1 AND $3 ORDER BY due_at, number LIMIT $4",
        id,
        now,
        latest_due(now),
        most
    );
    let due = due.all(&mut tx).await?;
    tx.commit().await.map(|()| Some((webhook, due)))
}

/// `None` if the hub stopped first.
async fn try_until_stopped(
    platform: &Platform,
    webhook: &Webhook,
    delivery: &Delivery,
) -> Option<Result<(), DeliveryError>> {
    tokio::select! {
        sent = send(platform, webhook, delivery) => Some(sent),
        () = platform.db.bus.closed() => None,
    }
}

#[derive(Serialize)]
struct Body<T> {
    #[serde(rename = "type")]
    event_type: EventType,
    timestamp: Timestamp,
    data: T,
}

async fn body_of(
    platform: &Platform,
    webhook: &Webhook,
    delivery: &Delivery,
) -> Result<String, DeliveryError> {
    let Delivery { event_type, position, queued_at, .. } = *delivery;
    let app = &webhook.app_id;
    let body = match event_type.feed() {
        Some(Feed::Captures) => {
            (feed::at(platform, app, position).await.map_err(DeliveryError::temporary)?)
                .map(|(timestamp, data)| json::to_string(&Body { event_type, timestamp, data }))
        }
        Some(feed) => (events::at(&mut platform.db.read(), app, feed, position).await?)
            .map(|event| json::to_string(&Body { event_type, timestamp: event.timestamp, data: event.data })),
        None => Some(json::to_string(&Body {
            event_type,
            timestamp: queued_at,
            data: serde_json::json!({ "app": app }),
        })),
    };
    body.ok_or_else(|| DeliveryError::new(FailureKind::Expired, "the capture has passed its retention"))
}

async fn send(platform: &Platform, webhook: &Webhook, delivery: &Delivery) -> Result<(), DeliveryError> {
    let body = body_of(platform, webhook, delivery).await?;
    let key = platform
        .keys
        .master
        .open(&seal_context(webhook.id), &webhook.sealed_secret)
        .map_err(DeliveryError::temporary)?;
    let mut request = Request::post(&webhook.url).header(header::CONTENT_TYPE, "application/json");
    for (name, value) in signature::headers(&key, &delivery.message_id, platform.now(), &body) {
        request = request.header(name, value);
    }
    let conn = &mut platform.db.read();
    let reach = match apps::load(conn, &webhook.app_id).await?.org_id {
        Some(owner) => supplied_addresses::reach(conn, owner).await?,
        None => Reach::Guarded,
    };
    let reply =
        platform.outbound.call_within(reach, request.body(body.into_bytes()).map_err(CallError::from)?).await;
    DeliveryError::unless_success(&reply.map_err(CallError::without_url)?, platform.now())
}

async fn record(
    platform: &Platform,
    webhook: &Webhook,
    tried: Vec<(&Delivery, Result<(), DeliveryError>)>,
) -> DbResult<()> {
    let now = platform.now();
    let outages = tried
        .iter()
        .filter_map(|(_, sent)| sent.as_ref().err())
        .filter(|error| error.kind == FailureKind::Temporary);
    let asked_wait = outages.map(|error| error.wait).max();
    let (failures, pause) = match asked_wait {
        _ if tried.iter().any(|(_, sent)| sent.is_ok()) => (0, asked_wait.unwrap_or_default()),
        Some(wait) => (webhook.failures + 1, backoff(webhook.failures + 1, LONGEST_PAUSE).max(wait)),
        None => (webhook.failures, Duration::ZERO),
    };
    let mut tx = platform.db.begin().await?;
    sql!("UPDATE webhooks SET failures = $2, due_at = $3 WHERE id = $1", webhook.id, failures, now + pause)
        .run(&mut tx)
        .await?;
    // A receiver that is back need not wait out the back-off of what it missed.
    if failures == 0 && webhook.failures > 1 {
        sql!("UPDATE webhook_deliveries SET due_at = $2 WHERE webhook_id = $1 AND status = 'pending' AND due_at > $2", webhook.id, now)
            .run(&mut tx)
            .await?;
    }
    let gives_up_before = platform.steady_time.read().before(PATIENCE);
    for (delivery, sent) in tried {
        let is_last_try = delivery.event_type == EventType::WebhookTest
            || delivery.first_tried_at.is_some_and(|first| first < gives_up_before);
        let status = match &sent {
            Ok(()) => DeliveryStatus::Delivered,
            Err(error) if is_last_try || error.kind != FailureKind::Temporary => DeliveryStatus::Failed,
            Err(_) => DeliveryStatus::Pending,
        };
        sql!(
            "UPDATE webhook_deliveries SET status = $3, tries = tries + 1, tried_at = $4, first_tried_at = COALESCE(first_tried_at, $4),
               due_at = $5, failure = $6 WHERE webhook_id = $1 AND number = $2",
            webhook.id,
            delivery.number,
            status,
            now,
            now + backoff(delivery.tries + 1, LONGEST_BACKOFF),
            sent.err().map(|error| error.printable_cause())
        )
        .run(&mut tx)
        .await?;
    }
    tx.commit().await
}
