//! Asks an app's policies for a decision: for its backend, for an admin's dry run, or for a capture that has arrived.

use std::sync::Arc;

use fieldpass_policy::{Circumstances, Policies, TARGET};
use fieldpass_protocol::capture::Record;
use fieldpass_protocol::ids::{
    AppId, CaptureId, CountryId, DeviceId, OrgId, Permission, PlantId, ProjectId, UserId,
};
use fieldpass_protocol::policy::{Basis, Book, Decision, Facts, Question};
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{ParsedPolicies, PolicyCache, principal};
use crate::access::apps::{self, App};
use crate::access::effective;
use crate::access::gate::{self, Access};
use crate::access::state::AccessState;
use crate::access::tokens::service_tokens::Service;
use crate::base::db::{Conn, DbResult, Tx};
use crate::directory::{devices, governance, people};
use crate::platform::audit::{Actor, Event};
use crate::platform::authority::AppAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::origin::Origin;
use crate::platform::place::Place;
use crate::platform::state::Platform;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Question")]
pub struct PolicyQuestion {
    /// A token's `sub`.
    pub user: UserId,
    /// A token's `device`, if it has one.
    pub device: Option<DeviceId>,
    /// One of the app's permissions.
    pub action: Permission,
    /// Where it happens. With any of these, only the roles that hold there count.
    pub plant: Option<PlantId>,
    pub project: Option<ProjectId>,
    pub country: Option<CountryId>,
    #[serde(default)]
    pub resource: Facts,
    /// `target` may be a person's id. The hub supplies what it knows of them.
    #[serde(default)]
    pub context: Facts,
}

/// Replaces the context's target with what the hub knows of that person. Only the id is taken from the caller.
async fn look_up_target(
    conn: &mut Conn,
    app: &App,
    org: OrgId,
    context: &mut Facts,
    now: Timestamp,
) -> DbResult<()> {
    let named = context.remove(TARGET);
    let id = named.as_ref().and_then(|target| target.get("id").unwrap_or(target).as_str()?.parse().ok());
    let found = people::find_all(conn, id.as_slice()).await?.pop();
    if let Some(user) = found.filter(|user| user.active && user.org_id == org) {
        let mut grants = effective::of(conn, &user, Some(&app.id), now).await?;
        grants.retain(|grant| app.offers(&grant.role));
        let target = principal(
            conn,
            app,
            &Access { provider: user.provider_id.clone(), user, grants, data_cap: app.tier },
        )
        .await?;
        context.insert(TARGET.into(), Value::Object(target));
    }
    Ok(())
}

/// What a question is decided against.
struct Evaluation<'a> {
    app: &'a App,
    org: OrgId,
    /// With none, roles alone decide.
    policies: Option<&'a Policies>,
    /// The time that the policies see.
    now: Timestamp,
    /// Treat the question as from a device, even if it names none.
    on_device: bool,
}

async fn answer(
    platform: &Platform,
    conn: &mut Conn,
    evaluation: Evaluation<'_>,
    asked: PolicyQuestion,
) -> OpResult<Decision> {
    let Evaluation { app, org, policies, now, on_device } = evaluation;
    let PolicyQuestion { user, device, action, plant, project, country, resource, mut context } = asked;
    people::find(conn, user)
        .await?
        .filter(|user| user.org_id == org)
        .ok_or_else(|| OpError::invalid("user names nobody."))?;
    let device = match device {
        Some(id) => Some(
            devices::find(conn, id)
                .await?
                .filter(|device| device.app_id == app.id && device.org_id == org)
                .ok_or_else(|| OpError::invalid("device names none of this app's."))?,
        ),
        None => None,
    };
    let mut access = match gate::current_access(platform, conn, app, user, device.as_ref()).await? {
        Ok(access) => access,
        Err(denial) => return Ok(Decision::new(Basis::NoAccess, denial.sentence(&app.name))),
    };
    let there = Place { plant, project, country };
    access.grants.retain(|grant| there.limits() == 0 || grant.place.covers(&there));
    let by_role = Decision::by_role(&access.permissions(app), &action);
    let Some(policies) = policies.filter(|_| by_role.allowed) else { return Ok(by_role) };
    look_up_target(conn, app, org, &mut context, platform.now()).await?;
    let circumstances = Circumstances {
        principal: &principal(conn, app, &access).await?,
        now,
        on_device: on_device || device.is_some(),
    };
    Ok(policies.decide(&Question { action, resource, context }, &circumstances))
}

