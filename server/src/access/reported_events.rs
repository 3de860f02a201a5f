//! Events that an app reports. Each is named `reported.` and the app's own word, so that none can pass for the hub's.

use std::sync::Arc;

use axum::extract::State;
use fieldpass_protocol::ids::{AppId, Kind, UserId};
use fieldpass_protocol::limits::KIB;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::access::tokens::service_tokens::Service;
use crate::directory::people;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{JsonBody, Path};
use crate::fronts::web::openapi::Created;
use crate::fronts::web::origin::Origin;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::{Actor, Verdict};

const DETAILS_BYTES: usize = 8 * KIB;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Report {
    /// The app's own word for it, such as `report.exported`.
    event: Kind,
    #[serde(default)]
    result: Verdict,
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

pub async fn report(
    State(hub): State<Arc<Hub>>,
    service: Service,
    origin: Origin,
    Path(app): Path<AppId>,
    JsonBody(report): JsonBody<Report>,
) -> Outcome<Created<Recorded>> {
    service.must_be(&app)?;
    let details = Value::Object(report.details);
    if details.to_string().len() > DETAILS_BYTES {
        return Err(Problem::invalid(format!("details must be at most {} KiB.", DETAILS_BYTES / KIB)));
    }
    let mut tx = hub.db.begin().await?;
    for id in [report.actor_id, report.user_id].into_iter().flatten() {
        let known = people::find(&mut tx, id).await?.filter(|user| user.org_id == service.org_id);
        known.ok_or_else(|| Problem::invalid(format!("There is no person {id}.")))?;
    }
    let (actor, event) = (
        Actor { org: service.org_id, user: report.actor_id, origin, now: hub.now() },
        format!("reported.{}", report.event),
    );
    actor
        .entry(event.clone(), report.result)
        .user(report.user_id.or(report.actor_id))
        .app(&app)
        .details(details)
        .record(&mut tx)
        .await?;
    tx.commit().await?;
    Ok(Created(Recorded { event }))
}
