//! An organisation's security settings. By default all of them are off.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;

use fieldpass_protocol::ids::{OrgId, ProviderId};
use fieldpass_protocol::time::{DAY, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::password_rules::PasswordRules;
use crate::access::apps::{self, Tier};
use crate::access::effective;
use crate::access::grants::Grant;
use crate::base::db::{Conn, DbError, DbResult, Json, Tx, sql};
use crate::base::settings::Network;
use crate::directory::governance::Duty;
use crate::directory::people::User;
use crate::fronts::hub::Hub;
use crate::fronts::web::origin::{Origin, is_among};
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::Event;
use crate::platform::authority::It;
use crate::sign_in::providers::{is_local, local_id};
use crate::sign_in::sessions::{self, EndReason, Which};

const LONGEST_LIST: usize = 100;

#[derive(Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Security")]
pub struct SecurityRules {
    /// People may add passkeys and authenticator apps. `local_accounts` implies it.
    pub factors: bool,
    pub factor_for_everyone: bool,
    /// Everyone with a local account needs a second factor. In the console they always do.
    pub factor_for_local: bool,
    /// Holders of these need a second factor in that app.
    pub factor_for_roles: BTreeSet<Duty>,
    /// If there are any, a sign-in from elsewhere needs a second factor.
    pub trusted_networks: Vec<Network>,
    /// How long a person may put off adding a factor, from the rule's start or their own, whichever is later.
    pub enrolment_days: u32,
    /// Risky console actions need a second factor within the last 15 minutes.
    pub step_up: bool,
    /// A code by text message may stand in for a person's other factors.
    pub sms_fallback: bool,
    /// Everyone must verify a phone number.
    pub require_phone: bool,
    pub phone_days: u32,
    pub local_accounts: bool,
    /// The most sensitive data that a local account may open. The console is Confidential.
    pub local_tier: Tier,
    pub passwords: PasswordRules,
    /// People may link a second provider, if all their organisations allow it.
    pub linking: bool,
    /// How many browsers one person may be signed in with. A further one ends the least recently used.
    pub max_sign_ins: Option<u32>,
    /// If there are any, the console and admins' tokens work only from these.
    pub console_networks: Vec<Network>,
}

impl Default for SecurityRules {
    fn default() -> Self {
        Self {
            factors: false,
            factor_for_everyone: false,
            factor_for_local: false,
            factor_for_roles: BTreeSet::new(),
            trusted_networks: Vec::new(),
            enrolment_days: 7,
            step_up: false,
            sms_fallback: false,
            require_phone: false,
            phone_days: 3,
            local_accounts: false,
            local_tier: Tier::Internal,
            passwords: PasswordRules::default(),
            linking: false,
            max_sign_ins: None,
            console_networks: Vec::new(),
        }
    }
}

fn is_from(origin: &Origin, networks: &[Network]) -> bool {
    origin.ip.is_some_and(|ip| is_among(ip, networks))
}

impl SecurityRules {
    pub fn has_factors(&self) -> bool {
        self.factors || self.local_accounts
    }

    pub fn has_phones(&self) -> bool {
        self.sms_fallback || self.require_phone
    }

    pub fn trusts(&self, origin: &Origin) -> bool {
        is_from(origin, &self.trusted_networks)
    }

    pub fn opens_console_to(&self, origin: &Origin) -> bool {
        self.console_networks.is_empty() || is_from(origin, &self.console_networks)
    }

    pub fn must_allow_local_admins(&self) -> Outcome<()> {
        if self.local_accounts && self.local_tier >= Tier::Confidential {
            return Ok(());
        }
        Err(Problem::conflict(
            "An admin can have a local account only while those may open Confidential data.",
        ))
    }

    /// The names of the rules that start a deadline.
    fn deadlines(&self) -> Vec<String> {
        let plain = [
            (self.factor_for_everyone, "everyone"),
            (self.factor_for_local, "local"),
            (!self.trusted_networks.is_empty(), "away"),
            (self.require_phone, "phone"),
        ];
        let roles = self.factor_for_roles.iter().map(|duty| format!("{} {}", duty.app, duty.role));
        plain.into_iter().filter(|(is_on, _)| *is_on).map(|(_, name)| name.into()).chain(roles).collect()
    }

    fn fault(&self, hub: &Hub, it: &It, before: &Self) -> Option<String> {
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
                self.local_accounts && !before.local_accounts && !hub.can_mail(),
                "Local accounts need [mail] in the hub's settings.",
            ),
            (
                self.has_phones() && !before.has_phones() && hub.texter.is_none(),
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

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Security {
    pub rules: SecurityRules,
    /// When each rule that has a deadline began.
    since: BTreeMap<String, Timestamp>,
}

impl Deref for Security {
    type Target = SecurityRules;

    fn deref(&self) -> &SecurityRules {
        &self.rules
    }
}

impl Security {
    fn deadline(&self, rule: &str, user: &User, days: u32) -> Option<Timestamp> {
        self.since.get(rule).map(|since| (*since).max(user.created_at) + days * DAY)
    }

    /// From when this person needs a second factor, if they ever do. `is_away` is from the trusted networks.
    pub fn factor_due(
        &self,
        user: &User,
        provider: &ProviderId,
        grants: &[Grant],
        is_away: bool,
    ) -> Option<Timestamp> {
        if self.since.is_empty() {
            return None;
        }
        let plain = [
            (true, "everyone"),
            (is_local(provider) || is_local(&user.provider_id), "local"),
            (is_away, "away"),
        ];
        let plain = plain.into_iter().filter(|(applies, _)| *applies).map(|(_, name)| name.into());
        let roles = grants.iter().map(|grant| format!("{} {}", grant.app_id, grant.role));
        plain.chain(roles).filter_map(|rule: String| self.deadline(&rule, user, self.enrolment_days)).min()
    }

    pub fn phone_due(&self, user: &User) -> Option<Timestamp> {
        self.deadline("phone", user, self.phone_days)
    }
}

pub async fn of(conn: &mut Conn, org: OrgId) -> DbResult<Security> {
    let mut found = sql!("SELECT security FROM orgs WHERE id = $1", org).steady(conn).await?;
    found.pop().map(|(Json(security),)| security).ok_or(DbError::NoRow)
}

pub async fn change(
    hub: &Hub,
    it: &It,
    edit: impl FnOnce(&mut SecurityRules) -> Outcome<()>,
) -> Outcome<SecurityRules> {
    it.must_be_owner("change the security settings")?;
    it.must_have_stepped_up()?;
    let mut tx = hub.db.begin_exclusive().await?;
    let before = of(&mut tx, it.org).await?.rules;
    let mut after = before.clone();
    edit(&mut after)?;
    if let Some(fault) = after.fault(hub, it, &before) {
        return Err(Problem::invalid(fault));
    }
    for duty in after.factor_for_roles.difference(&before.factor_for_roles) {
        if !apps::require(&mut tx, it.org, &duty.app).await?.roles.contains_key(&duty.role) {
            return Err(Problem::invalid(format!("{} has no role {}.", duty.app, duty.role)));
        }
    }
    if after.must_allow_local_admins().is_err() {
        let admins = effective::holders(&mut tx, it.org, &apps::console_id(), &[], it.now).await?;
        let is_local_owner = |(user, held): &&(User, Vec<Grant>)| {
            is_local(&user.provider_id) && held.iter().any(Grant::is_ownership)
        };
        if let Some((owner, _)) = admins.iter().find(is_local_owner) {
            return Err(Problem::conflict(format!(
                "{} is an Owner with a local account, and would be shut out.",
                owner.email
            )));
        }
    }
    store(&mut tx, it, after.clone()).await?;
    tx.commit().await?;
    Ok(after)
}

/// `tx` must be exclusive.
pub async fn store(tx: &mut Tx, it: &It, rules: SecurityRules) -> DbResult<()> {
    let before = of(tx, it.org).await?;
    if before.rules == rules {
        return Ok(());
    }
    let began = |name: String| (name.clone(), before.since.get(&name).copied().unwrap_or(it.now));
    let after = Security { since: rules.deadlines().into_iter().map(began).collect(), rules };
    sql!(
        "UPDATE orgs SET security = $2, local_accounts = $3 WHERE id = $1",
        it.org,
        Json(after.clone()),
        after.local_accounts
    )
    .run(tx)
    .await?;
    if before.local_accounts && !after.local_accounts {
        sessions::end(tx, Which::DesktopsAtProvider(it.org, &local_id()), EndReason::RulesChanged, it.now)
            .await?;
    }
    // What a token says, or whether the gate would give it, may have changed.
    let lets_less_in = (before.local_accounts
        && (!after.local_accounts || before.local_tier != after.local_tier))
        || (before.linking && !after.linking);
    if lets_less_in {
        sessions::make_stale_in(tx, it.org, None, it.now).await?;
    }
    it.did(Event::SecurityChanged)
        .details(json!({ "before": before.rules, "after": after.rules }))
        .record(tx)
        .await
}
