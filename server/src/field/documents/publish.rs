//! An app's backend puts and deletes documents, singly or in bulk.

use std::collections::HashSet;

use fieldpass_protocol::document::present;
use fieldpass_protocol::ids::{AppId, Collection, OrgId, PlantId, Role, UserId};
use fieldpass_protocol::json::{self, BadPayload};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::log::{CheckedChange, DocumentLog, DocumentVersion, StoredAudience};
use super::review_notes;
use crate::access::apps::{self, App};
use crate::access::tokens::service_tokens::Service;
use crate::base::db::{Conn, ROWS_AT_ONCE, Tx, sql};
use crate::base::text::Email;
use crate::directory::plants;
use crate::platform::error::{OpError, OpResult};
use crate::platform::state::Platform;

const KEY_BYTES: usize = 256;

/// Each of `plant`, `role` and `operator` that is given narrows who gets it.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct DocumentChange {
    /// In bulk only: elsewhere the key is in the path.
    pub key: Option<String>,
    pub plant: Option<PlantId>,
    pub role: Option<Role>,
    /// A person's id or email address.
    pub operator: Option<String>,
    #[serde(default, deserialize_with = "present")]
    pub body: Option<Box<RawValue>>,
    #[serde(default)]
    pub delete: bool,
}

/// Stores all of the items, or none. Returns how many changed a document.
pub async fn write(
    platform: &Platform,
    service: &Service,
    app: &AppId,
    collection: &Collection,
    items: Vec<DocumentChange>,
) -> OpResult<usize> {
    service.must_be(app)?;
    review_notes::must_not_be(collection)?;
    let conn = &mut platform.db.read();
    let app = apps::load(conn, app).await?;
    let changes = check_all(conn, service.org_id, &app, items).await?;
    platform.storage.must_have_room_for_rows(changes.iter().map(CheckedChange::bytes).sum())?;
    let is_large = changes.len() > ROWS_AT_ONCE;

    let mut tx = platform.db.begin_bulk().await?;
    let log = DocumentLog { app: &app.id, org: service.org_id, collection };
    let changed = log.append(&mut tx, changes, platform.now()).await?;
    if changed > 0 {
        tx.commit().await?;
    }
    if is_large {
        platform.db.checkpoint_wal();
    }
    Ok(changed)
}

/// Like [`write`], in a transaction that is open already.
pub async fn publish(
    tx: &mut Tx,
    org: OrgId,
    app: &App,
    collection: &Collection,
    items: Vec<DocumentChange>,
    now: Timestamp,
) -> OpResult<usize> {
    let changes = check_all(tx, org, app, items).await?;
    Ok(DocumentLog { app: &app.id, org, collection }.append(tx, changes, now).await?)
}

async fn check_all(
    conn: &mut Conn,
    org: OrgId,
    app: &App,
    items: Vec<DocumentChange>,
) -> OpResult<Vec<CheckedChange>> {
    let mut changes = Vec::with_capacity(items.len());
    let mut plants_seen = HashSet::new();
    let is_bulk = items.len() > 1;
    for (index, mut item) in items.into_iter().enumerate() {
        let name_the_item = |error: OpError| {
            if is_bulk {
                OpError::new(error.code, format!("items[{index}]: {}", error.detail))
            } else {
                error
            }
        };
        let key = item
            .key
            .take()
            .filter(|key| (1..=KEY_BYTES).contains(&key.len()) && !key.contains(char::is_control));
        let key = key.ok_or_else(|| {
            name_the_item(OpError::invalid(format!(
                "A key must be 1 to {KEY_BYTES} bytes, with no control character."
            )))
        })?;
        if let Some(plant) = item.plant.as_ref().filter(|plant| plants_seen.insert((*plant).clone())) {
            plants::require(conn, org, plant).await.map_err(name_the_item)?;
        }
        changes
            .push(CheckedChange { key, version: check(conn, org, app, item).await.map_err(name_the_item)? });
        // Checking thousands of bodies would otherwise keep other requests off this thread.
        tokio::task::coop::consume_budget().await;
    }
    Ok(changes)
}

/// Validates an item, and returns the version to store. `None` means a deletion.
async fn check(
    conn: &mut Conn,
    org: OrgId,
    app: &App,
    item: DocumentChange,
) -> OpResult<Option<DocumentVersion>> {
    let body = match (item.body, item.delete) {
        (None, true) => return Ok(None),
        (Some(body), false) => body,
        _ => return Err(OpError::invalid("Give either a body, or delete as true.")),
    };
    json::payload(body.get().as_bytes()).map_err(|cause| {
        let code = if cause == BadPayload::TooLarge { Code::TooLarge } else { Code::InvalidRequest };
        OpError::new(code, format!("The document's body is not valid: {cause}."))
    })?;
    if let Some(role) = item.role.as_ref().filter(|role| !app.roles.contains_key(role)) {
        return Err(OpError::invalid(format!("{} has no role {role}.", app.id)));
    }
    let operator = match item.operator {
        Some(named) => Some(operator(conn, org, &named).await?),
        None => None,
    };
    let audience = StoredAudience {
        plant_id: item.plant.map(|plant| plant.to_string()).unwrap_or_default(),
        role: item.role.map(|role| role.to_string()).unwrap_or_default(),
        operator_id: operator.map(|id| id.to_string()).unwrap_or_default(),
    };
    Ok(Some(DocumentVersion { audience, body: Box::<str>::from(body).into() }))
}

async fn operator(conn: &mut Conn, org: OrgId, named: &str) -> OpResult<UserId> {
    let id = named.parse::<UserId>().ok();
    let email = named.parse::<Email>().ok().map(|email| email.key());
    let person = sql!(
        "SELECT id FROM current_users WHERE org_id = $1 AND (id = $2 OR email_key = $3) ORDER BY active DESC LIMIT 1",
        org,
        id,
        email
    );
    person
        .optional(conn)
        .await?
        .map(|(id,)| id)
        .ok_or_else(|| OpError::invalid("operator is not a registered person's id or email address."))
}
