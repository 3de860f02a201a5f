//! Compares an import's rows with each other and with what the hub holds, and plans what is left to do.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};

use fieldpass_protocol::ids::{AppId, Role, UserId};
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;

use super::ImportReport;
use super::rows::{CleanedRow, ImportLookups};
use crate::access::granting;
use crate::access::proposal::{self, Proposal};
use crate::access::stored_grants::PlannedGrant;
use crate::access::{effective, grants};
use crate::base::db::{Conn, DbResult};
use crate::base::spreadsheets::{FileFault, quoted};
use crate::directory::governance;
use crate::directory::people::{self, NewUser, User};
use crate::platform::authority::ItAuthority;
use crate::platform::hub_roles;
use crate::platform::place::Place;
use crate::platform::providers::Providers;
use crate::workflows::approvals::Approver;

#[derive(Default, Serialize, JsonSchema)]
#[schemars(rename = "ImportChange")]
pub struct RowChange {
    pub row: u32,
    pub adds_person: bool,
    pub adds_grant: bool,
    /// They hold the role already, with another end or none.
    pub changes_end: bool,
    /// The role, or its later end, waits for approval.
    pub needs_approval: bool,
}

#[derive(Default, Serialize, JsonSchema)]
#[schemars(rename = "ImportSummary")]
pub struct ImportSummary {
    pub people_added: usize,
    pub grants_added: usize,
    pub ends_changed: usize,
    pub sent_for_approval: usize,
    pub unchanged: usize,
}

impl ImportSummary {
    fn count(&mut self, change: &RowChange) {
        self.people_added += usize::from(change.adds_person);
        self.grants_added += usize::from(change.adds_grant);
        self.ends_changed += usize::from(change.changes_end);
        self.sent_for_approval += usize::from(change.needs_approval);
        self.unchanged += usize::from(
            !(change.adds_person || change.adds_grant || change.changes_end || change.needs_approval),
        );
    }

    pub fn has_work(&self) -> bool {
        self.people_added + self.grants_added + self.ends_changed + self.sent_for_approval > 0
    }
}

#[derive(Default)]
pub struct ImportPlan {
    pub people: Vec<User>,
    pub grants: Vec<PlannedGrant>,
    /// One request for each app whose roles need approval.
    pub requests: BTreeMap<AppId, PlannedRequest>,
}

pub struct PlannedRequest {
    /// The strictest approver that any of the proposals needs.
    pub approver: Approver,
    pub proposals: Vec<Proposal>,
    /// Each proposal in words.
    pub lines: Vec<String>,
}

/// The first row that gives a role to a person.
struct FirstRow {
    number: u32,
    expires_at: Option<Timestamp>,
}

type GrantKey = (UserId, AppId, Role, Place, Option<AppId>);

