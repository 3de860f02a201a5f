//! Approving, rejecting and withdrawing.

use fieldpass_protocol::ids::Role;

use super::approver::{AccessByApp, Approver, Decider};
use super::subject::{RequestKind, Subject};
use super::{
    ApprovalRequest, ApprovalStep, RequestStatus, StepDecision, advance, close_request, find, large_requests,
    list, record,
};
use crate::access::{apps, granting, grants};
use crate::base::db::{ExclusiveTx, Tx};
use crate::base::heavy;
use crate::base::text::Remark;
use crate::directory::tier::Tier;
use crate::platform::audit::Event;
use crate::platform::authority::forbidden;
use crate::platform::error::{OpError, OpResult};
use crate::platform::hub_roles;
use crate::platform::ids::RequestId;
use crate::platform::journal::Revoked;
use crate::platform::state::Platform;

impl ApprovalRequest {
    pub fn may_be_withdrawn_by(&self, decider: &Decider) -> bool {
        let is_it_admin = decider.admin.as_ref().is_some_and(|admin| admin.is_it_admin());
        self.status == RequestStatus::Pending
            && self.kind != RequestKind::Emergency
            && (self.requester.id == decider.person.id || is_it_admin)
    }
}

async fn require_pending(
    platform: &Platform,
    tx: &mut Tx,
    decider: &Decider,
    id: RequestId,
) -> OpResult<ApprovalRequest> {
    let request = list::one(platform, tx, decider, id).await?;
    match request.status {
        RequestStatus::Pending => Ok(request),
        status => Err(OpError::conflict(format!("This request is already {status}."))),
    }
}

pub async fn decide(
    platform: &Platform,
    decider: &Decider,
    id: RequestId,
    approved: bool,
    remark: Option<Remark>,
) -> OpResult<ApprovalRequest> {
    let actor = &decider.actor;
    let (kind, is_large) = heavy::run(async {
        let conn = &mut platform.db.read();
        let Some(request) = find(conn, actor.org, id).await? else { return Ok((None, false)) };
        large_requests::is_large(conn, actor.org, &request)
            .await
            .map(|is_large| (Some(request.kind), is_large))
    })
    .await?;
    let mut tx = match kind {
        // These change an app's rules, and other organisations may use the app.
        Some(RequestKind::Provider | RequestKind::Tier) => platform.db.begin_exclusive().await?,
        _ => platform.db.begin_exclusive_in(actor.org).await?,
    };
    let decision = Decision { decider, id, approved, remark };
    let mut request = decision.record(platform, &mut tx).await?;
    if approved && request.waits_for().is_none() && is_large {
        // The bulk change records the decision again, in its switch.
        drop(tx);
        return heavy::run(large_requests::approve(platform, &decision, &request)).await;
    } else if approved {
        advance(platform, &mut tx, actor, &mut request).await?;
    } else {
        close_request(&mut tx, actor, &mut request, RequestStatus::Rejected).await?;
        if let Subject::Emergency(grant) = request.subject {
            let held = grants::live(&mut tx, request.requester.id, Some(&request.app_id), actor.now).await?;
            if let Some(live) = held.iter().find(|held| held.id == grant) {
                granting::revoke(&mut tx, actor, live, Some("its review rejected it")).await?;
                platform.journal.record(&mut tx, &[Revoked::Grant(grant)], actor.now).await?;
            }
        }
    }
    tx.commit().await?;
    Ok(request)
}

pub struct Decision<'a> {
    pub decider: &'a Decider,
    id: RequestId,
    approved: bool,
    remark: Option<Remark>,
}

impl Decision<'_> {
    /// Checks that it may be made, and writes it to the audit log. Returns the request with this step decided.
    pub async fn record(&self, platform: &Platform, tx: &mut ExclusiveTx) -> OpResult<ApprovalRequest> {
        let &Self { decider, id, approved, ref remark } = self;
        let actor = &decider.actor;
        let mut request = require_pending(platform, tx, decider, id).await?;
        if request.is_barred(decider.person.id) {
            return Err(forbidden(
                "Nobody decides a request that is by them or for them, or decides one twice.",
            ));
        }
        let may_decide = decider.may_decide(platform, tx, &request, &mut AccessByApp::default()).await?;
        if !may_decide && let Some(approver) = request.waits_for() {
            return Err(forbidden(format!("This request waits for {approver}.")));
        } else if !approved && remark.is_none() {
            return Err(OpError::invalid("Say why it is rejected."));
        } else if let Some(admin) = decider.admin.as_ref().filter(|_| approved) {
            admin.must_have_stepped_up()?;
        }
        record(
            tx,
            actor,
            if approved { Event::RequestApproved } else { Event::RequestRejected },
            &request,
            remark.as_ref(),
        )
        .await?;
        let decision = StepDecision {
            approved,
            user: decider.person.id,
            name: decider.person.name.clone(),
            remark: remark.clone(),
            at: actor.now,
        };
        if let Some(step) = request.steps.0.iter_mut().find(|step| step.decision.is_none()) {
            step.decision = Some(decision);
        }
        if approved {
            add_step_if_tier_rose(tx, &mut request).await?;
        }
        Ok(request)
    }
}

/// The tier of the app, or of a role, may have gone up since the request was made. Its approver must then agree too.
async fn add_step_if_tier_rose(tx: &mut Tx, request: &mut ApprovalRequest) -> OpResult<()> {
    let app = apps::load(tx, &request.app_id).await?;
    let given: Vec<&Role> = match &request.subject {
        Subject::Template(change) => change.roles.iter().flatten().map(|given| &given.role).collect(),
        subject => subject.proposals().iter().map(|asked| &asked.grant.role).collect(),
    };
    let tier = given.into_iter().map(|role| app.declared_tier_of_role(role)).fold(app.tier, Tier::max);
    let covers_tier = |step: &ApprovalStep| {
        step.approver == Approver::Secret || (step.approver == Approver::Confidential && tier < Tier::Secret)
    };
    let opens_the_app =
        matches!(request.kind, RequestKind::Access | RequestKind::Template | RequestKind::Tier)
            && request.app_id != hub_roles::console_id();
    if opens_the_app
        && !request.steps.iter().any(covers_tier)
        && let Some(approver) = Approver::of_tier(tier)
    {
        request.steps.0.push(ApprovalStep { approver, decision: None });
    }
    Ok(())
}

pub async fn withdraw(platform: &Platform, decider: &Decider, id: RequestId) -> OpResult<ApprovalRequest> {
    let mut tx = platform.db.begin_exclusive_in(decider.actor.org).await?;
    let mut request = require_pending(platform, &mut tx, decider, id).await?;
    if !request.may_be_withdrawn_by(decider) {
        return Err(forbidden(
            "Only its requester or IT withdraws a request, and nobody withdraws the review of emergency access.",
        ));
    }
    record(&mut tx, &decider.actor, Event::RequestWithdrawn, &request, None).await?;
    close_request(&mut tx, &decider.actor, &mut request, RequestStatus::Withdrawn).await?;
    tx.commit().await?;
    Ok(request)
}
