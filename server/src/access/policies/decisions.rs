//! Putting a question: for an app, for an admin's dry run, and for a capture that has arrived.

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

use super::{Saved, principal};
use crate::access::apps::{self, App};
use crate::access::gate::{self, Access};
use crate::access::tokens::service_tokens::Service;
use crate::access::{app_settings, effective};
use crate::base::db::{Conn, DbResult, Tx};
use crate::directory::{devices, governance, people};
use crate::fronts::hub::Hub;
use crate::fronts::web::origin::Origin;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::{Actor, Event};
use crate::platform::authority::AppAuthority;
use crate::platform::place::Place;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Question")]
pub struct Asked {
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

/// Whatever the asker said of the target, but for who it is, gives way to what the hub knows.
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

async fn answer(
    hub: &Hub,
    conn: &mut Conn,
    (app, org): (&App, OrgId),
    policies: Option<&Policies>,
    asked: Asked,
    now: Timestamp,
    on_device: bool,
) -> Outcome<Decision> {
    let Asked { user, device, action, plant, project, country, resource, mut context } = asked;
    people::find(conn, user)
        .await?
        .filter(|user| user.org_id == org)
        .ok_or_else(|| Problem::invalid("user names nobody."))?;
    let device = match device {
        Some(id) => Some(
            devices::find(conn, id)
                .await?
                .filter(|device| device.app_id == app.id && device.org_id == org)
                .ok_or_else(|| Problem::invalid("device names none of this app's."))?,
        ),
        None => None,
    };
    let mut access = match gate::standing(hub, conn, app, user, device.as_ref()).await? {
        Ok(access) => access,
        Err(denial) => return Ok(Decision::new(Basis::NoAccess, denial.sentence(&app.name))),
    };
    let there = Place { plant, project, country };
    access.grants.retain(|grant| there.limits() == 0 || grant.place.covers(&there));
    let by_role = Decision::by_role(&access.permissions(app), &action);
    let Some(policies) = policies.filter(|_| by_role.allowed) else { return Ok(by_role) };
    look_up_target(conn, app, org, &mut context, hub.now()).await?;
    let circumstances = Circumstances {
        principal: &principal(conn, app, &access).await?,
        now,
        on_device: on_device || device.is_some(),
    };
    Ok(policies.decide(&Question { action, resource, context }, &circumstances))
}

/// A refusal is written to the audit log.
pub async fn decide(hub: &Hub, service: &Service, origin: Origin, asked: Asked) -> Outcome<Decision> {
    let (conn, (user, device, action)) =
        (&mut hub.db.read(), (asked.user, asked.device, asked.action.clone()));
    let app = apps::load(conn, &service.app_id).await?;
    let saved = super::of(hub, conn, &app).await?;
    let decision = answer(
        hub,
        conn,
        (&app, service.org_id),
        saved.as_ref().map(|saved| &saved.policies),
        asked,
        hub.now(),
        false,
    )
    .await?;
    if !decision.allowed {
        let (mut tx, actor) = (
            hub.db.begin_grouped().await?,
            Actor { org: service.org_id, user: None, origin, now: hub.now() },
        );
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
    pub question: Asked,
    /// For `context.now`, `hour` and `weekday`.
    pub at: Option<Timestamp>,
    /// As if from a device, without naming one.
    #[serde(default)]
    pub on_device: bool,
}

pub async fn dry_run(hub: &Hub, authority: &AppAuthority, app: &AppId, run: DryRun) -> Outcome<Decision> {
    let (conn, now) = (&mut hub.db.read(), run.at.unwrap_or(authority.now));
    let app = app_settings::owned(conn, authority, app).await?;
    let book = match run.policies {
        Some(book) => book,
        None => super::read(conn, authority, &app.id).await?,
    };
    let policies = match book.text.trim().is_empty() {
        true => None,
        false => Some(super::checked(&app, &governance::of(conn, authority.org).await?, book).await?.0),
    };
    answer(hub, conn, (&app, authority.org), policies.as_ref(), run.question, now, run.on_device).await
}

/// Its members, and those of its `values`, where a form has its answers.
fn facts_of(payload: &str) -> Facts {
    let members: Facts = serde_json::from_str(payload).unwrap_or_default();
    let mut facts = members.get("values").and_then(Value::as_object).cloned().unwrap_or_default();
    facts.extend(members);
    facts
}

/// The author of a batch's captures, as the policies see them now.
pub struct Asker {
    saved: Arc<Saved>,
    user: UserId,
    principal: Facts,
    permissions: Vec<Permission>,
}

impl Asker {
    /// `None` if the app judges no captures.
    pub async fn of_captures(
        hub: &Hub,
        conn: &mut Conn,
        app: &App,
        access: &Access,
    ) -> DbResult<Option<Self>> {
        let Some(saved) =
            super::of(hub, conn, app).await?.filter(|saved| !saved.policies.book.captures.is_empty())
        else {
            return Ok(None);
        };
        let (user, permissions) = (access.user.id, access.permissions(app));
        Ok(Some(Self { saved, user, principal: principal(conn, app, access).await?, permissions }))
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
        let Some(action) = self.saved.policies.book.captures.get(&header.kind) else { return Ok(true) };
        let mut decision = Decision::by_role(&self.permissions, action);
        if decision.allowed {
            let facts = facts_of(payload.get());
            let mut question = Question { action: action.clone(), resource: facts.clone(), context: facts };
            look_up_target(tx, app, actor.org, &mut question.context, actor.now).await?;
            decision = self
                .saved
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
