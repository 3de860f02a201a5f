//! An app's rules, as an admin writes them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fieldpass_protocol::ids::{Kind, ModuleId, Permission, ProviderId, Role};
use fieldpass_protocol::json::is_default;
use fieldpass_protocol::lease::DevicePolicy;
use fieldpass_protocol::time::{DAY, HOUR, MINUTE};
use fieldpass_protocol::words;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::{Map, Value, json};
use url::Url;

use crate::access::terms::TermsKind;
use crate::base::text::Name;
use crate::directory::tier::Tier;
use crate::platform::hub_roles::HubRole;
use crate::platform::keys::Algorithm;
use crate::platform::providers::Providers;

pub const LONGEST_ACCESS: Duration = DAY;

words! {
    #[derive(Default, JsonSchema)]
    pub enum AppKind {
        #[default]
        Desktop = "desktop",
        /// Runs on enrolled devices, and issues nothing without an enrolled key.
        Device = "device",
    }
}

/// Permissions that are sensitive in any app that has them.
const KNOWN_TIERS: [(&str, Tier); 10] = [
    ("reports:export", Tier::Confidential),
    ("plants:coords", Tier::Confidential),
    ("users:read", Tier::Confidential),
    ("users:write", Tier::Confidential),
    ("audit:read", Tier::Secret),
    // These come from the presets.
    ("assign:roles", Tier::Confidential),
    ("assign:admins", Tier::Confidential),
    ("manage:roles", Tier::Confidential),
    ("admin:logistics", Tier::Confidential),
    ("read:audit-logs", Tier::Secret),
];

/// A part of an app. Its roles are those named `MODULE:...`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Module {
    pub name: Name,
    /// While it is off, its roles give nothing.
    #[serde(default = "yes")]
    pub active: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "ChainLevel")]
pub struct ChainLevel {
    /// The level applies to this amount and above.
    pub from: u64,
    /// Anyone with one of these decides it.
    pub roles: Vec<Role>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct EmergencyRule {
    pub role: Role,
    /// Someone with one of these roles may take the emergency role, in the same place.
    pub open_to: Vec<Role>,
    /// From five minutes to a day.
    pub seconds: u32,
}

/// Who may read an app's delivered captures, besides the Owners and each plant's own Heads.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RecordRules {
    /// Any of `it_admin`, `app_admin` and `auditor`. They read every plant's.
    pub hub_roles: Vec<HubRole>,
    /// Roles of the app. Their holders read where the role holds.
    pub readers: Vec<Role>,
    /// Roles of the app whose holders may also approve, send back and amend.
    pub reviewers: Vec<Role>,
}

