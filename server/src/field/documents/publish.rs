//! An app's backend puts and deletes documents, singly or in bulk.

use std::collections::HashSet;

use fieldpass_protocol::document::present;
use fieldpass_protocol::ids::{AppId, Collection, OrgId, PlantId, Role, UserId};
use fieldpass_protocol::json::{self, BadPayload};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::random;
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::access::apps::{self, App};
use crate::access::tokens::service_tokens::Service;
use crate::base::db::{Topic, Tx, record, sql};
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

record! {
    /// An empty plant, role or operator means any.
    #[derive(PartialEq)]
    struct DocumentVersion {
        plant_id: String,
        role: String,
        operator_id: String,
        body: Option<String>,
    }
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
    let mut tx = platform.db.begin().await?;
    let app = apps::load(&mut tx, app).await?;
    let changed = publish(&mut tx, service.org_id, &app, collection, items, platform.now()).await?;
    if changed > 0 {
        tx.commit().await?;
    }
    Ok(changed)
}

/// Returns how many of the items changed a document.
pub async fn publish(
    tx: &mut Tx,
    org: OrgId,
    app: &App,
    collection: &Collection,
    items: Vec<DocumentChange>,
    now: Timestamp,
) -> OpResult<usize> {
    // A move to another audience takes two positions. Those left unused are simply gaps.
    let first = tx.take_positions(&format!("documents {}", app.id), 2 * items.len() as i64).await?;
    let mut log = DocumentLog { app, org, collection, next: first, now };
    let mut changed = 0;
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
            plants::require(tx, org, plant).await.map_err(name_the_item)?;
        }
        let new = check(tx, org, app, item).await.map_err(name_the_item)?;
        changed += usize::from(log.replace(tx, &key, new).await?);
    }
    if changed > 0 {
        sql!(
            "INSERT INTO document_writes (app_id, position, stamp, written_at) VALUES ($1, $2, $3, $4)",
            app.id,
            log.next - 1,
            random::text::<9>(),
            log.now
        )
        .run(tx)
        .await?;
    }
    Ok(changed)
}

/// Validates an item, and returns the version to store. `None` means a deletion.
async fn check(
    tx: &mut Tx,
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
        Some(named) => Some(operator(tx, org, &named).await?),
        None => None,
    };
    Ok(Some(DocumentVersion {
        plant_id: item.plant.map(|plant| plant.to_string()).unwrap_or_default(),
        role: item.role.map(|role| role.to_string()).unwrap_or_default(),
        operator_id: operator.map(|id| id.to_string()).unwrap_or_default(),
        body: Some(body.get().into()),
    }))
}

async fn operator(tx: &mut Tx, org: OrgId, named: &str) -> OpResult<UserId> {
    let id = named.parse::<UserId>().ok();
    let email = named.parse::<Email>().ok().map(|email| email.key());
    let person = sql!(
        "SELECT id FROM users WHERE org_id = $1 AND (id = $2 OR email_key = $3) ORDER BY active DESC LIMIT 1",
        org,
        id,
        email
    );
    person
        .optional(tx)
        .await?
        .map(|(id,)| id)
        .ok_or_else(|| OpError::invalid("operator is not a registered person's id or email address."))
}

struct DocumentLog<'a> {
    app: &'a App,
    org: OrgId,
    collection: &'a Collection,
    next: i64,
    now: Timestamp,
}

impl DocumentLog<'_> {
    /// Returns whether anything changed.
    async fn replace(&mut self, tx: &mut Tx, key: &str, new: Option<DocumentVersion>) -> OpResult<bool> {
        let old: Option<DocumentVersion> = sql!(
            "SELECT * FROM documents WHERE app_id = $1 AND collection = $2 AND key = $3 AND org_id = $4 AND body IS NOT NULL",
            self.app.id,
            *self.collection,
            key.to_owned(), self.org
        )
        .optional(tx)
        .await?;
        if old == new {
            return Ok(false);
        }
        let same_audience = |old: &DocumentVersion, new: &DocumentVersion| {
            (&old.plant_id, &old.role, &old.operator_id) == (&new.plant_id, &new.role, &new.operator_id)
        };
        // The deletion goes first, so that someone in both audiences ends up with the document.
        let deletion = old
            .filter(|old| new.as_ref().is_none_or(|new| !same_audience(old, new)))
            .map(|old| DocumentVersion { body: None, ..old });
        for version in deletion.into_iter().chain(new) {
            tx.announce(Topic::documents(&self.app.id, version.plant_id.parse().ok().as_ref()));
            sql!(
                "INSERT INTO documents (app_id, collection, key, plant_id, role, operator_id, position, written_at, size, body, org_id)
                 VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)
                 ON CONFLICT (app_id, org_id, collection, key, plant_id, role, operator_id)
                 DO UPDATE SET position = $7, written_at = $8, size = $9, body = $10",
                self.app.id,
                *self.collection,
                key.to_owned(),
                version.plant_id,
                version.role,
                version.operator_id,
                self.next,
                self.now,
                (self.collection.as_str().len() + key.len() + version.body.as_ref().map_or(0, String::len)) as u64,
                version.body, self.org
            )
            .run(tx)
            .await?;
            self.next += 1;
        }
        Ok(true)
    }
}
