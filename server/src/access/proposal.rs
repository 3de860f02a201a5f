//! A role that someone is to be given: checked, sent for approval if it needs that, and carried out.

use fieldpass_protocol::ids::UserId;
use fieldpass_protocol::time::Timestamp;
use serde::{Deserialize, Serialize};

use crate::access::apps::App;
use crate::access::change_tracker::Watch;
use crate::access::effective;
use crate::access::exclusions::{self, Exclusion};
use crate::access::grants::{self, Grant, GrantId, NewGrant};
use crate::base::db::{Conn, Tx};
use crate::directory::governance;
use crate::directory::people::{self, User};
use crate::fronts::hub::Hub;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::authority::Admin;
use crate::platform::journal::Revoked;
use crate::workflows::approvals::{self, Approver, Filing, OrPending, Subject};

#[derive(Clone, Serialize, Deserialize)]
pub struct Proposal {
    pub user: UserId,
    pub grant: NewGrant,
    /// Stored grants that it takes the place of.
    pub drops: Vec<GrantId>,
    /// While it lasts, they inherit nothing in the app.
    pub masks_inherited: bool,
}

/// Why a grant cannot be given to someone with an outside account, if it cannot.
pub fn must_expire(hub: &Hub, user: &User, end: Option<Timestamp>) -> Option<String> {
    (end.is_none() && hub.providers.is_outside(&user.provider_id)).then(|| {
        format!(
            "{} has a {} account, so their role needs an end date.",
            user.email,
            hub.providers.name_of(&user.provider_id)
        )
    })
}

impl Proposal {
    pub fn new(user: UserId, grant: NewGrant) -> Self {
        Self { user, grant, drops: Vec::new(), masks_inherited: false }
    }

    pub fn in_words(&self, user: &User, app: &App) -> String {
        let NewGrant { role, place, expires_at, .. } = &self.grant;
        let until =
            expires_at.map_or_else(|| "with no end".into(), |end| format!("until {:.10}", end.to_string()));
        format!("{role}{place} in {} for {}, {until}", app.name, user.email)
    }

    pub async fn vet(&self, hub: &Hub, conn: &mut Conn, admin: &Admin) -> Outcome<(User, App)> {
        let (user, new) = (people::require(conn, admin, self.user).await?, &self.grant);
        let app = grants::vet(conn, admin, &user, new).await?;
        if let Some(fault) = must_expire(hub, &user, new.expires_at) {
            return Err(Problem::invalid(fault));
        }
        let mut kept = effective::of(conn, &user, None, admin.now).await?;
        kept.retain(|held| match held.is_inherited() {
            true => !(self.masks_inherited && held.app_id == new.app),
            false => !self.drops.contains(&held.id),
        });
        let kept: Vec<_> = kept.iter().map(|held| (&held.app_id, &held.role)).collect();
        match governance::of(conn, admin.org).await?.conflict(&kept, (&new.app, &new.role)) {
            Some(conflict) => {
                Err(Problem::conflict(format!("{} cannot have that role. {conflict}", user.email)))
            }
            None => Ok((user, app)),
        }
    }

    /// An admin's own word is enough below Confidential, and for shortening a role. `tx` must be exclusive.
    pub async fn offer(self, hub: &Hub, tx: &mut Tx, admin: &Admin) -> Outcome<OrPending<Grant>> {
        let (user, app) = self.vet(hub, tx, admin).await?;
        let held = grants::live(tx, user.id, Some(&app.id), admin.now).await?;
        let Some(approver) = Approver::of_giving(&app, &self.grant.role, admin, Some(user.id))
            .filter(|_| self.grant.widens(&held))
        else {
            return self.carry_out(hub, tx, admin).await.map(OrPending::Done);
        };
        let (summary, reason) = (self.in_words(&user, &app), self.grant.reason.clone());
        let filing = Filing {
            app: app.id,
            subject: Subject::Grants(vec![self]),
            summary,
            reason,
            approvers: vec![approver],
        };
        Ok(OrPending::Pending(approvals::file(hub, tx, admin, filing).await?.into()))
    }

    /// `tx` must be exclusive.
    pub async fn carry_out(self, hub: &Hub, tx: &mut Tx, admin: &Admin) -> Outcome<Grant> {
        let (user, app) = self.vet(hub, tx, admin).await?;
        let reason = self.grant.reason.as_ref().map(ToString::to_string);
        let granted = grants::grant(tx, admin, &user, self.grant).await?;
        // A replacement that is given a new end takes its exclusion along.
        let earlier = exclusions::of_people(tx, &[user.id])
            .await?
            .into_iter()
            .find(|rule| rule.grant_id == Some(granted.id));
        if self.masks_inherited || earlier.is_some() {
            let watch = Watch::begin(tx, &[user.id], admin.now).await?;
            exclusions::end_with(tx, &granted).await?;
            let reason = reason.clone().or(earlier.map(|earlier| earlier.reason)).unwrap_or_default();
            let exclusion = Exclusion::new(admin, user.id, app.id.clone(), reason);
            Exclusion { grant_id: Some(granted.id), expires_at: granted.expires_at, ..exclusion }
                .insert(tx, admin)
                .await?;
            watch.finish(hub, tx, admin, "an override replaced it").await?;
        }
        let mut losing = grants::live(tx, user.id, Some(&app.id), admin.now).await?;
        losing.retain(|held| held.id != granted.id && self.drops.contains(&held.id));
        take(hub, tx, admin, &app, &losing, reason.as_deref()).await.map(|()| granted)
    }
}

/// Revokes one person's stored grants. `tx` must be exclusive.
pub async fn take(
    hub: &Hub,
    tx: &mut Tx,
    admin: &Admin,
    app: &App,
    losing: &[Grant],
    reason: Option<&str>,
) -> Outcome<()> {
    if losing.is_empty() {
        return Ok(());
    }
    grants::guard_owners(tx, admin, losing).await?;
    for grant in losing {
        admin.may_grant(app, &grant.role, grant.place.plant.as_ref())?;
        grants::revoke(tx, admin, grant, reason).await?;
    }
    hub.journal
        .record(tx, &losing.iter().map(|grant| Revoked::Grant(grant.id)).collect::<Vec<_>>(), admin.now)
        .await
}
