//! Changes an organisation's security settings, and ends the sign-ins that they no longer allow.

use serde_json::json;

use crate::access::grants::Grant;
use crate::access::revocations::{self, EndReason, SessionSet};
use crate::access::{apps, effective};
use crate::base::db::{DbResult, ExclusiveTx, Json, sql};
use crate::directory::orgs::security::{self, SecurityRules};
use crate::directory::people::User;
use crate::platform::audit::Event;
use crate::platform::authority::ItAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::hub_roles;
use crate::platform::providers::{is_local, local_id};
use crate::platform::state::Platform;

const LONGEST_LIST: usize = 100;

pub async fn change(
    platform: &Platform,
    it: &ItAuthority,
    edit: impl FnOnce(&mut SecurityRules) -> OpResult<()>,
) -> OpResult<SecurityRules> {
    it.must_be_owner("change the security settings")?;
    it.must_have_stepped_up()?;
    let mut tx = platform.db.begin_exclusive_in(it.org).await?;
    let before = security::of(&mut tx, it.org).await?.rules;
    let mut after = before.clone();
    edit(&mut after)?;
    if let Some(fault) = after.fault(platform, it, &before) {
        return Err(OpError::invalid(fault));
    }
    for app_role in after.factor_for_roles.difference(&before.factor_for_roles) {
        if !apps::require(&mut tx, it.org, &app_role.app).await?.roles.contains_key(&app_role.role) {
            return Err(OpError::invalid(format!("{} has no role {}.", app_role.app, app_role.role)));
        }
    }
    if after.must_allow_local_admins().is_err() {
        let admins = effective::holders(&mut tx, it.org, &hub_roles::console_id(), &[], it.now).await?;
        let is_local_owner = |(user, held): &&(User, Vec<Grant>)| {
            is_local(&user.provider_id) && held.iter().any(Grant::is_ownership)
        };
        if let Some((owner, _)) = admins.iter().find(is_local_owner) {
            return Err(OpError::conflict(format!(
                "{} is an Owner with a local account, and would be shut out.",
                owner.email
            )));
        }
    }
    store(&mut tx, it, after.clone()).await?;
    tx.commit().await?;
    Ok(after)
}

pub async fn store(tx: &mut ExclusiveTx, it: &ItAuthority, rules: SecurityRules) -> DbResult<()> {
    let before = security::of(tx, it.org).await?;
    if before.rules == rules {
        return Ok(());
    }
    let after = before.with_rules(rules, it.now);
    sql!(
        "UPDATE orgs SET security = $2, local_accounts = $3 WHERE id = $1",
        it.org,
        Json(after.clone()),
        after.local_accounts
    )
    .run(tx)
    .await?;
    if before.local_accounts && !after.local_accounts {
        revocations::end_sessions(
            tx,
            SessionSet::DesktopsAtProvider(it.org, &local_id()),
            EndReason::RulesChanged,
            it.now,
        )
        .await?;
    }
    // What a token says, or whether the gate would give it, may have changed.
    let may_restrict_access = (before.local_accounts
        && (!after.local_accounts || before.local_tier != after.local_tier))
        || (before.linking && !after.linking);
    if may_restrict_access {
        revocations::make_stale_in(tx, it.org, None, it.now).await?;
    }
    it.did(Event::SecurityChanged)
        .details(json!({ "before": before.rules, "after": after.rules }))
        .record(tx)
        .await
}

impl SecurityRules {
    fn fault(&self, platform: &Platform, it: &ItAuthority, before: &Self) -> Option<String> {
        let needs_factors = self.sms_fallback || self.deadlines().iter().any(|name| name != "phone");
        let longest =
            self.factor_for_roles.len().max(self.trusted_networks.len()).max(self.console_networks.len());
        let faults = [
            (longest > LONGEST_LIST, "A list may have 100 entries."),
            (
                needs_factors && !self.has_factors(),
                "Turn second factors on before requiring one, or a fallback for one.",
            ),
            (self.enrolment_days.max(self.phone_days) > 90, "A deadline must be from 0 to 90 days."),
            (
                self.max_sign_ins.is_some_and(|most| !(1..=100).contains(&most)),
                "The limit on browsers must be from 1 to 100.",
            ),
            (
                self.local_accounts && !before.local_accounts && !platform.mail.is_on(),
                "Local accounts need [mail] in the hub's settings.",
            ),
            (
                self.has_phones() && !before.has_phones() && platform.sms_sender.is_none(),
                "Text messages need [sms] in the hub's settings.",
            ),
            (
                self.step_up && before.has_factors() && !self.has_factors(),
                "Turn step-up off together with second factors, or you could be shut out.",
            ),
            (
                self.step_up && !self.has_factors() && !it.has_stepped_up(),
                "With second factors off, step-up depends on your provider, and your sign-in shows no recent second factor there. You would be shut out.",
            ),
        ];
        let fault = faults.into_iter().find(|(is_fault, _)| *is_fault).map(|(_, fault)| fault);
        fault.or(self.passwords.fault()).map(Into::into).or_else(|| {
            let own = it.origin.ip.filter(|_| !self.opens_console_to(&it.origin))?;
            Some(format!(
                "Your own address, {own}, is not among the console's networks. You would be shut out."
            ))
        })
    }
}
