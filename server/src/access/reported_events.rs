//! Events that an app reports. Each is named `reported.` and the app's own word, so that none can pass for the hub's.

use fieldpass_protocol::ids::{Kind, UserId};
use fieldpass_protocol::limits::KIB;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::access::tokens::service_tokens::Service;
use crate::directory::people;
use crate::platform::audit::{Actor, EventResult};
use crate::platform::error::{OpError, OpResult};
use crate::platform::origin::Origin;
use crate::platform::state::Platform;

const DETAILS_BYTES: usize = 8 * KIB;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ReportedEvent {
    /// The app's own word for it, such as `report.exported`.
    event: Kind,
    #[serde(default)]
    result: EventResult,
    /// Who did it: a token's `sub`.
    actor_id: Option<UserId>,
    /// Whom it is about. It is the actor unless given.
    user_id: Option<UserId>,
    /// Up to 8 KiB. For a change, use `before` and `after`.
    #[serde(default)]
    details: Map<String, Value>,
}

#[derive(Serialize, JsonSchema)]
pub struct Recorded {
    /// Its name in the log.
    event: String,
}

pub async fn record(
    platform: &Platform,
    service: &Service,
    origin: Origin,
    report: ReportedEvent,
) -> OpResult<Recorded> {
    let details = Value::Object(report.details);
    if details.to_string().len() > DETAILS_BYTES {
        return Err(OpError::invalid(format!("details must be at most {} KiB.", DETAILS_BYTES / KIB)));
    }
    let mut tx = platform.db.begin().await?;
    for id in [report.actor_id, report.user_id].into_iter().flatten() {
        let known = people::find(&mut tx, id).await?.filter(|user| user.org_id == service.org_id);
        known.ok_or_else(|| OpError::invalid(format!("There is no person {id}.")))?;
    }
    let actor = Actor { org: service.org_id, user: report.actor_id, origin, now: platform.now() };
    let event = format!("reported.{}", report.event);
    actor
        .entry(event.clone(), report.result)
        .user(report.user_id.or(report.actor_id))
        .app(&service.app_id)
        .details(details)
        .record(&mut tx)
        .await?;
    tx.commit().await?;
    Ok(Recorded { event })
}
