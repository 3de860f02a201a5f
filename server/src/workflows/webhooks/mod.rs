//! Webhooks: the hub calls an app's backend for each capture, each event about one, and each change to a device.
//!
//! An app's feeds are the queue. They are written in the transaction of the cause, so no event is lost, and an upload
//! does no more work. Each webhook has a position in each feed, and turns what follows it into deliveries a few at a
//! time. A receiver that is down for a week therefore costs no space.

pub mod deliveries;
pub mod sending;
mod signature;

use fieldpass_protocol::ids::{AppId, OrgId};
use fieldpass_protocol::random;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use url::Url;

use crate::access::apps;
use crate::base::db::{Conn, DbResult, ExclusiveTx, Json, record, sql};
use crate::field::events::{EventType, Feed};
use crate::platform::audit::{Actor, Event};
use crate::platform::authority::AppAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::ids::WebhookId;
use crate::platform::journal::Revoked;
use crate::platform::state::Platform;
use crate::platform::supplied_addresses;

const MOST_FOR_AN_APP: usize = 10;

record! {
    #[derive(Serialize, JsonSchema)]
    pub struct Webhook {
        pub id: WebhookId,
        #[serde(rename = "app")]
        pub app_id: AppId,
        pub url: String,
        /// Empty means every type, including those of later releases.
        pub types: Json<Vec<EventType>>,
        /// How many tries in a row have failed.
        pub failures: u32,
        pub created_at: Timestamp,
        #[serde(skip)]
        sealed_secret: Vec<u8>,
        #[serde(skip)]
        captures_to: i64,
        #[serde(skip)]
        capture_events_to: i64,
        #[serde(skip)]
        device_events_to: i64,
    }
}

impl Webhook {
    fn wants(&self, event_type: EventType) -> bool {
        self.types.is_empty() || self.types.contains(&event_type)
    }

    /// For the audit log. The rest of an address may be a secret.
    fn host(&self) -> Option<String> {
        Url::parse(&self.url).ok()?.host_str().map(String::from)
    }
}

fn seal_context(id: WebhookId) -> String {
    format!("webhook {id}")
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewWebhook {
    pub url: Url,
    /// Without it, every type.
    #[serde(default)]
    pub types: Vec<EventType>,
}

#[derive(Serialize, JsonSchema)]
pub struct CreatedWebhook {
    #[serde(flatten)]
    pub webhook: Webhook,
    /// For checking signatures. It is shown only here.
    pub secret: Secret,
}

pub async fn list(conn: &mut Conn, authority: &AppAuthority, app: &AppId) -> OpResult<Vec<Webhook>> {
    apps::owned(conn, authority, app).await?;
    Ok(sql!("SELECT * FROM webhooks WHERE app_id = $1 ORDER BY id", *app).all(conn).await?)
}

pub async fn require(
    conn: &mut Conn,
    authority: &AppAuthority,
    app: &AppId,
    id: WebhookId,
) -> OpResult<Webhook> {
    let found = list(conn, authority, app).await?.into_iter().find(|webhook| webhook.id == id);
    found.ok_or_else(|| OpError::not_found("webhook"))
}

/// It is called for what happens from now on.
pub async fn create(
    platform: &Platform,
    authority: &AppAuthority,
    app: &AppId,
    mut new: NewWebhook,
) -> OpResult<CreatedWebhook> {
    authority.must_have_stepped_up()?;
    if !apps::owned(&mut platform.db.read(), authority, app).await?.on_devices() {
        return Err(OpError::invalid("Only a device app has captures and devices to hear of."));
    }
    supplied_addresses::must_be_secure("url", &new.url)?;
    supplied_addresses::must_be_callable(platform, authority.org, "url", &new.url).await?;
    new.types.sort();
    new.types.dedup();

    let mut tx = platform.db.begin_exclusive_in(authority.org).await?;
    if list(&mut tx, authority, app).await?.len() >= MOST_FOR_AN_APP {
        return Err(OpError::conflict(format!("An app can have at most {MOST_FOR_AN_APP} webhooks.")));
    }
    let id = WebhookId::generate(authority.now);
    let key = random::bytes::<32>();
    let captures_to = tx.last_position(&Feed::Captures.counter(app)).await?;
    let capture_events_to = tx.last_position(&Feed::CaptureEvents.counter(app)).await?;
    let device_events_to = tx.last_position(&Feed::DeviceEvents.counter(app)).await?;
    let insert = sql!(
        "INSERT INTO webhooks (id, app_id, url, sealed_secret, types, captures_to, capture_events_to, device_events_to,
           last_number, failures, due_at, created_at) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, 0, 0, 0, $9) RETURNING *",
        id,
        *app,
        new.url.to_string(),
        platform.keys.master.seal(&seal_context(id), &key),
        Json(new.types),
        captures_to,
        capture_events_to,
        device_events_to,
        authority.now
    );
    let webhook: Webhook = insert.one(&mut tx).await?;
    let details = json!({ "id": id, "host": webhook.host(), "types": webhook.types });
    authority.did(Event::WebhookCreated).app(app).details(details).record(&mut tx).await?;
    tx.commit().await?;
    Ok(CreatedWebhook { webhook, secret: signature::secret_of(&key) })
}

/// It stays deleted after a restore from an earlier backup.
pub async fn delete(
    platform: &Platform,
    authority: &AppAuthority,
    app: &AppId,
    id: WebhookId,
) -> OpResult<Webhook> {
    let mut tx = platform.db.begin_exclusive_in(authority.org).await?;
    let webhook = require(&mut tx, authority, app, id).await?;
    remove(&mut tx, authority, &webhook).await?;
    platform.journal.record(&mut tx, &[Revoked::Webhook(id)], authority.now).await?;
    tx.commit().await?;
    Ok(webhook)
}

async fn remove(tx: &mut ExclusiveTx, actor: &Actor, webhook: &Webhook) -> DbResult<()> {
    // This waits for a node that is adding deliveries.
    sql!("UPDATE webhooks SET failures = failures WHERE id = $1", webhook.id).run(tx).await?;
    sql!("DELETE FROM webhook_deliveries WHERE webhook_id = $1", webhook.id).run(tx).await?;
    sql!("DELETE FROM webhooks WHERE id = $1", webhook.id).run(tx).await?;
    let details = json!({ "id": webhook.id, "host": webhook.host() });
    actor.did(Event::WebhookDeleted).app(&webhook.app_id).details(details).record(tx).await
}

pub async fn replay_deletions(tx: &mut ExclusiveTx, ids: &[WebhookId], now: Timestamp) -> DbResult<usize> {
    let revived: Vec<Webhook> = sql!("SELECT * FROM webhooks WHERE id").within(ids).all(tx).await?;
    for webhook in &revived {
        let (org,): (OrgId,) = sql!("SELECT org_id FROM apps WHERE id = $1", webhook.app_id).one(tx).await?;
        remove(tx, &Actor::the_hub(org, now), webhook).await?;
    }
    Ok(revived.len())
}