impl RecordRules {
    pub const HUB_ROLES: [HubRole; 3] = [HubRole::ItAdmin, HubRole::AppAdmin, HubRole::Auditor];
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Rules {
    pub name: Name,
    #[serde(default)]
    pub kind: AppKind,
    #[serde(default = "yes")]
    pub active: bool,
    /// It has a client secret.
    #[serde(default)]
    pub confidential: bool,
    /// Left out, it becomes the hub's Entra providers.
    #[serde(default)]
    pub providers: Vec<ProviderId>,
    #[serde(default)]
    pub tier: Tier,
    /// Compared exactly.
    #[serde(default)]
    pub redirects: Vec<String>,
    /// Also accept `/callback` on any port of `127.0.0.1` or `[::1]` (RFC 8252 section 7.3).
    #[serde(default)]
    pub loopback_redirects: bool,
    /// Where a browser may go after signing out. Compared exactly.
    #[serde(default)]
    pub logout_redirects: Vec<String>,
    pub backchannel_logout_uri: Option<Url>,
    /// Where a person's own page links to.
    pub home_url: Option<Url>,
    #[serde(default)]
    pub signing_alg: Algorithm,
    #[serde(default)]
    pub require_mfa: bool,
    /// The lowest version of each kind of terms that its users must have accepted. A kind that is not listed needs the
    /// newest.
    #[serde(default)]
    pub terms: BTreeMap<TermsKind, u32>,
    pub roles: BTreeMap<Role, Vec<Permission>>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub modules: BTreeMap<ModuleId, Module>,
    /// Permissions that are more sensitive than the app. It decides who approves roles and API tokens that have them.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub permission_tiers: BTreeMap<Permission, Tier>,
    /// For the app's own requests: each chain's levels, in order.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub chains: BTreeMap<Kind, Vec<ChainLevel>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub emergency: Option<EmergencyRule>,
    /// What a token from the client credentials grant may do.
    #[serde(default)]
    pub client_permissions: Vec<Permission>,
    pub sign_in_idle_seconds: Option<u32>,
    pub sign_in_max_seconds: Option<u32>,
    pub access_seconds: Option<u32>,
    pub refresh_idle_seconds: Option<u32>,
    pub lease_seconds: Option<u32>,
    /// Each device has one user. Only then may the app use Google, which cannot be made to ask again who is signing
    /// in.
    #[serde(default)]
    pub personal_devices: bool,
    #[serde(default, deserialize_with = "strict_policy")]
    pub device: DevicePolicy,
    /// Turns on Records: the app's delivered captures in the console, in exports and over OData.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub records: Option<RecordRules>,
    /// A capture may correct or withdraw an earlier one. The app's backend must expect that in its feed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub amendments: bool,
}

fn yes() -> bool {
    true
}

/// Agents skip policy fields that they do not know. From an admin, an unknown field is a mistake, so it is refused.
fn strict_policy<'de, D: Deserializer<'de>>(deserializer: D) -> Result<DevicePolicy, D::Error> {
    let written = Map::deserialize(deserializer)?;
    let known = json!(DevicePolicy::default());
    match written.keys().find(|field| known.get(field).is_none()) {
        Some(field) => Err(de::Error::custom(format!("unknown field `{field}`"))),
        None => serde_json::from_value(Value::Object(written)).map_err(de::Error::custom),
    }
}

impl Rules {
    pub fn named(name: Name, roles: BTreeMap<Role, Vec<Permission>>) -> Self {
        Self {
            name,
            kind: AppKind::Desktop,
            active: true,
            confidential: false,
            providers: Vec::new(),
            tier: Tier::Internal,
            redirects: Vec::new(),
            loopback_redirects: false,
            logout_redirects: Vec::new(),
            backchannel_logout_uri: None,
            home_url: None,
            signing_alg: Algorithm::default(),
            require_mfa: false,
            terms: BTreeMap::new(),
            roles,
            modules: BTreeMap::new(),
            permission_tiers: BTreeMap::new(),
            chains: BTreeMap::new(),
            emergency: None,
            client_permissions: Vec::new(),
            sign_in_idle_seconds: None,
            sign_in_max_seconds: None,
            access_seconds: None,
            refresh_idle_seconds: None,
            lease_seconds: None,
            personal_devices: false,
            device: DevicePolicy::default(),
            records: None,
            amendments: false,
        }
    }

    pub fn on_devices(&self) -> bool {
        self.kind == AppKind::Device
    }

    fn module_of(&self, role: &Role) -> Option<(&ModuleId, &Module)> {
        let (prefix, _) = role.as_str().split_once(':')?;
        self.modules.iter().find(|(id, _)| id.as_str() == prefix)
    }

    /// Whether holding `role` gives anything just now.
    pub fn offers(&self, role: &Role) -> bool {
        self.roles.contains_key(role) && self.module_of(role).is_none_or(|(_, module)| module.active)
    }

    pub fn modules_of(&self, roles: &[Role]) -> Vec<ModuleId> {
        let ids = roles.iter().filter_map(|role| self.module_of(role)).map(|(id, _)| id.clone());
        ids.collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// The highest of the permissions' tiers and the app's own.
    pub fn tier_of<'a>(&self, permissions: impl IntoIterator<Item = &'a Permission>) -> Tier {
        let tiers = permissions.into_iter().flat_map(|permission| {
            // A known name also counts after a module's prefix, as in `stores:audit:read`.
            let has_name = |name| {
                permission
                    .as_str()
                    .strip_suffix(name)
                    .is_some_and(|rest: &str| rest.is_empty() || rest.ends_with(':'))
            };
            let known = KNOWN_TIERS.iter().find(|(name, _)| has_name(*name)).map(|(_, tier)| tier);
            known.into_iter().chain(self.permission_tiers.get(permission))
        });
        tiers.fold(self.tier, |highest, tier| highest.max(*tier))
    }

    pub fn tier_of_role(&self, role: &Role) -> Tier {
        self.tier_of(self.roles.get(role).into_iter().flatten())
    }