pub async fn make(
    providers: &Providers,
    conn: &mut Conn,
    it: &ItAuthority,
    lookups: &ImportLookups,
    rows: Vec<(u32, CleanedRow)>,
    report: &mut ImportReport,
) -> DbResult<ImportPlan> {
    let keys: Vec<String> = rows.iter().map(|(_, row)| row.email.key()).collect();
    let mut everyone = people::with_addresses(conn, it.org, &keys).await?;
    let held =
        grants::of_people(conn, &everyone.values().map(|user| user.id).collect::<Vec<_>>(), it.now).await?;
    let rules = governance::of(conn, it.org).await?;
    let mut roles = HashMap::<UserId, Vec<(AppId, Role)>>::new();
    if !rules.separations.is_empty() {
        for (user, held) in effective::of_all(conn, everyone.values().cloned().collect(), it.now).await? {
            roles.insert(user.id, held.into_iter().map(|grant| (grant.app_id, grant.role)).collect());
        }
    }
    // A person with several rows needs their name and provider in only one of them.
    let mut given = HashMap::<&String, (Option<_>, Option<_>)>::with_capacity(rows.len());
    for (key, (_, row)) in keys.iter().zip(&rows) {
        let (name, provider) = given.entry(key).or_default();
        *name = name.take().or(row.name.clone());
        *provider = provider.take().or(row.provider.clone());
    }

    // Growing these bit by bit would hold old and new copies at once.
    let new_people = given.len().saturating_sub(everyone.len());
    let mut plan = ImportPlan { people: Vec::with_capacity(new_people), ..ImportPlan::default() };
    report.rows.reserve(rows.len());
    let mut seen = HashMap::<GrantKey, FirstRow>::new();
    for (key, (number, row)) in keys.iter().zip(rows) {
        let mut change = RowChange { row: number, ..RowChange::default() };
        let mut fail =
            |column, message: String| report.errors.push(FileFault::of_cell(number, column, message));
        if !everyone.contains_key(key) {
            let (name, provider) = given.get(key).cloned().unwrap_or_default();
            let provider = match providers.named_or_default(provider.as_ref()) {
                Ok(provider) => provider.id.clone(),
                Err(error) => {
                    fail("provider", error.detail);
                    continue;
                }
            };
            let user = NewUser { email: row.email.clone(), name, provider }.into_user(it);
            everyone.insert(key.clone(), user.clone());
            plan.people.push(user);
            change.adds_person = true;
        }
        let Some(user) = everyone.get(key) else { continue };
        if !user.active {
            fail(
                "email",
                format!(
                    "{} is disabled. Remove the row, or first bring them back or register the address again.",
                    user.email
                ),
            );
            continue;
        }
        if row.provider.as_ref().is_some_and(|provider| *provider != user.provider_id) {
            fail(
                "provider",
                format!("{} signs in with {}, and a person has one provider.", user.email, user.provider_id),
            );
            continue;
        }
        if row.app == Some(hub_roles::console_id()) && !providers.for_admins().contains(&user.provider_id) {
            fail("role", granting::not_for_admins(user));
            continue;
        }
        if let Some(new) = row.grant() {
            match seen.entry((
                user.id,
                new.app.clone(),
                new.role.clone(),
                new.place.clone(),
                new.for_app.clone(),
            )) {
                Entry::Occupied(first) if first.get().expires_at != new.expires_at => {
                    fail(
                        "expires_at",
                        format!("row {} gives the same role with another end.", first.get().number),
                    );
                    continue;
                }
                Entry::Occupied(_) => {}
                Entry::Vacant(first) => {
                    first.insert(FirstRow { number, expires_at: new.expires_at });
                    let held = held.get(&user.id).map_or(&[][..], Vec::as_slice);
                    let new = new.or_same_end(held);
                    let theirs = roles.entry(user.id).or_default();
                    if let Some(fault) = proposal::must_expire(providers, user, new.expires_at) {
                        fail("expires_at", fault);
                        continue;
                    }
                    let pairs: Vec<_> = theirs.iter().map(|(app, role)| (app, role)).collect();
                    if let Some(conflict) = rules.conflict(&pairs, (&new.app, &new.role)) {
                        fail("role", conflict);
                        continue;
                    }
                    theirs.push((new.app.clone(), new.role.clone()));
                    let asking = lookups
                        .app(&new.app)
                        .filter(|_| new.widens(held))
                        .and_then(|app| Some((app, Approver::for_grant(app, &new.role, it, Some(user.id))?)));
                    let planned = PlannedGrant::plan(user.id, held, new.clone(), it);
                    if let Some(end) = planned.after.expires_at.filter(|_| row.expires_at.is_none()) {
                        let kept =
                            format_args!("it is empty, so the role keeps its end, {:.10}.", end.to_string());
                        report.warnings.push(FileFault::of_cell(number, "expires_at", kept));
                    }
                    if let Some((app, approver)) = asking {
                        let proposal = Proposal::new(user.id, new);
                        let request = plan.requests.entry(app.id.clone()).or_insert_with(|| PlannedRequest {
                            approver: approver.clone(),
                            proposals: Vec::new(),
                            lines: Vec::new(),
                        });
                        request.approver = approver.max(request.approver.clone());
                        request.lines.push(proposal.in_words(user, app));
                        request.proposals.push(proposal);
                        change.needs_approval = true;
                    } else {
                        change.adds_grant = planned.before.is_none();
                        change.changes_end = planned.before.is_some() && planned.is_change();
                        plan.grants.extend(planned.is_change().then_some(planned));
                    }
                }
            }
        }
        if let Some(app) = row
            .app
            .as_ref()
            .and_then(|id| lookups.app(id))
            .filter(|app| !app.providers.contains(&user.provider_id))
        {
            let refused = format_args!(
                "{} signs in with {}, which {} does not take yet.",
                user.email, user.provider_id, app.name
            );
            report.warnings.push(FileFault::of_cell(number, "app", refused));
        }
        if row.name.as_ref().is_some_and(|name| name.as_str() != user.name) {
            report.warnings.push(FileFault::of_cell(
                number,
                "name",
                format_args!("{} keeps the name {}.", user.email, quoted(&user.name)),
            ));
        }
        report.summary.count(&change);
        report.rows.push(row);
        report.changes.push(change);
    }
    Ok(plan)
}
