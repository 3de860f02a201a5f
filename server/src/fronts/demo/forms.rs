//! Sample forms and work orders, for a demo that serves the operator app.

use fieldpass_protocol::time::Timestamp;
use serde_json::{Map, Value};

use crate::access::apps;
use crate::base::db::{Tx, facts};
use crate::base::text::literal;
use crate::field::documents;
use crate::platform::audit;
use crate::platform::error::{OpError, OpResult};

/// Only once, so that a restart does not undo what somebody has published since.
pub async fn publish_once(tx: &mut Tx, now: Timestamp) -> OpResult<()> {
    let mark = fieldpass_protocol::random::text::<9>().into_bytes();
    if facts::get_or_insert(tx, "demo forms", mark.clone()).await? != mark {
        return Ok(());
    }
    let org = audit::first_org(tx).await?.ok_or_else(|| OpError::not_found("organisation"))?;
    let app = apps::load(tx, &literal("field")).await?;
    let all: Vec<Map<String, Value>> =
        serde_json::from_str(include_str!("documents.json")).map_err(OpError::internal)?;
    for mut document in all {
        let collection = serde_json::from_value(document.remove("collection").unwrap_or_default())
            .map_err(OpError::internal)?;
        let item = serde_json::from_str(&Value::from(document).to_string()).map_err(OpError::internal)?;
        documents::publish(tx, org, &app, &collection, vec![item], now).await?;
    }
    Ok(())
}
