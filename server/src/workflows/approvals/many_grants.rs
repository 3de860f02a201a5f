//! Gives the roles of a large request, such as an import's, as a bulk change. The last approval is its switch.

use std::collections::HashMap;

use fieldpass_protocol::ids::{AppId, Role, UserId};

use super::deciding::Decision;
use super::{ApprovalRequest, RequestStatus, close_request};
use crate::access::grants::{self, NewGrant};
use crate::access::proposal::Proposal;
use crate::access::stored_grants::PlannedGrant;
use crate::access::{exclusions, granting};
use crate::base::db::Conn;
use crate::directory::bulk_changes::BulkKind;
use crate::directory::governance;
use crate::platform::authority::ItAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::providers::Providers;
use crate::workflows::bulk::grants::Relied;
use crate::workflows::bulk::{BulkError, BulkOperation, BulkResult, BulkWork};

/// A request for no more roles than this is carried out in one transaction.
pub const FEW: usize = 32;

pub struct LastApproval<'a> {
    pub decision: &'a Decision<'a>,
    pub request: &'a ApprovalRequest,
}

#[derive(Default)]
struct Plan {
    grants: Vec<PlannedGrant>,
    /// These extend a role that replaces inherited ones, so its exclusion changes too. There are few.
    replacements: Vec<Proposal>,
}

impl BulkOperation for LastApproval<'_> {
    type Output = ApprovalRequest;
    const KIND: BulkKind = BulkKind::Grants;

    async fn attempt(&self, work: &BulkWork<'_>) -> BulkResult<ApprovalRequest> {
        let platform = work.platform;
        let actor = &self.decision.decider.actor;
        let it = ItAuthority::of_the_hub(actor.clone());
        granting::close_all_lapsed(platform).await?;
        let plan = self.plan(&platform.providers, &mut platform.db.snapshot().await?, &it).await?;
        work.must_have_room_for(plan.grants.len())?;
        work.give(&plan.grants).await?;

        let mut tx = work.begin_switch().await?;
        work.check_grants(&mut tx, &Relied::on(&plan.grants)).await?;
        let mut request = self.decision.record(platform, &mut tx).await?;
        if request.waits_for().is_some() {
            return Err(BulkError::Other(OpError::conflict(
                "The app's tier has just gone up. Approve it again.",
            )));
        }
        for proposal in plan.replacements {
            proposal.carry_out(platform, &mut tx, &it).await?;
        }
        close_request(&mut tx, actor, &mut request, RequestStatus::Approved).await?;
        tx.commit().await?;
        Ok(request)
    }
}

impl LastApproval<'_> {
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
