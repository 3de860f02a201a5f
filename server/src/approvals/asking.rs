//! A person asks for a role, for themselves or for their staff.

use fieldpass_protocol::ids::{AppId, CountryId, PlantId, ProjectId, Role};
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Approver, Filing, Request, Subject, app_admins, file};
use crate::access::authority::{It, forbidden};
use crate::access::effective;
use crate::access::grants::{NewGrant, Source};
use crate::access::place::Place;
use crate::access::proposal::Proposal;
use crate::audit::Actor;
use crate::hub::Hub;
use crate::people::{self, User};
use crate::text::{Email, Remark};
use crate::web::problem::{Outcome, Problem};
use crate::{apps, chart};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Ask {
    pub app: AppId,
    pub role: Role,
    pub plant: Option<PlantId>,
    pub project: Option<ProjectId>,
    pub country: Option<CountryId>,
    /// Someone below the asker in the org chart. Without it, the asker.
    #[serde(rename = "for")]
    pub staff: Option<Email>,
    pub reason: Remark,
    pub expires_at: Option<Timestamp>,
}

/// A role is as sensitive as its app, or as its most sensitive permission.
pub async fn ask(hub: &Hub, actor: &Actor, asker: &User, ask: Ask) -> Outcome<Request> {
    let Ask { app, role, plant, project, country, staff, reason, expires_at } = ask;
    let mut tx = hub.db.begin_exclusive().await?;
    let app = apps::require(&mut tx, actor.org, &app).await?;
    if app.is_console() {
        return Err(forbidden("The hub's own roles are given by IT, not asked for."));
    }
    let user = match staff.filter(|staff| staff.key() != asker.email.key()) {
        None => asker.clone(),
        Some(staff) => {
            match people::with_addresses(&mut tx, actor.org, &[staff.key()]).await?.into_values().next() {
                Some(user) if chart::manages(&mut tx, asker, &user).await? => user,
                _ => {
                    return Err(forbidden(format!(
                        "{staff} is not below you in the org chart, so they must ask for themselves."
                    )));
                }
            }
        }
    };
    if !app.providers.contains(&user.provider_id) || !app.active {
        return Err(Problem::invalid(format!(
            "{} is switched off, or does not take the account that {} has.",
            app.name, user.email
        )));
    }
    let tier = app.tier_of(app.roles.get(&role).into_iter().flatten());
    let grant = NewGrant {
        place: Place { plant, project, country },
        expires_at,
        reason: Some(reason.clone()),
        source: Source::Request,
        ..NewGrant::of(app.id.clone(), role)
    };
    let lasts =
        |end: Option<Timestamp>| end.unwrap_or(Timestamp::MAX) >= expires_at.unwrap_or(Timestamp::MAX);
    let held = effective::of(&mut tx, &user, Some(&app.id), actor.now).await?;
    if held.iter().any(|held| held.slot() == grant.slot() && lasts(held.expires_at)) {
        return Err(Problem::conflict(format!("{} has that role already.", user.email)));
    }
    let proposal = Proposal::new(user.id, grant);
    proposal.vet(hub, &mut tx, &*It::of_the_hub(actor.clone())).await?;

    let by_tier = Approver::of_tier(tier);
    // What an admin or a review has withheld, a manager cannot simply hand back.
    let is_withheld = crate::access::exclusions::of_people(&mut tx, &[user.id])
        .await?
        .iter()
        .any(|exclusion| exclusion.app_id == app.id);
    let needs_admin = (user.id == asker.id || is_withheld)
        && (by_tier.is_none() || !app_admins(&mut tx, actor, &app.id).await?.is_empty());
    let filing = Filing {
        summary: proposal.in_words(&user, &app),
        app: app.id,
        subject: Subject::Grants(vec![proposal]),
        reason: Some(reason),
        approvers: needs_admin.then_some(Approver::AppAdmin).into_iter().chain(by_tier).collect(),
    };
    let request = file(hub, &mut tx, actor, filing).await?;
    tx.commit().await?;
    Ok(request)
}
