//! Why a person has each of their roles, and why they lack those that they would inherit.

use std::collections::BTreeMap;

use fieldpass_protocol::ids::UserId;
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;

use crate::access::effective::Sources;
use crate::access::exclusions::Exclusion;
use crate::access::grants::{Grant, Source};
use crate::access::templates::Templates;
use crate::access::{apps, gate};
use crate::base::db::{Conn, DbResult};
use crate::directory::groups;
use crate::directory::org_chart::{self, Position};
use crate::directory::people::{self, Person, User};
use crate::platform::state::Platform;
use crate::workflows::approvals::{self, ApprovalStep};

#[derive(Serialize, JsonSchema)]
pub struct Explanation {
    pub person: Person,
    /// From the top of the chart down to their own.
    pub positions: Vec<Position>,
    pub roles: Vec<Traced>,
    /// Overrides that remove or replace, and what the hub or a review has withheld.
    pub exclusions: Vec<Withholding>,
}

#[derive(Serialize, JsonSchema)]
pub struct Traced {
    #[serde(flatten)]
    pub grant: Grant,
    pub app_name: String,
    pub is_primary: bool,
    /// The request's approvers, each with their decision.
    pub approvals: Vec<ApprovalStep>,
    /// Where the role comes from, in words.
    pub why: String,
    /// Why the role does not get them in just now.
    pub obstacle: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Withholding {
    #[serde(flatten)]
    pub exclusion: Exclusion,
    pub withholds: Vec<Grant>,
    pub why: String,
}

fn day(at: Timestamp) -> String {
    format!("{:.10}", at.to_string())
}

async fn name_of(conn: &mut Conn, id: Option<UserId>) -> DbResult<String> {
    Ok(people::find_all(conn, id.as_slice()).await?.pop().map_or_else(|| "the hub".into(), |user| user.name))
}

pub async fn explain(platform: &Platform, conn: &mut Conn, user: &User) -> DbResult<Explanation> {
    let now = platform.now();
    let templates = Templates::all(conn, user.org_id).await?;
    let mut explanation = Explanation {
        person: user.clone().into(),
        positions: Vec::new(),
        roles: Vec::new(),
        exclusions: Vec::new(),
    };
    let Some(sources) = Sources::load(conn, vec![user.clone()], now).await?.pop() else {
        return Ok(explanation);
    };
    if let Some(position) = &sources.position {
        explanation.positions = org_chart::down_to(conn, user.org_id, position).await?;
    }
    let resolved = sources.resolve(&templates, now);
    let mut obstacles = BTreeMap::new();
    for grant in resolved.held {
        let app = apps::load(conn, &grant.app_id).await?;
        let is_primary = !obstacles.contains_key(&grant.app_id);
        if is_primary {
            let denial = gate::current_access(platform, conn, &app, user.id, None).await?.err();
            obstacles.insert(app.id.clone(), denial.map(|denial| denial.sentence(&app.name)));
        }
        let obstacle = match app.offers(&grant.role) {
            true => obstacles.get(&app.id).cloned().flatten(),
            false => Some(format!("{} no longer has this role, or its module is off.", app.name)),
        };
        let is_replacement = sources.exclusions.iter().any(|exclusion| exclusion.grant_id == Some(grant.id));
        let (why, approvals) = why(conn, user, &explanation.positions, &grant, is_replacement).await?;
        explanation.roles.push(Traced {
            grant,
            app_name: app.name.to_string(),
            is_primary,
            approvals,
            why,
            obstacle,
        });
    }
    for exclusion in
        sources.exclusions.into_iter().filter(|exclusion| exclusion.expires_at.is_none_or(|end| end > now))
    {
        let withholds =
            resolved.withheld.iter().filter(|(_, by)| by.id == exclusion.id).map(|(grant, _)| grant.clone());
        let until = exclusion.expires_at.map_or_else(|| "it is lifted".into(), day);
        let by = name_of(conn, exclusion.made_by).await?;
        let why = format!(
            "Withheld by {by} on {}, until {until}. Reason: {}",
            day(exclusion.made_at),
            exclusion.reason
        );
        explanation.exclusions.push(Withholding { withholds: withholds.collect(), exclusion, why });
    }
    Ok(explanation)
}

async fn why(
    conn: &mut Conn,
    user: &User,
    positions: &[Position],
    grant: &Grant,
    is_replacement: bool,
) -> DbResult<(String, Vec<ApprovalStep>)> {
    let request = match grant.request_id {
        Some(id) => approvals::find(conn, user.org_id, id).await?,
        None => None,
    };
    let by = match &request {
        Some(request) => request.requester.name.clone(),
        None => name_of(conn, grant.granted_by).await?,
    };
    let on = day(grant.granted_at);
    let through = grant.through.as_deref().unwrap_or_default();
    let mut why = match grant.source {
        Source::Position => {
            let title = |position: Option<&Position>| {
                position.map(|position| position.title.clone()).unwrap_or_default()
            };
            let own = title(positions.last());
            let template_owner = title(positions.iter().find(|position| position.id == through));
            match user.position_id.as_deref() == Some(through) {
                true => format!("From the position {own}, whose template {by} set on {on}."),
                false => format!(
                    "From the position {own}, which inherits the template that {by} set for {template_owner} on {on}."
                ),
            }
        }
        Source::Group => {
            let name =
                groups::find(conn, user.org_id, through).await?.map(|group| group.name).unwrap_or_default();
            format!("From the group {name}, whose template {by} set on {on}.")
        }
        Source::Emergency => format!("Emergency access, taken on {on}."),
        Source::Request => format!("Asked for by {by}, and given on {on}."),
        Source::Admin if is_replacement => {
            format!("An override by {by} on {on}, in place of what is inherited.")
        }
        Source::Admin => format!("Given by {by} on {on}."),
    };
    let steps = request.map(|request| request.steps.0).unwrap_or_default();
    for step in &steps {
        why.extend(step.decision.iter().map(|decision| {
            format!(" Approved by {} ({}) on {}.", decision.name, step.approver, day(decision.at))
        }));
    }
    why.extend(grant.reason.iter().map(|reason| format!(" Reason: {reason}")));
    Ok((why, steps))
}
