//! Reading the audit log.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use fieldpass_protocol::ids::{AppId, DeviceId, OrgId, UserId};
use fieldpass_protocol::time::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Event;
use crate::access::authority::Auditor;
use crate::db::{Conn, DbResult, Json, Sql, record, sql};
use crate::hub::Hub;
use crate::web::extract::Query;
use crate::web::paging::{Page, Paging};
use crate::web::problem::Outcome;
use crate::web::router::Routes;

pub fn routes() -> Routes {
    Routes::new().route("/api/v1/admin/audit", get(list))
}

record! {
    #[derive(Serialize)]
    pub struct Line {
        pub id: i64,
        pub at: Timestamp,
        pub event: String,
        pub result: String,
        pub actor_id: Option<UserId>,
        pub actor_email: Option<String>,
        pub user_id: Option<UserId>,
        pub user_email: Option<String>,
        pub app_id: Option<AppId>,
        pub device_id: Option<DeviceId>,
        pub ip: Option<String>,
        pub user_agent: Option<String>,
        pub details: Json<Value>,
    }
}

#[derive(Deserialize)]
struct Filter {
    event: Option<Event>,
    actor_id: Option<UserId>,
    user_id: Option<UserId>,
    app_id: Option<AppId>,
    device_id: Option<DeviceId>,
    from: Option<Timestamp>,
    to: Option<Timestamp>,
}

fn lines_of(org: OrgId) -> Sql {
    sql!(
        "SELECT audit.*, actor.email AS actor_email, person.email AS user_email FROM audit
         LEFT JOIN users actor ON actor.id = audit.actor_id
         LEFT JOIN users person ON person.id = audit.user_id
         WHERE audit.org_id = $1",
        org
    )
}

async fn list(
    State(hub): State<Arc<Hub>>,
    auditor: Auditor,
    paging: Paging,
    Query(filter): Query<Filter>,
) -> Outcome<Page<Line>> {
    let query = lines_of(auditor.org)
        .filter(" AND audit.id > ", &paging.after::<i64>()?)
        .filter(" AND event = ", &filter.event)
        .filter(" AND actor_id = ", &filter.actor_id)
        .filter(" AND user_id = ", &filter.user_id)
        .filter(" AND app_id = ", &filter.app_id)
        .filter(" AND device_id = ", &filter.device_id)
        .filter(" AND at >= ", &filter.from)
        .filter(" AND at < ", &filter.to);
    let lines = paging.order(query, "audit.id").all(&mut hub.db.read()).await?;
    Ok(paging.page(lines, |line: &Line| line.id))
}

/// Newest first.
pub async fn latest(conn: &mut Conn, org: OrgId, count: u32) -> DbResult<Vec<Line>> {
    lines_of(org).push(" ORDER BY audit.id DESC LIMIT ").value(&count).all(conn).await
}