    /// Like [`Self::tier_of_role`], but counts only the tiers that the rules declare, not those known from a
    /// permission's name.
    pub fn declared_tier_of_role(&self, role: &Role) -> Tier {
        let tiers = self
            .roles
            .get(role)
            .into_iter()
            .flatten()
            .filter_map(|permission| self.permission_tiers.get(permission));
        tiers.fold(self.tier, |highest, tier| highest.max(*tier))
    }

    fn check_uses_of_roles(&self) -> Result<(), String> {
        let levels =
            self.chains.values().flatten().flat_map(|level| &level.roles).map(|role| ("chains", role));
        let emergency = self
            .emergency
            .iter()
            .flat_map(|rule| rule.open_to.iter().chain([&rule.role]))
            .map(|role| ("emergency", role));
        let readers = self.records.iter().flat_map(|rule| rule.readers.iter().chain(&rule.reviewers));
        let mut uses = levels.chain(emergency).chain(readers.map(|role| ("records", role)));
        if let Some((field, role)) = uses.find(|(_, role)| !self.roles.contains_key(role)) {
            return Err(format!("{field}: the app has no role {role}"));
        }
        let is_valid = |levels: &Vec<ChainLevel>| {
            (1..=10).contains(&levels.len())
                && levels.is_sorted_by_key(|level| level.from)
                && levels.iter().all(|level| !level.roles.is_empty())
        };
        match self.chains.iter().find(|(_, levels)| !is_valid(levels)) {
            Some((name, _)) => Err(format!(
                "chains: {name} needs from 1 to 10 levels, each with a role, and none for a lower amount than the last"
            )),
            None => Ok(()),
        }
    }

    pub fn access_lifetime(&self) -> Duration {
        seconds_or(self.access_seconds, if self.on_devices() { 8 * HOUR } else { 15 * MINUTE })
    }

    /// How long a refresh token may go unused.
    pub fn refresh_idle(&self) -> Duration {
        seconds_or(self.refresh_idle_seconds, if self.on_devices() { 30 * DAY } else { DAY })
    }

    pub fn sign_in_limits(&self) -> SignInLimits {
        SignInLimits {
            idle: seconds_or(self.sign_in_idle_seconds, SignInLimits::USUAL.idle),
            absolute: seconds_or(
                self.sign_in_max_seconds,
                SignInLimits::USUAL.absolute.max(self.access_lifetime()),
            ),
        }
    }

    pub fn lease_lifetime(&self) -> Duration {
        seconds_or(self.lease_seconds, 7 * DAY)
    }

