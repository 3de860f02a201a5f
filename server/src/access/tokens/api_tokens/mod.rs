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
use crate::access::state::AccessState;
use crate::base::db::{Conn, DbResult, ExclusiveTx, Json, Sql, record, sql, word_column};
use crate::base::text::Name;
use crate::directory::tier::Tier;
use crate::platform::authority::AppAuthority;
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
    /// `pending`, `approved`, `rejected`, `active`, `suspended`, `expired` or `revoked`.
    pub status: &'static str,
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
            request: None,
            token: None,
            env: None,
        })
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

fn visible_to(authority: &AppAuthority) -> Sql {
    authority.limit_to_apps(sql!("SELECT * FROM api_tokens WHERE org_id = $1", authority.org), " AND app_id")
}

pub async fn one(conn: &mut Conn, authority: &AppAuthority, id: ApiTokenId) -> OpResult<ApiTokenView> {
    let token = visible_to(authority).push(" AND id = ").value(&id).optional(conn).await?;
    Ok(ApiTokenView::of(conn, token.ok_or_else(|| OpError::not_found("API token"))?, authority.now).await?)
}

pub async fn list(
    state: &AccessState,
    authority: &AppAuthority,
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
        items.push(ApiTokenView::of(conn, token, authority.now).await?);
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
