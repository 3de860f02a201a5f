//! Approving, rejecting and withdrawing.

use fieldpass_protocol::ids::Role;

use super::approver::{Approver, Decider, Looked};
use super::subject::{Kind, Subject};
use super::{Decision, Request, RequestId, Status, Step, advance, list, record, settle};
use crate::access::apps::{self, Tier};
use crate::access::grants;
use crate::base::db::Tx;
use crate::base::text::Remark;
use crate::fronts::hub::Hub;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::Event;
use crate::platform::authority::forbidden;
use crate::platform::journal::Revoked;

async fn pending(hub: &Hub, tx: &mut Tx, decider: &Decider, id: RequestId) -> Outcome<Request> {
    let request = list::one(hub, tx, decider, id).await?;
    match request.status {
        Status::Pending => Ok(request),
        status => Err(Problem::conflict(format!("This request is already {status}."))),
    }
}

pub async fn decide(
    hub: &Hub,
    decider: &Decider,
    id: RequestId,
    approved: bool,
    remark: Option<Remark>,
) -> Outcome<Request> {
    let (mut tx, actor) = (hub.db.begin_exclusive().await?, &decider.actor);
    let mut request = pending(hub, &mut tx, decider, id).await?;
    if request.is_barred(decider.person.id) {
        return Err(forbidden("Nobody decides a request that is by them or for them, or decides one twice."));
    } else if let (false, Some(approver)) =
        (decider.may_decide(hub, &mut tx, &request, &mut Looked::default()).await?, request.waits_for())
    {
        return Err(forbidden(format!("This request waits for {approver}.")));
    } else if !approved && remark.is_none() {
        return Err(Problem::invalid("Say why it is rejected."));
    } else if let Some(admin) = decider.admin.as_ref().filter(|_| approved) {
        admin.must_have_stepped_up()?;
    }
    record(
        &mut tx,
        actor,
        if approved { Event::RequestApproved } else { Event::RequestRejected },
        &request,
        remark.as_ref(),
    )
    .await?;
    let decision = Decision {
        approved,
        user: decider.person.id,
        name: decider.person.name.clone(),
        remark,
        at: actor.now,
    };
    if let Some(step) = request.steps.0.iter_mut().find(|step| step.decision.is_none()) {
        step.decision = Some(decision);
    }
    if approved {
        // The tier of the app, or of a role, may have gone up since.
        let app = apps::load(&mut tx, &request.app_id).await?;
        let given: Vec<&Role> = match &request.subject {
            Subject::Template(setting) => setting.roles.iter().flatten().map(|given| &given.role).collect(),
            subject => subject.proposals().iter().map(|asked| &asked.grant.role).collect(),
        };
        let tier = given.into_iter().map(|role| app.declared_tier_of_role(role)).fold(app.tier, Tier::max);
        let is_covered = |step: &Step| {
            step.approver == Approver::Secret
                || (step.approver == Approver::Confidential && tier < Tier::Secret)
        };
        let opens_the_app = matches!(request.kind, Kind::Access | Kind::Template | Kind::Tier)
            && request.app_id != apps::console_id();
        if opens_the_app && !request.steps.iter().any(is_covered) {
            request.steps.0.extend(Approver::of_tier(tier).map(|approver| Step { approver, decision: None }));
        }
        advance(hub, &mut tx, actor, &mut request).await?;
    } else {
        settle(&mut tx, actor, &mut request, Status::Rejected).await?;
        if let Subject::Emergency(grant) = request.subject {
            let held = grants::live(&mut tx, request.requester.id, Some(&request.app_id), actor.now).await?;
            if let Some(live) = held.iter().find(|held| held.id == grant) {
                grants::revoke(&mut tx, actor, live, Some("its review rejected it")).await?;
                hub.journal.record(&mut tx, &[Revoked::Grant(grant)], actor.now).await?;
            }
        }
    }
    tx.commit().await?;
    Ok(request)
}

pub async fn withdraw(hub: &Hub, decider: &Decider, id: RequestId) -> Outcome<Request> {
    let mut tx = hub.db.begin_exclusive().await?;
    let mut request = pending(hub, &mut tx, decider, id).await?;
    if !request.may_be_withdrawn_by(decider) {
        return Err(forbidden(
            "Only its requester or IT withdraws a request, and nobody withdraws the review of emergency access.",
        ));
    }
    record(&mut tx, &decider.actor, Event::RequestWithdrawn, &request, None).await?;
    settle(&mut tx, &decider.actor, &mut request, Status::Withdrawn).await?;
    tx.commit().await?;
    Ok(request)
}

impl Request {
    pub fn may_be_withdrawn_by(&self, decider: &Decider) -> bool {
        let is_it = decider.admin.as_ref().is_some_and(|admin| admin.is_it());
        self.status == Status::Pending
            && self.kind != Kind::Emergency
            && (self.requester.id == decider.person.id || is_it)
    }
}