/// A refusal is written to the audit log.
pub async fn decide(
    state: &AccessState,
    service: &Service,
    origin: Origin,
    asked: PolicyQuestion,
) -> OpResult<Decision> {
    let conn = &mut state.db.read();
    let PolicyQuestion { user, device, .. } = asked;
    let action = asked.action.clone();
    let app = apps::load(conn, &service.app_id).await?;
    let parsed = super::of(&state.policies, conn, &app).await?;
    let policies = parsed.as_ref().map(|parsed| &parsed.policies);
    let evaluation =
        Evaluation { app: &app, org: service.org_id, policies, now: state.now(), on_device: false };
    let decision = answer(state, conn, evaluation, asked).await?;
    if !decision.allowed {
        let mut tx = state.db.begin_grouped().await?;
        let actor = Actor { org: service.org_id, user: None, origin, now: state.now() };
        let details = json!({ "action": action, "basis": decision.basis, "policies": decision.policies });
        actor
            .did(Event::PolicyDenied)
            .user(user)
            .app(&app.id)
            .device(device)
            .details(details)
            .record(&mut tx)
            .await?;
        tx.commit().await?;
    }
    Ok(decision)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct DryRun {
    /// To try in place of the saved ones.
    pub policies: Option<Book>,
    pub question: PolicyQuestion,
    /// For `context.now`, `hour` and `weekday`.
    pub at: Option<Timestamp>,
    /// As if from a device, without naming one.
    #[serde(default)]
    pub on_device: bool,
}

pub async fn dry_run(
    platform: &Platform,
    authority: &AppAuthority,
    app: &AppId,
    run: DryRun,
) -> OpResult<Decision> {
    let conn = &mut platform.db.read();
    let now = run.at.unwrap_or(authority.now);
    let app = apps::owned(conn, authority, app).await?;
    let book = match run.policies {
        Some(book) => book,
        None => super::read(conn, authority, &app.id).await?,
    };
    let policies = match book.text.trim().is_empty() {
        true => None,
        false => {
            Some(super::checked(&app, &governance::of(conn, authority.org).await?, book).await?.policies)
        }
    };
    let evaluation = Evaluation {
        app: &app,
        org: authority.org,
        policies: policies.as_ref(),
        now,
        on_device: run.on_device,
    };
    answer(platform, conn, evaluation, run.question).await
}

/// The payload's top-level fields, and those under `values`, where a form keeps its answers.
fn facts_of(payload: &str) -> Facts {
    let members: Facts = serde_json::from_str(payload).unwrap_or_default();
    let mut facts = members.get("values").and_then(Value::as_object).cloned().unwrap_or_default();
    facts.extend(members);
    facts
}

/// The author of a batch's captures, as the policies see them now.
pub struct CaptureAuthor {
    parsed: Arc<ParsedPolicies>,
    user: UserId,
    principal: Facts,
    permissions: Vec<Permission>,
}

impl CaptureAuthor {
    /// `None` if the app judges no captures.
    pub async fn of_captures(
        cache: &PolicyCache,
        conn: &mut Conn,
        app: &App,
        access: &Access,
    ) -> DbResult<Option<Self>> {
        let Some(parsed) =
            super::of(cache, conn, app).await?.filter(|parsed| !parsed.policies.book.captures.is_empty())
        else {
            return Ok(None);
        };
        let user = access.user.id;
        let permissions = access.permissions(app);
        Ok(Some(Self { parsed, user, principal: principal(conn, app, access).await?, permissions }))
    }

    /// The payload's facts are both the resource's and the context's. A refusal is written to the audit log.
    pub async fn allows_capture(
        &self,
        tx: &mut Tx,
        actor: &Actor,
        app: &App,
        (device, id): (DeviceId, CaptureId),
        record: &[u8],
        at: Timestamp,
    ) -> DbResult<bool> {
        let Ok(Record { header, payload }) = Record::parse(record) else { return Ok(false) };
        let Some(action) = self.parsed.policies.book.captures.get(&header.kind) else { return Ok(true) };
        let mut decision = Decision::by_role(&self.permissions, action);
        if decision.allowed {
            let facts = facts_of(payload.get());
            let mut question = Question { action: action.clone(), resource: facts.clone(), context: facts };
            look_up_target(tx, app, actor.org, &mut question.context, actor.now).await?;
            decision = self
                .parsed
                .policies
                .decide(&question, &Circumstances { principal: &self.principal, now: at, on_device: true });
        }
        if !decision.allowed {
            let details = json!({ "capture": id, "action": action, "basis": decision.basis, "policies": decision.policies, "message": decision.message });
            actor
                .did(Event::PolicyDenied)
                .user(self.user)
                .app(&app.id)
                .device(device)
                .details(details)
                .record(tx)
                .await?;
        }
        Ok(decision.allowed)
    }
}
