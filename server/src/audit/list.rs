//! Reading the audit log. Each query is steered to the index of its narrowest filter.

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, DeviceId, OrgId, UserId};
use fieldpass_protocol::time::{HOUR, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Verdict;
use crate::access::authority::Auditor;
use crate::db::{Conn, DbResult, Json, Sql, record, sql};
use crate::text::{Email, Name};
use crate::web::paging::{Page, Paging};
use crate::web::problem::Outcome;

record! {
    #[derive(Serialize, JsonSchema)]
    #[schemars(rename = "AuditEntry")]
    pub struct Line {
        pub id: i64,
        pub at: Timestamp,
        pub event: String,
        pub result: Verdict,
        pub actor_id: Option<UserId>,
        pub actor_email: Option<String>,
        pub user_id: Option<UserId>,
        pub user_email: Option<String>,
        pub app_id: Option<AppId>,
        pub device_id: Option<DeviceId>,
        pub device_label: Option<String>,
        pub ip: Option<String>,
        pub user_agent: Option<String>,
        /// A change has `before` and `after`.
        pub details: Json<Value>,
        /// Its link in the chain. Null for the second or so until it is sealed.
        pub hash: Option<Digest>,
    }
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    #[default]
    Oldest,
    Newest,
}

#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
pub struct Filter {
    pub event: Option<Name>,
    pub result: Option<Verdict>,
    /// The person whom an entry is about.
    pub user_id: Option<UserId>,
    /// The same, as whoever has this address now, or had it when they were disabled.
    pub user_email: Option<Email>,
    pub actor_id: Option<UserId>,
    pub actor_email: Option<Email>,
    pub app_id: Option<AppId>,
    pub device_id: Option<DeviceId>,
    pub from: Option<Timestamp>,
    /// Exclusive.
    pub to: Option<Timestamp>,
    /// Which comes first.
    #[serde(default)]
    pub order: Order,
}

#[derive(PartialEq)]
enum Lead {
    Device,
    User,
    Actor,
    Result,
    App,
    Org,
}

impl Filter {
    fn lead(&self) -> Lead {
        let leads = [
            (self.device_id.is_some(), Lead::Device),
            (self.user_id.is_some() || self.user_email.is_some(), Lead::User),
            (self.actor_id.is_some() || self.actor_email.is_some(), Lead::Actor),
            (self.result.is_some_and(|result| result != Verdict::Success), Lead::Result),
            (self.app_id.is_some(), Lead::App),
        ];
        leads.into_iter().find(|(is_given, _)| *is_given).map_or(Lead::Org, |(_, lead)| lead)
    }
}

pub(super) fn lines_of(org: OrgId, leads: bool) -> Sql {
    sql!(
        "SELECT audit.*, devices.label AS device_label, audit_seals.hash FROM audit
         LEFT JOIN devices ON devices.id = audit.device_id LEFT JOIN audit_seals ON audit_seals.id = audit.id WHERE TRUE"
    )
    .equal("audit.org_id", leads, &Some(org))
}

pub async fn list(
    conn: &mut Conn,
    auditor: &Auditor,
    filter: &Filter,
    paging: &Paging,
) -> Outcome<Page<Line>> {
    let (org, lead) = (auditor.org, filter.lead());
    let mut query = lines_of(org, matches!(lead, Lead::Org | Lead::Result))
        .equal("audit.device_id", lead == Lead::Device, &filter.device_id)
        .equal("audit.user_id", lead == Lead::User, &filter.user_id)
        .equal("audit.actor_id", lead == Lead::Actor, &filter.actor_id)
        .equal("audit.result", lead == Lead::Result, &filter.result)
        .push(if lead == Lead::Result { " AND audit.result <> 'success'" } else { "" })
        .equal("audit.app_id", lead == Lead::App, &filter.app_id)
        .equal("audit.event", matches!(lead, Lead::App | Lead::Org), &filter.event)
        .filter(" AND audit.at >= ", &filter.from)
        .filter(" AND audit.at < ", &filter.to);
    for (email, column, own) in [
        (&filter.user_email, " AND audit.user_id", Lead::User),
        (&filter.actor_email, " AND audit.actor_id", Lead::Actor),
    ] {
        if let Some(email) = email {
            let holders =
                sql!("SELECT id FROM users WHERE org_id || '' = $1 AND email_key = $2", org, email.key());
            let holders: Vec<UserId> = holders.all(conn).await?.into_iter().map(|(id,)| id).collect();
            if holders.is_empty() {
                return Ok(Page::default());
            }
            query = query.push(column).push(if lead == own { "" } else { " || ''" }).within(&holders);
        }
    }
    let (mut least, mut most) = id_range(conn, org, filter).await?;
    match (paging.after::<i64>()?, filter.order) {
        (Some(after), Order::Oldest) => least = least.max(after.saturating_add(1)),
        (Some(after), Order::Newest) => most = most.min(after.saturating_sub(1)),
        (None, _) => {}
    }
    let query = query.push(" AND audit.id BETWEEN ").value(&least).push(" AND ").value(&most);
    let query = paging.order(query, if filter.order == Order::Newest { "audit.id DESC" } else { "audit.id" });
    Ok(paging.page(query.all(conn).await?, |line: &Line| line.id))
}

/// Ids between which every entry of the filter's dates lies. Times are only roughly in id order, so this asks
/// the summary of each hour, and looks at the few entries that are not in it yet.
async fn id_range(conn: &mut Conn, org: OrgId, filter: &Filter) -> DbResult<(i64, i64)> {
    if filter.from.is_none() && filter.to.is_none() {
        return Ok((0, i64::MAX));
    }
    let range = sql!(
        "SELECT MIN(first_id), MAX(last_id) FROM (
           SELECT first_id, last_id FROM audit_hours WHERE org_id = $1 AND hour >= $2 AND hour < $3
           UNION ALL SELECT id, id FROM audit WHERE id > (SELECT COALESCE(MAX(id), 0) FROM audit_seals) AND at >= $2 AND at < $3
         ) spans",
        org,
        filter.from.unwrap_or_default().rounded_down(HOUR),
        filter.to.unwrap_or(Timestamp::MAX)
    );
    let (least, most): (Option<i64>, Option<i64>) = range.one(conn).await?;
    Ok(least.zip(most).unwrap_or((1, 0)))
}

/// Newest first.
pub async fn latest(conn: &mut Conn, org: OrgId, count: u32) -> DbResult<Vec<Line>> {
    lines_of(org, true).push(" ORDER BY audit.id DESC LIMIT ").value(&count).all(conn).await
}
