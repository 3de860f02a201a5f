//! The thresholds that have been crossed, and who has acknowledged each.

use fieldpass_protocol::ids::{AppId, CaptureId, PlantId};
use fieldpass_protocol::time::Timestamp;
use serde_json::json;

use super::AlertId;
use crate::base::db::{Conn, Db, DbResult, Sql, record, sql};
use crate::base::text::Remark;
use crate::platform::audit::Event;
use crate::platform::authority::PlantAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::paging::{Page, Paging};

const COLUMNS: &str =
    "SELECT alerts.*, (SELECT name FROM current_users WHERE id = acknowledged_by) AS acknowledger,
    (SELECT state <> 'current' FROM records WHERE records.id = capture_id) AS is_amended";

record! {
    pub struct Alert {
        pub id: AlertId,
        pub plant_id: PlantId,
        pub app_id: AppId,
        pub summary: String,
        pub capture_id: CaptureId,
        pub raised_at: Timestamp,
        pub acknowledger: Option<String>,
        pub acknowledged_at: Option<Timestamp>,
        pub comment: Option<String>,
        /// The record has been corrected or withdrawn since.
        pub is_amended: Option<bool>,
    }
}

fn visible_to(select: &'static str, authority: &PlantAuthority) -> Sql {
    let query =
        Sql::new(select).push(" FROM alerts WHERE kind = 'threshold' AND org_id = ").value(&authority.org);
    authority.limit_to_plants(query, " AND plant_id")
}

/// Newest first.
pub async fn list(
    conn: &mut Conn,
    authority: &PlantAuthority,
    are_acknowledged: bool,
    paging: &Paging,
) -> OpResult<Page<Alert>> {
    let query = visible_to(COLUMNS, authority)
        .push(if are_acknowledged {
            " AND acknowledged_at IS NOT NULL"
        } else {
            " AND acknowledged_at IS NULL"
        })
        .filter(" AND id < ", &paging.after::<AlertId>()?);
    Ok(paging.page(paging.order(query, "id DESC").all(conn).await?, |alert: &Alert| alert.id))
}

pub async fn about(
    conn: &mut Conn,
    authority: &PlantAuthority,
    captures: &[CaptureId],
) -> DbResult<Vec<Alert>> {
    let query =
        visible_to(COLUMNS, authority).push(" AND capture_id IS NOT NULL AND capture_id").within(captures);
    query.all(conn).await
}

pub async fn count_open(conn: &mut Conn, authority: &PlantAuthority) -> DbResult<u64> {
    let query = visible_to("SELECT COUNT(*)", authority).push(" AND acknowledged_at IS NULL");
    query.one(conn).await.map(|(count,)| count)
}

/// The first acknowledgement of an alert stands. Returns how many these were the first for.
pub async fn acknowledge(
    db: &Db,
    authority: &PlantAuthority,
    ids: &[AlertId],
    comment: Option<Remark>,
) -> OpResult<usize> {
    if ids.is_empty() {
        return Err(OpError::invalid("Choose at least one alert."));
    }
    let mut ids = ids.to_vec();
    // In one order, so that two people cannot each wait for the other.
    ids.sort();
    let mut tx = db.begin_in(authority.org).await?;
    let mut acknowledged = 0;
    for id in ids {
        let alert = visible_to(COLUMNS, authority).push(" AND id = ").value(&id).optional(&mut tx).await?;
        let alert: Alert = alert.ok_or_else(|| OpError::not_found("alert"))?;
        let update = sql!(
            "UPDATE alerts SET acknowledged_by = $2, acknowledged_at = $3, comment = $4 WHERE id = $1 AND acknowledged_at IS NULL",
            id,
            authority.user,
            authority.now,
            comment
        );
        if update.run(&mut tx).await? == 1 {
            acknowledged += 1;
            let details = json!({ "capture_id": alert.capture_id, "plant": alert.plant_id });
            authority
                .did(Event::AlertAcknowledged)
                .app(&alert.app_id)
                .details(details)
                .record(&mut tx)
                .await?;
        }
    }
    tx.commit().await?;
    Ok(acknowledged)
}
