//! The demo's sample data, made through the same operations that admins use.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use fieldpass_protocol::ids::{Permission, Role};
use fieldpass_protocol::lease::DevicePolicy;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::DAY;
use serde_json::{Map, json};

use super::forms;
use super::provider::{ENTRA, GOOGLE};
use crate::access::apps::{AppKind, RecordRules, Rules};
use crate::access::grants::NewGrant;
use crate::access::terms::{self, NewTerms, TermsKind};
use crate::access::tokens::{api_tokens, secrets, service_tokens};
use crate::access::{app_settings, granting};
use crate::base::db::{DbResult, ExclusiveTx, sql};
use crate::base::files;
use crate::base::settings::DEMO_FILE;
use crate::base::start_error::{StartError, file_error};
use crate::base::text::literal;
use crate::base::time_zones::Zone;
use crate::directory::people::{self, NewUser, User};
use crate::directory::plants::{self, Plant};
use crate::directory::tier::Tier;
use crate::fronts::hub::Hub;
use crate::platform::audit::{self, Actor};
use crate::platform::authority::ItAuthority;
use crate::platform::error::OpResult;
use crate::platform::hub_roles::{self, WRITE_USERS};
use crate::platform::place::Place;
use crate::workflows::api_tokens::issuing::{self, NewApiToken};
use crate::workflows::orgs;

const YEAR: Duration = DAY.saturating_mul(365);

pub struct SampleAccount {
    pub email: &'static str,
    pub name: &'static str,
    pub provider: &'static str,
    /// App, role, and plant where there is one.
    grants: &'static [(&'static str, &'static str, Option<&'static str>)],
}

const fn entra(
    email: &'static str,
    name: &'static str,
    grants: &'static [(&str, &str, Option<&str>)],
) -> SampleAccount {
    SampleAccount { email, name, provider: ENTRA, grants }
}

const OWNER: SampleAccount =
    entra("it@example.com", "IT Owner", &[("portal", "admin", None), ("vault", "admin", None)]);

const OTHER_OWNER: SampleAccount = entra("it@example.net", "Owner of another organisation", &[]);
const PORTAL: (&str, &str, Option<&str>) = ("portal", "member", None);

pub const ACCOUNTS: &[SampleAccount] = &[
    OWNER,
    entra("ict@example.com", "Head of ICT", &[("console", "confidential_approver", None)]),
    entra("gceo@example.com", "Group Chief Executive", &[("console", "secret_approver", None)]),
    entra("head.north@example.com", "Plant Head, North", &[("console", "plant_head", Some("north"))]),
    entra("head.south@example.com", "Plant Head, South", &[("console", "plant_head", Some("south"))]),
    entra("op1.north@example.com", "Operator 1, North", &[("field", "operator", Some("north")), PORTAL]),
    entra("op2.north@example.com", "Operator 2, North", &[("field", "operator", Some("north")), PORTAL]),
    entra("op1.south@example.com", "Operator 1, South", &[("field", "operator", Some("south")), PORTAL]),
    SampleAccount {
        email: "staff@example.org",
        name: "Staff with a Google account",
        provider: GOOGLE,
        grants: &[PORTAL],
    },
    OTHER_OWNER,
];

const PORTAL_ABILITIES: &[&str] = &[
    "reports:read",
    "reports:write",
    "reports:export",
    "plants:read",
    "plants:coords",
    "users:read",
    "users:write",
    "metrics:read",
    "audit:read",
];

const TERMS: &str = "These are sample terms. A real hub shows the ones that your organisation publishes.

# Using company apps

- Use these apps for work, and only under your own sign-in.
- Keep plant data inside the company.

# Field phones

- Tell your Plant Head at once if a phone goes missing.
- What you capture is recorded under your name.";

struct SampleApp {
    id: &'static str,
    rules: Rules,
    has_service_token: bool,
}

fn sample_apps() -> [SampleApp; 3] {
    let app = |name, roles: &[(&'static str, &[&'static str])]| {
        let permissions = |names: &[&'static str]| names.iter().map(|name| literal(name)).collect();
        let roles: BTreeMap<Role, Vec<Permission>> =
            roles.iter().map(|(role, names)| (literal(role), permissions(names))).collect();
        Rules {
            providers: vec![literal(ENTRA)],
            loopback_redirects: true,
            ..Rules::named(literal(name), roles)
        }
    };
    let field = Rules {
        kind: AppKind::Device,
        device: DevicePolicy { attachments: true, ..DevicePolicy::default() },
        records: Some(RecordRules::default()),
        amendments: true,
        ..app(
            "Field",
            &[
                ("operator", &["captures:write", "documents:read"]),
                ("supervisor", &["captures:write", "documents:read", "work:assign"]),
            ],
        )
    };
    let portal = Rules {
        confidential: true,
        providers: vec![literal(ENTRA), literal(GOOGLE)],
        client_permissions: vec![literal("reports:read"), literal("plants:read")],
        ..app("Portal", &[("member", &["reports:read", "plants:read"]), ("admin", PORTAL_ABILITIES)])
    };
    let vault = Rules {
        confidential: true,
        tier: Tier::Confidential,
        ..app("Vault", &[("member", &["records:read"]), ("admin", &["records:read", "records:write"])])
    };
    [
        SampleApp { id: "field", rules: field, has_service_token: true },
        SampleApp { id: "portal", rules: portal, has_service_token: true },
        SampleApp { id: "vault", rules: vault, has_service_token: false },
    ]
}

// Derived from the master key, so that nodes which share a folder write the same file.
pub fn client_secret(hub: &Hub, app: &str) -> Secret {
    hub.keys.master.derived_secret(&format!("demo client {app}")).into()
}

