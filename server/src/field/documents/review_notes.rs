//! Tells an operator what a reviewer has said of their capture, by a document that only they get.

use std::collections::BTreeMap;
use std::time::Duration;

use fieldpass_protocol::ids::{AppId, CaptureId, Collection, OrgId, PlantId, UserId};
use fieldpass_protocol::json;
use fieldpass_protocol::review::{COLLECTION, ReviewNote};
use fieldpass_protocol::time::{DAY, Timestamp};

use super::log::{CheckedChange, DocumentLog, DocumentVersion, StoredAudience};
use crate::base::db::{DbResult, Tx, sql};
use crate::base::text::literal;
use crate::platform::error::{OpError, OpResult};

/// A capture that was sent back has its note until it is dealt with.
const KEPT: Duration = DAY.saturating_mul(14);

pub fn must_not_be(collection: &Collection) -> OpResult<()> {
    match collection.as_str() == COLLECTION {
        true => Err(OpError::invalid(format!("The collection {COLLECTION} is the hub's own."))),
        false => Ok(()),
    }
}

async fn append(
    tx: &mut Tx,
    app: &AppId,
    org: OrgId,
    changes: Vec<CheckedChange>,
    now: Timestamp,
) -> DbResult<()> {
    DocumentLog { app, org, collection: &literal(COLLECTION) }.append(tx, changes, now).await.map(drop)
}

/// Whom a note is for.
pub struct Addressee<'a> {
    pub app: &'a AppId,
    pub org: OrgId,
    pub plant: &'a PlantId,
    pub operator: UserId,
}

/// It replaces any earlier note about the same capture.
pub async fn send(tx: &mut Tx, to: Addressee<'_>, note: &ReviewNote) -> DbResult<()> {
    let audience = StoredAudience {
        plant_id: to.plant.to_string(),
        role: String::new(),
        operator_id: to.operator.to_string(),
    };
    let version = DocumentVersion { audience, body: json::to_string(note).into() };
    let change = CheckedChange { key: note.capture.id.to_string(), version: Some(version) };
    append(tx, to.app, to.org, vec![change], note.at).await
}

/// Deletes the notes about these captures, from phones too.
pub async fn take_back(
    tx: &mut Tx,
    app: &AppId,
    org: OrgId,
    captures: &[CaptureId],
    now: Timestamp,
) -> DbResult<()> {
    let keys: Vec<String> = captures.iter().map(ToString::to_string).collect();
    let live = sql!(
        "SELECT key FROM documents WHERE app_id = $1 AND org_id = $2 AND collection = $3 AND body IS NOT NULL AND key",
        *app,
        org,
        COLLECTION.to_owned()
    );
    let live = live.within(&keys).all::<(String,)>(tx).await?;
    if live.is_empty() {
        return Ok(());
    }
    append(tx, app, org, live.into_iter().map(|(key,)| CheckedChange { key, version: None }).collect(), now)
        .await
}

pub async fn sweep(tx: &mut Tx, now: Timestamp) -> DbResult<()> {
    // Inside a comment or a payload these quotes would be escaped.
    let old = sql!(
        r#"SELECT app_id, org_id, key FROM documents WHERE collection = 'fieldpass.reviews' AND body IS NOT NULL
           AND written_at < $1 AND body NOT LIKE '%"state":"returned"%' ORDER BY written_at LIMIT 500"#,
        now - KEPT
    );
    let mut by_app = BTreeMap::<(AppId, OrgId), Vec<CaptureId>>::new();
    for (app, org, id) in old.all(tx).await? {
        by_app.entry((app, org)).or_default().push(id);
    }
    for ((app, org), captures) in by_app {
        take_back(tx, &app, org, &captures, now).await?;
    }
    Ok(())
}
