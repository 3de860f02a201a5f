//! Carries out a request that concerns many people, as a bulk change. The last approval is its switch.

use std::collections::HashMap;

use fieldpass_protocol::ids::{AppId, OrgId, Role, UserId};

use super::deciding::Decision;
use super::{ApprovalRequest, RequestStatus, Subject, close_request};
use crate::access::grants::{self, NewGrant};
use crate::access::proposal::Proposal;
use crate::access::stored_grants::PlannedGrant;
use crate::access::template_changes::TemplateChange;
use crate::access::{exclusions, granting};
use crate::base::db::{Conn, DbResult, ExclusiveTx};
use crate::directory::bulk_changes::BulkKind;
use crate::directory::governance;
use crate::platform::authority::ItAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::providers::Providers;
use crate::platform::state::Platform;
use crate::workflows::bulk::grants::Relied;
use crate::workflows::bulk::{self, BulkOperation, BulkResult, BulkWork};

/// Whether it is too much for one transaction.
pub async fn is_large(conn: &mut Conn, org: OrgId, request: &ApprovalRequest) -> DbResult<bool> {
    /// Each takes many statements when it is carried out by itself.
    const FEW_GRANTS: usize = 32;
    match &request.subject {
        Subject::Template(change) => bulk::templates::reaches_many(conn, org, change).await,
        subject => Ok(subject.proposals().len() > FEW_GRANTS),
    }
}

/// `request` waits for nothing but this decision.
pub async fn approve(
    platform: &Platform,
    decision: &Decision<'_>,
    request: &ApprovalRequest,
) -> OpResult<ApprovalRequest> {
    let actor = &decision.decider.actor;
    match &request.subject {
        Subject::Template(change) => bulk::run(platform, actor, &ApprovedTemplate { decision, change }).await,
        _ => bulk::run(platform, actor, &ApprovedGrants { decision, request }).await,
    }
}

/// Records the decision, and closes the request as approved.
async fn settle_request(
    platform: &Platform,
    tx: &mut ExclusiveTx,
    decision: &Decision<'_>,
) -> OpResult<ApprovalRequest> {
    let mut request = decision.record(platform, tx).await?;
    if request.waits_for().is_some() {
        return Err(OpError::conflict("The app's tier has just gone up. Approve it again."));
    }
    close_request(tx, &decision.decider.actor, &mut request, RequestStatus::Approved).await?;
    Ok(request)
}

struct ApprovedTemplate<'a> {
    decision: &'a Decision<'a>,
    change: &'a TemplateChange,
}

impl BulkOperation for ApprovedTemplate<'_> {
    type Output = ApprovalRequest;
    const KIND: BulkKind = BulkKind::Template;

    async fn attempt(&self, work: &BulkWork<'_>) -> BulkResult<ApprovalRequest> {
        let it = ItAuthority::of_the_hub(self.decision.decider.actor.clone());
        work.mark_people_under(self.change).await?;
        let mut tx = work.begin_switch().await?;
        let request = settle_request(work.platform, &mut tx, self.decision).await?;
        work.set_template(&mut tx, &it, self.change.clone(), Some(request.id)).await?;
        tx.commit().await?;
        Ok(request)
    }
}

struct ApprovedGrants<'a> {
    decision: &'a Decision<'a>,
    request: &'a ApprovalRequest,
}

#[derive(Default)]
struct Plan {
    grants: Vec<PlannedGrant>,
    /// These extend a role that replaces inherited ones, so its exclusion changes too. There are few.
    replacements: Vec<Proposal>,
}

impl BulkOperation for ApprovedGrants<'_> {
    type Output = ApprovalRequest;
    const KIND: BulkKind = BulkKind::Grants;

    async fn attempt(&self, work: &BulkWork<'_>) -> BulkResult<ApprovalRequest> {
        let platform = work.platform;
        let it = ItAuthority::of_the_hub(self.decision.decider.actor.clone());
        granting::close_all_lapsed(platform).await?;
        let plan = self.plan(&platform.providers, &mut platform.db.snapshot().await?, &it).await?;
        work.must_have_room_for(plan.grants.len())?;
        work.give(&plan.grants).await?;

        let mut tx = work.begin_switch().await?;
        work.check_grants(&mut tx, &Relied::on(&plan.grants)).await?;
        let request = settle_request(platform, &mut tx, self.decision).await?;
        for proposal in plan.replacements {
            proposal.carry_out(platform, &mut tx, &it).await?;
        }
        tx.commit().await?;
        Ok(request)
    }
}

impl ApprovedGrants<'_> {
    /// Everything is checked again, since much can change while a request waits.
    async fn plan(&self, providers: &Providers, conn: &mut Conn, it: &ItAuthority) -> OpResult<Plan> {
        let rules = governance::of(conn, it.org).await?;
        let mut planned_roles = HashMap::<UserId, Vec<(&AppId, &Role)>>::new();
        let mut plan = Plan::default();
        for asked in self.request.subject.proposals() {
            let held = grants::live(conn, asked.user, Some(&self.request.app_id), it.now).await?;
            let grant =
                NewGrant { request: Some(self.request.id), ..asked.grant.clone().or_later_end(&held) };
            let proposal = Proposal { grant, ..asked.clone() };
            let (user, _) = proposal.validate(providers, conn, it).await?;

            let earlier = planned_roles.entry(user.id).or_default();
            let role = (&asked.grant.app, &asked.grant.role);
            if let Some(conflict) = rules.conflict(earlier, role) {
                return Err(OpError::conflict(format!("{} cannot have that role. {conflict}", user.email)));
            }
            earlier.push(role);

            let planned = PlannedGrant::plan(user.id, &held, proposal.grant.clone(), it);
            let withheld = exclusions::of_people(conn, &[user.id]).await?;
            if withheld.iter().any(|exclusion| exclusion.grant_id == Some(planned.after.id)) {
                plan.replacements.push(proposal);
            } else if planned.is_change() {
                plan.grants.push(planned);
            }
        }
        Ok(plan)
    }
}
