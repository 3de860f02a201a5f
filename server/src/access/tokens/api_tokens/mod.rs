//! API tokens: how another system calls an app, or the hub itself.
//!
//! A token never does more than its owner may do at that moment, so off-boarding the owner ends it.

pub mod using;

use fieldpass_protocol::ids::{AppId, OrgId, Permission, UserId};
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::words;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::using::describe;
use super::usage::{self, Usage};
use crate::access::apps;
use crate::access::state::AccessState;
use crate::base::db::{Conn, DbResult, ExclusiveTx, Json, Sql, record, sql, word_column};
use crate::base::text::Name;
use crate::directory::tier::Tier;
use crate::platform::authority::Admin;
use crate::platform::error::{OpError, OpResult};
use crate::platform::ids::{ApiTokenId, RequestId};
use crate::platform::paging::{Page, Paging};

pub const PREFIX: &str = "chub_api_";
/// Requests in a minute, for rate tiers 1, 2 and 3.
pub const RATES: [u32; 3] = [60, 600, 6000];

words! {
    #[derive(JsonSchema)]
    pub enum Stage {
        AwaitingAgreement = "awaiting_agreement",
        AwaitingApproval = "awaiting_approval",
        Rejected = "rejected",
        /// Its owner has yet to collect it.
        Approved = "approved",
        Issued = "issued",
        Suspended = "suspended",
    }
}
word_column!(Stage);

/// The data-sharing agreement that an external system's owner has signed.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Agreement {
    pub party: Name,
    /// Where the signed copy is kept.
    pub reference: Name,
    pub signed_at: Timestamp,
}

record! {
    #[derive(Serialize, JsonSchema)]
    pub struct ApiToken {
        pub id: ApiTokenId,
        #[serde(skip)]
        pub org_id: OrgId,
        #[serde(rename = "app")]
        pub app_id: AppId,
        pub owner_id: UserId,
        pub name: Name,
        pub abilities: Json<Vec<Permission>>,
        /// The tier of its most sensitive ability, when it was asked for.
        pub tier: Tier,
        pub rate_tier: u32,
        pub external: bool,
        pub agreement: Option<Json<Agreement>>,
        pub stage: Stage,
        #[serde(skip)]
        pub hash: Option<String>,
        /// The token's first characters.
        pub hint: Option<String>,
        pub created_at: Timestamp,
        pub expires_at: Timestamp,
        pub revoked_at: Option<Timestamp>,
    }
}

impl ApiToken {
    pub fn rate(&self) -> u32 {
        (1..).zip(RATES).find(|(tier, _)| *tier == self.rate_tier).map_or(1, |(_, rate)| rate)
    }
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "ApiToken")]
pub struct ApiTokenView {
    #[serde(flatten)]
    pub stored: ApiToken,
    /// `pending`, `approved`, `rejected`, `active`, `stopped`, `suspended`, `expired` or `revoked`.
    pub status: &'static str,
    /// Why it is stopped, or which of its abilities do not work. Only in a list.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub obstacle: Option<String>,
    pub usage: Usage,
    /// Only in the reply that sends it for approval.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request: Option<RequestId>,
    /// Only in the reply that issues it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<Secret>,
    /// The token as lines for a `.env` file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub env: Option<Secret>,
}

impl ApiTokenView {
    async fn of(conn: &mut Conn, stored: ApiToken, now: Timestamp) -> DbResult<Self> {
        let status = match stored.stage {
            _ if stored.revoked_at.is_some() => "revoked",
            Stage::Rejected => "rejected",
            _ if stored.expires_at <= now => "expired",
            Stage::AwaitingAgreement | Stage::AwaitingApproval => "pending",
            Stage::Approved => "approved",
            Stage::Issued => "active",
            Stage::Suspended => "suspended",
        };
        Ok(Self {
            usage: usage::of(conn, stored.id.0, now).await?,
            stored,
            status,
            obstacle: None,
            request: None,
            token: None,
            env: None,
        })
    }

    /// A token can do only what its owner can now, so it may have stopped with no change of its own.
    async fn check_its_owner(&mut self, state: &AccessState, conn: &mut Conn) -> DbResult<()> {
        if self.status != "active" {
            return Ok(());
        }
        let app = apps::load(conn, &self.stored.app_id).await?;
        let working = using::working_abilities(state, conn, &app, &self.stored).await?;
        let working = working.map(|(_, abilities)| abilities).unwrap_or_default();
        let lost: Vec<&str> = self
            .stored
            .abilities
            .iter()
            .filter(|ability| !working.contains(ability))
            .map(Permission::as_str)
            .collect();
        if !app.active {
            self.obstacle = Some(format!("{} is switched off.", app.name));
        } else if !lost.is_empty() {
            let lost = lost.join(", ");
            self.obstacle = Some(format!(
                "It cannot use {lost}: its owner has lost that, or it has become more sensitive."
            ));
        }
        if working.is_empty() && self.obstacle.is_some() {
            self.status = "stopped";
        }
        Ok(())
    }

    pub fn is_over(&self) -> bool {
        ["revoked", "rejected", "expired"].contains(&self.status)
    }
}

#[derive(Default, Deserialize, JsonSchema)]
pub struct ApiTokenFilter {
    pub app: Option<AppId>,
    /// Only live ones that expire before then.
    pub ends_before: Option<Timestamp>,
}

/// The tokens of the apps that the admin runs, and their own for the hub itself.
fn visible_to(admin: &Admin) -> Sql {
    let own = sql!(
        "SELECT * FROM api_tokens WHERE org_id = $1 AND ((app_id = 'console' AND owner_id = $2) OR (TRUE",
        admin.org,
        admin.user
    );
    admin.limit_to_apps(own, " AND app_id").push("))")
}

pub async fn one(conn: &mut Conn, authority: &Admin, id: ApiTokenId) -> OpResult<ApiTokenView> {
    let token = visible_to(authority).push(" AND id = ").value(&id).optional(conn).await?;
    Ok(ApiTokenView::of(conn, token.ok_or_else(|| OpError::not_found("API token"))?, authority.now).await?)
}

pub async fn list(
    state: &AccessState,
    authority: &Admin,
    filter: &ApiTokenFilter,
    paging: &Paging,
) -> OpResult<Page<ApiTokenView>> {
    state.meter.save(&state.db).await;
    let query = visible_to(authority)
        .filter(" AND id > ", &paging.after::<ApiTokenId>()?)
        .filter(" AND app_id = ", &filter.app)
        .filter(" AND revoked_at IS NULL AND stage <> 'rejected' AND expires_at < ", &filter.ends_before)
        .filter(" AND expires_at > ", &filter.ends_before.and(Some(authority.now)));
    let conn = &mut state.db.read();
    let mut items = Vec::new();
    let page = paging.page(paging.order(query, "id").all(conn).await?, |token: &ApiToken| token.id);
    for token in page.items {
        let mut view = ApiTokenView::of(conn, token, authority.now).await?;
        view.check_its_owner(state, conn).await?;
        items.push(view);
    }
    Ok(Page { items, next_cursor: page.next_cursor })
}

/// Records the outcome of the token's request for approval.
pub async fn decide(tx: &mut ExclusiveTx, id: ApiTokenId, stage: Stage) -> DbResult<()> {
    sql!("UPDATE api_tokens SET stage = $2 WHERE id = $1 AND stage = $3", id, stage, Stage::AwaitingApproval)
        .run(tx)
        .await
        .map(drop)
}
