//! The apps that people sign in to. An app is an OAuth client together with its rules.

pub mod addresses;
mod rules;

use std::ops::Deref;

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, OrgId, ProviderId};
use fieldpass_protocol::time::Timestamp;

pub use self::addresses::is_app_origin;
pub use self::rules::{
    AppKind, ChainLevel, EmergencyRule, LONGEST_ACCESS, Module, RecordRules, Rules, SignInLimits,
};
use crate::base::db::{Conn, DbError, DbResult, ExclusiveTx, Json, record, sql};
use crate::base::text::literal;
use crate::directory::tier::Tier;
use crate::platform::authority::AppAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::hub_roles::{self, HubRole};
use crate::platform::providers::local_id;

record! {
    #[derive(Clone)]
    pub struct App {
        pub id: AppId,
        /// `None` for the console, which serves every organisation.
        pub org_id: Option<OrgId>,
        pub rules: Json<Rules>,
        pub secret_digest: Option<Digest>,
        /// The digest of its policies, if it has any.
        pub policies: Option<Digest>,
    }
}

impl Deref for App {
    type Target = Rules;

    fn deref(&self) -> &Rules {
        &self.rules
    }
}

impl App {
    pub fn is_console(&self) -> bool {
        self.org_id.is_none()
    }

    /// Whether that organisation's people may use it.
    pub async fn serves(&self, conn: &mut Conn, org: OrgId) -> DbResult<bool> {
        if self.org_id.is_none_or(|owner| owner == org) {
            return Ok(true);
        }
        let accepted = sql!(
            "SELECT org_id FROM app_offers WHERE app_id = $1 AND org_id = $2 AND accepted_at IS NOT NULL",
            self.id,
            org
        );
        Ok(!accepted.cached::<(OrgId,)>(conn).await?.is_empty())
    }
}

pub async fn find(conn: &mut Conn, id: &AppId) -> DbResult<Option<App>> {
    sql!("SELECT * FROM apps WHERE id = $1", *id).cached(conn).await.map(|mut found| found.pop())
}

/// For an id that came from another row.
pub async fn load(conn: &mut Conn, id: &AppId) -> DbResult<App> {
    find(conn, id).await?.ok_or(DbError::NoRow)
}

/// For an app named in a request's body: the organisation's own, one that it has accepted, or the console.
pub async fn require(conn: &mut Conn, org: OrgId, id: &AppId) -> OpResult<App> {
    match find(conn, id).await? {
        Some(app) if app.serves(conn, org).await? => Ok(app),
        _ => Err(OpError::invalid(format!("There is no app {id}."))),
    }
}

/// For an app named in an admin route's path.
pub async fn owned(conn: &mut Conn, authority: &AppAuthority, id: &AppId) -> OpResult<App> {
    let app = find(conn, id).await?.filter(|app| app.org_id == Some(authority.org) && authority.runs(id));
    app.ok_or_else(|| OpError::not_found("app"))
}

/// The organisation's own apps, and those whose offers it has accepted.
pub async fn of_org(conn: &mut Conn, org: OrgId) -> DbResult<Vec<App>> {
    sql!("SELECT * FROM apps WHERE org_id = $1
           OR id IN (SELECT app_id FROM app_offers WHERE org_id = $1 AND accepted_at IS NOT NULL) ORDER BY id", org).all(conn).await
}

pub async fn oldest_first(conn: &mut Conn, ids: &[AppId]) -> DbResult<Vec<AppId>> {
    let query = sql!("SELECT id FROM apps WHERE id").within(ids).push(" ORDER BY created_at, id");
    Ok(query.all(conn).await?.into_iter().map(|(id,)| id).collect())
}

/// The hub's own administration is an app like any other, whose rules follow the settings.
pub async fn install_console(
    tx: &mut ExclusiveTx,
    mut providers: Vec<ProviderId>,
    now: Timestamp,
) -> DbResult<()> {
    // The gate admits local accounts only in organisations that allow them.
    providers.push(local_id());
    let roles = HubRole::ALL.iter().map(|role| (role.role(), role.permissions())).collect();
    let rules = Rules {
        providers,
        tier: Tier::Confidential,
        loopback_redirects: true,
        ..Rules::named(literal("Fieldpass console"), roles)
    };
    sql!(
        "INSERT INTO apps (id, rules, created_at) VALUES ($1, $2, $3) ON CONFLICT (id) DO UPDATE SET rules = $2",
        hub_roles::console_id(),
        Json(rules),
        now
    )
    .run(tx)
    .await
    .map(drop)
}