fn service_token(hub: &Hub, app: &str) -> Secret {
    format!("{}{}", service_tokens::PREFIX, hub.keys.master.derived_secret(&format!("demo service {app}")))
        .into()
}

fn scim_token(hub: &Hub) -> Secret {
    format!("{}{}", api_tokens::PREFIX, hub.keys.master.derived_secret("demo scim")).into()
}

/// Gives the Owner an API token for SCIM, as if it had been approved.
async fn add_scim_token(hub: &Hub, tx: &mut ExclusiveTx, it: &ItAuthority) -> OpResult<()> {
    let owner: User = sql!(
        "SELECT * FROM current_users WHERE org_id = $1 AND email_key = $2",
        it.org,
        OWNER.email.to_owned()
    )
    .one(tx)
    .await?;
    let authority = ItAuthority::of_the_hub(Actor { user: Some(owner.id), ..Actor::the_hub(it.org, it.now) });
    let new = NewApiToken {
        name: literal("SCIM provisioning"),
        app: hub_roles::console_id(),
        abilities: vec![literal(WRITE_USERS)],
        expires_at: it.now + YEAR,
        rate_tier: Some(3),
        external: false,
        agreement: None,
        purpose: None,
    };
    let (token, _) = issuing::create(hub, tx, &authority, new).await?;
    issuing::issue_secret(&hub.access, tx, &authority, token.id, scim_token(hub)).await.map(drop)
}

/// Extends the sample tokens, so that `demo.json` still works when a demo is started again months later.
async fn renew(hub: &Hub, tx: &mut ExclusiveTx) -> DbResult<()> {
    let [field, portal, scim] = [service_token(hub, "field"), service_token(hub, "portal"), scim_token(hub)]
        .map(|token| secrets::tag(&hub.keys, &token));
    sql!(
        "UPDATE service_tokens SET expires_at = $3 WHERE tag IN ($1, $2)",
        field,
        portal,
        hub.now() + service_tokens::LIFETIME
    )
    .run(tx)
    .await?;
    sql!("UPDATE api_tokens SET expires_at = $2 WHERE tag = $1", scim, hub.now() + YEAR)
        .run(tx)
        .await
        .map(drop)
}

/// Fills an empty database, and writes the apps' credentials beside it.
pub async fn seed(hub: &Hub, tx: &mut ExclusiveTx, data: &Path) -> Result<(), StartError> {
    if audit::first_org(tx).await?.is_none() {
        fill(hub, tx).await?;
    }
    renew(hub, tx).await?;
    if hub.operator_app.is_some() {
        forms::publish_once(tx, hub.now()).await?;
    }
    let credentials = sample_apps().map(|app| {
        let secret =
            app.rules.confidential.then(|| ("client_secret".into(), json!(client_secret(hub, app.id))));
        let token =
            app.has_service_token.then(|| ("service_token".into(), json!(service_token(hub, app.id))));
        (app.id, Map::from_iter(secret.into_iter().chain(token)))
    });
    let path = data.join(DEMO_FILE);
    files::write_once(
        &path,
        format!("{:#}\n", json!({ "apps": BTreeMap::from(credentials), "scim_token": scim_token(hub) }))
            .as_bytes(),
    )
    .map_err(file_error(&path))
}

async fn fill(hub: &Hub, tx: &mut ExclusiveTx) -> OpResult<()> {
    let (it, _) = orgs::create(tx, &literal("Example Energy"), OWNER.registration(), hub.now()).await?;
    for (id, name) in [("north", "North plant"), ("south", "South plant")] {
        plants::create(tx, &it, &Plant { id: literal(id), name: literal(name), time_zone: Zone::default() })
            .await?;
    }
    for app in sample_apps() {
        app_settings::register(tx, &it, &literal(app.id), &app.rules, &client_secret(hub, app.id)).await?;
        if app.has_service_token {
            service_tokens::create(&hub.access, tx, &it, &literal(app.id), &service_token(hub, app.id))
                .await?;
        }
    }
    let conditions = NewTerms {
        kind: TermsKind::Conditions,
        title: literal("Terms of use"),
        markdown: literal(TERMS),
        effective_at: None,
    };
    terms::publish(tx, &it, conditions).await?;
    for account in ACCOUNTS.iter().filter(|account| account.email != OTHER_OWNER.email) {
        account.add(tx, &it).await?;
    }
    add_scim_token(hub, tx, &it).await?;
    // Created a moment later, so that the main organisation is still the oldest.
    orgs::create(tx, &literal("Example Services"), OTHER_OWNER.registration(), hub.now().shifted(1))
        .await
        .map(drop)
}

impl SampleAccount {
    fn registration(&self) -> NewUser {
        NewUser {
            email: literal(self.email),
            name: Some(literal(self.name)),
            staff_no: None,
            provider: literal(self.provider),
        }
    }

    async fn add(&self, tx: &mut ExclusiveTx, it: &ItAuthority) -> OpResult<()> {
        let user: User = match self.email == OWNER.email {
            true => sql!("SELECT * FROM current_users WHERE org_id = $1", it.org).one(tx).await?,
            false => people::register(tx, it, self.registration()).await?,
        };
        for (app, role, plant) in self.grants {
            let grant = NewGrant {
                place: Place::at(plant.map(literal)),
                expires_at: (self.provider == GOOGLE).then(|| it.now + YEAR),
                ..NewGrant::of(literal(app), literal(role))
            };
            granting::grant(tx, it, &user, grant).await?;
        }
        Ok(())
    }
}