    /// Fills in the default providers, and says what is wrong if the rules cannot work.
    pub fn checked(mut self, providers: &Providers) -> Result<Self, String> {
        if self.providers.is_empty() {
            self.providers =
                providers.all().filter(|provider| provider.is_entra()).map(|p| p.id.clone()).collect();
        }
        for id in &self.providers {
            let provider =
                providers.get(id).ok_or_else(|| format!("providers: the hub has no provider {id}"))?;
            if self.on_devices() && provider.is_outside() && !self.personal_devices {
                return Err(format!(
                    "providers: {id} cannot be made to ask who is signing in, so it needs personal_devices"
                ));
            }
        }
        self.check_addresses()?;
        self.check_uses_of_roles()?;
        let access = self.access_lifetime();
        let policy = &self.device;
        let is_between = |duration: Duration, least, most| (least..=most).contains(&duration);
        let faults = [
            (self.providers.is_empty(), "providers: name at least one, since the hub has no Entra provider"),
            (self.roles.is_empty(), "roles: name at least one"),
            (
                self.modules.keys().any(|id| id.as_str().contains(':')),
                "modules: an id cannot have a colon in it",
            ),
            (
                self.emergency.as_ref().is_some_and(|rule| {
                    !is_between(Duration::from_secs(rule.seconds.into()), 5 * MINUTE, DAY)
                }),
                "emergency: it must last from five minutes to a day",
            ),
            (
                !self.on_devices() && (self.records.is_some() || self.amendments),
                "records and amendments: only a device app has captures",
            ),
            (
                self.records
                    .iter()
                    .flat_map(|rule| &rule.hub_roles)
                    .any(|role| !RecordRules::HUB_ROLES.contains(role)),
                "records: hub_roles may have it_admin, app_admin and auditor",
            ),
            (
                self.on_devices() && self.confidential,
                "confidential: a device app cannot keep a client secret",
            ),
            (
                !self.confidential && !self.client_permissions.is_empty(),
                "client_permissions: only a confidential app can get a token for itself",
            ),
            (
                self.on_devices()
                    && (self.sign_in_idle_seconds.is_some() || self.sign_in_max_seconds.is_some()),
                "sign_in_idle_seconds and sign_in_max_seconds: a device app does not share the hub's sign-in",
            ),
            (
                !is_between(self.sign_in_limits().idle, MINUTE, SignInLimits::LONGEST_IDLE),
                "sign_in_idle_seconds: it must be from a minute to 30 days",
            ),
            (
                !is_between(self.sign_in_limits().absolute, MINUTE, 365 * DAY),
                "sign_in_max_seconds: it must be from a minute to 365 days",
            ),
            (
                !is_between(access, MINUTE, LONGEST_ACCESS),
                "access_seconds: it must be from a minute to a day",
            ),
            (
                !is_between(self.refresh_idle(), access, 365 * DAY),
                "refresh_idle_seconds: it must be from access_seconds to 365 days",
            ),
            (
                !is_between(self.lease_lifetime(), access, 90 * DAY),
                "lease_seconds: it must be from access_seconds to 90 days",
            ),
            (!(4..=32).contains(&policy.pin_min_length), "device.pin_min_length: it must be from 4 to 32"),
            (!(1..=10).contains(&policy.pin_tries), "device.pin_tries: it must be from 1 to 10"),
            (policy.idle_lock_seconds == 0, "device.idle_lock_seconds: it must be at least 1"),
        ];
        match faults.into_iter().find(|(is_fault, _)| *is_fault) {
            Some((_, fault)) => Err(fault.into()),
            None => Ok(self),
        }
    }
}

fn seconds_or(seconds: Option<u32>, default: Duration) -> Duration {
    seconds.map_or(default, |seconds| Duration::from_secs(seconds.into()))
}

/// How long a sign-in to the hub lasts before the person must go back to the provider.
#[derive(Clone, Copy)]
pub struct SignInLimits {
    /// Counted from the browser's last visit.
    pub idle: Duration,
    /// Counted from when the provider authenticated the person.
    pub absolute: Duration,
}

impl SignInLimits {
    pub const USUAL: Self = Self { idle: MINUTE.saturating_mul(15), absolute: HOUR.saturating_mul(12) };
    pub const LONGEST_IDLE: Duration = DAY.saturating_mul(30);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::text::literal;

    fn rules(tier: Tier) -> Rules {
        let roles = BTreeMap::from([(literal("auditor"), vec![literal("audit:read")])]);
        let permission_tiers = BTreeMap::from([
            (literal("pay:read"), Tier::Secret),
            (literal("users:read"), Tier::Public),
            (literal("users:write"), Tier::Secret),
        ]);
        Rules { tier, permission_tiers, ..Rules::named(literal("App"), roles) }
    }

    #[test]
    fn permissions_have_the_highest_tier_that_applies() {
        let cases: [(Tier, &[&str], Tier); 10] = [
            (Tier::Public, &[], Tier::Public),
            (Tier::Internal, &["notes:read"], Tier::Internal),
            (Tier::Internal, &["reports:export"], Tier::Confidential),
            (Tier::Secret, &["reports:export"], Tier::Secret),
            (Tier::Internal, &["audit:read", "reports:export"], Tier::Secret),
            // A known name counts after a module's prefix, but not as the end of another word.
            (Tier::Internal, &["stores:audit:read"], Tier::Secret),
            (Tier::Internal, &["preaudit:read"], Tier::Internal),
            // The app's rules can raise a tier, but cannot lower a known one.
            (Tier::Internal, &["pay:read"], Tier::Secret),
            (Tier::Internal, &["users:write"], Tier::Secret),
            (Tier::Internal, &["users:read"], Tier::Confidential),
        ];
        for (app_tier, names, expected) in cases {
            let permissions: Vec<Permission> = names.iter().copied().map(literal).collect();
            assert_eq!(rules(app_tier).tier_of(&permissions), expected, "{names:?} at {app_tier}");
        }
    }

    #[test]
    fn a_declared_tier_ignores_known_permission_names() {
        let rules = rules(Tier::Internal);
        assert_eq!(rules.tier_of_role(&literal("auditor")), Tier::Secret);
        assert_eq!(rules.declared_tier_of_role(&literal("auditor")), Tier::Internal);
    }
}
