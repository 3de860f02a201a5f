//! An organisation's security settings. By default all of them are off.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;

use fieldpass_protocol::ids::{AppId, OrgId, ProviderId, Role};
use fieldpass_protocol::time::{DAY, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::password_rules::PasswordRules;
use crate::base::db::{Conn, DbError, DbResult, Json, sql};
use crate::base::settings::Network;
use crate::directory::governance::AppRole;
use crate::directory::people::User;
use crate::directory::tier::Tier;
use crate::platform::error::{OpError, OpResult};
use crate::platform::origin::{Origin, is_among};
use crate::platform::providers::is_local;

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
    pub factor_for_roles: BTreeSet<AppRole>,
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

    pub fn must_allow_local_admins(&self) -> OpResult<()> {
        if self.local_accounts && self.local_tier >= Tier::Confidential {
            return Ok(());
        }
        Err(OpError::conflict(
            "An admin can have a local account only while those may open Confidential data.",
        ))
    }

    /// The names of the rules that start a deadline.
    pub fn deadlines(&self) -> Vec<String> {
        let fixed_rules = [
            (self.factor_for_everyone, "everyone"),
            (self.factor_for_local, "local"),
            (!self.trusted_networks.is_empty(), "away"),
            (self.require_phone, "phone"),
        ];
        let roles =
            self.factor_for_roles.iter().map(|app_role| format!("{} {}", app_role.app, app_role.role));
        fixed_rules
            .into_iter()
            .filter(|(is_on, _)| *is_on)
            .map(|(_, name)| name.into())
            .chain(roles)
            .collect()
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
    /// These settings with other rules. A rule that was on already keeps the time at which it began.
    pub fn with_rules(&self, rules: SecurityRules, now: Timestamp) -> Self {
        let began = |name: String| (name.clone(), self.since.get(&name).copied().unwrap_or(now));
        Self { since: rules.deadlines().into_iter().map(began).collect(), rules }
    }

    fn deadline(&self, rule: &str, user: &User, days: u32) -> Option<Timestamp> {
        self.since.get(rule).map(|since| (*since).max(user.created_at) + days * DAY)
    }

    /// When this person must have a second factor, if ever. `is_away` says that they are outside the trusted
    /// networks.
    pub fn factor_due<'a>(
        &self,
        user: &User,
        provider: &ProviderId,
        roles: impl IntoIterator<Item = (&'a AppId, &'a Role)>,
        is_away: bool,
    ) -> Option<Timestamp> {
        if self.since.is_empty() {
            return None;
        }
        let fixed_rules = [
            (true, "everyone"),
            (is_local(provider) || is_local(&user.provider_id), "local"),
            (is_away, "away"),
        ];
        let fixed_rules =
            fixed_rules.into_iter().filter(|(applies, _)| *applies).map(|(_, name)| name.into());
        let roles = roles.into_iter().map(|(app, role)| format!("{app} {role}"));
        fixed_rules
            .chain(roles)
            .filter_map(|rule: String| self.deadline(&rule, user, self.enrolment_days))
            .min()
    }

    pub fn phone_due(&self, user: &User) -> Option<Timestamp> {
        self.deadline("phone", user, self.phone_days)
    }
}

pub async fn of(conn: &mut Conn, org: OrgId) -> DbResult<Security> {
    let mut found = sql!("SELECT security FROM orgs WHERE id = $1", org).cached(conn).await?;
    found.pop().map(|(Json(security),)| security).ok_or(DbError::NoRow)
}
