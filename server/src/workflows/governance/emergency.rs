//! Emergency access: taken at once on a justification, soon over, and reviewed afterwards.

use std::collections::BTreeSet;
use std::time::Duration;

use fieldpass_protocol::ids::{AppId, Role};
use fieldpass_protocol::time::DAY;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::access::apps::{self, App};
use crate::access::gate;
use crate::access::grants::{self, Grant, NewGrant, Source};
use crate::base::db::sql;
use crate::base::text::Remark;
use crate::directory::people::User;
use crate::fronts::hub::Hub;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::{Actor, Event};
use crate::platform::authority::{It, forbidden};
use crate::platform::place::Place;
use crate::workflows::approvals::{self, Approver, Filing, Kind, RequestId, Status, Subject};

const SHORTEST_JUSTIFICATION: usize = 10;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct EmergencyRule {
    pub role: Role,
    /// Those who hold one of these may take it, where they hold that.
    pub open_to: Vec<Role>,
    /// From five minutes to a day.
    pub seconds: u32,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Emergency {
    pub app: AppId,
    pub justification: Remark,
}

/// Where the holder of these could take it. Emergency access never leads to more of it.
pub fn open_at(app: &App, held: &[Grant]) -> BTreeSet<Place> {
    let qualifies = |grant: &&Grant| {
        grant.source != Source::Emergency
            && app.emergency.as_ref().is_some_and(|rule| rule.open_to.contains(&grant.role))
    };
    held.iter().filter(qualifies).map(|grant| grant.place.clone()).collect()
}

/// It gives nothing once the role that it rests on has gone.
pub fn drop_unfounded(app: &App, held: &mut Vec<Grant>) {
    if held.iter().any(|grant| grant.source == Source::Emergency) {
        let places = open_at(app, held);
        held.retain(|grant| grant.source != Source::Emergency || places.contains(&grant.place));
    }
}

/// Separation rules do not stop it. A repeat while it lasts changes nothing.
pub async fn take(hub: &Hub, actor: &Actor, user: &User, asked: Emergency) -> Outcome<Vec<Grant>> {
    let mut tx = hub.db.begin_exclusive().await?;
    let app = apps::require(&mut tx, actor.org, &asked.app).await?;
    let access = gate::standing(hub, &mut tx, &app, user.id, None)
        .await?
        .map_err(|denial| forbidden(denial.sentence(&app.name)))?;
    let places = open_at(&app, &access.grants);
    let rule = app.emergency.as_ref().filter(|_| !places.is_empty());
    let rule =
        rule.ok_or_else(|| forbidden(format!("{} has no emergency access for your roles.", app.name)))?;
    if asked.justification.as_str().chars().count() < SHORTEST_JUSTIFICATION {
        return Err(Problem::invalid("Say in a few words what the emergency is."));
    } else if access.is_emergency() {
        return Ok(access.grants.into_iter().filter(|grant| grant.source == Source::Emergency).collect());
    }
    let rejected = sql!(
        "SELECT id FROM requests WHERE requester_id = $1 AND (app_id = $2 AND kind = $3 AND status = $4 AND settled_at > $5) = TRUE LIMIT 1",
        user.id,
        app.id,
        Kind::Emergency,
        Status::Rejected,
        actor.now - DAY
    );
    if rejected.optional::<(RequestId,)>(&mut tx).await?.is_some() {
        return Err(forbidden(
            "Your emergency access was rejected less than a day ago. Ask IT for the role.",
        ));
    }
    let (it, mut taken) = (It::of_the_hub(actor.clone()), Vec::new());
    // So that it ends with the role that it rests on, if that is due to.
    let end = (actor.now + Duration::from_secs(rule.seconds.into())).min(access.ends_at());
    for place in places {
        let new = NewGrant {
            place,
            expires_at: Some(end),
            reason: Some(asked.justification.clone()),
            source: Source::Emergency,
            ..NewGrant::of(app.id.clone(), rule.role.clone())
        };
        let grant = grants::grant(&mut tx, &it, user, new).await?;
        let filing = Filing {
            app: app.id.clone(),
            subject: Subject::Emergency(grant.id),
            summary: format!(
                "Emergency access as {}{} in {}, taken by {}",
                grant.role, grant.place, app.name, user.email
            ),
            reason: Some(asked.justification.clone()),
            approvers: vec![Approver::Security],
        };
        let review = approvals::file(hub, &mut tx, actor, filing).await?;
        sql!("UPDATE grants SET request_id = $2 WHERE id = $1", grant.id, review.id).run(&mut tx).await?;
        taken.push(Grant { request_id: Some(review.id), ..grant });
    }
    let details = json!({ "justification": asked.justification, "role": rule.role, "until": end });
    actor.did(Event::EmergencyAccess).user(user.id).app(&app.id).details(details).record(&mut tx).await?;
    tx.commit().await?;
    Ok(taken)
}
