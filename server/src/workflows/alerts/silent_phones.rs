//! Raises an alert for a phone that has gone silent with work to send, or whose lease is about to end.
//!
//! Each alert's subject has the phone's last contact. So there is one for each silence, however long it lasts.

use fieldpass_protocol::time::{DAY, HOUR, Timestamp};

use crate::base::db::{DbResult, sql};
use crate::base::text::counted;
use crate::directory::devices::Device;
use crate::field::alerts::{self, AlertKind, NewAlert};
use crate::field::devices::list::SILENT_AFTER;
use crate::platform::state::Platform;

/// The rest are left for the next run, a minute later.
const AT_ONCE: u32 = 200;

pub async fn raise_new(platform: &Platform) -> DbResult<()> {
    let now = platform.steady_time.read().earliest();
    let conn = &mut platform.db.read();
    // An upload that broke off leaves captures that wait for their files.
    let with_backlog = sql!(
        "SELECT * FROM devices WHERE status = 'active' AND last_contact_at < $1
           AND (backlog > 0 OR EXISTS (SELECT 1 FROM attachments WHERE uploader_id = devices.id AND attachments.status = 'wanted'))
           AND NOT EXISTS (SELECT 1 FROM alerts WHERE kind = $2 AND subject = devices.id || ' ' || CAST(last_contact_at AS TEXT))
         LIMIT $3",
        now - SILENT_AFTER,
        AlertKind::SilentWithBacklog,
        AT_ONCE
    );
    let with_backlog = with_backlog.all(conn).await?;
    // The latest lease has under a day left, and under a quarter of the time since the phone's last contact.
    let lease_ending = sql!(
        "SELECT * FROM devices WHERE status = 'active' AND last_contact_at < $1
           AND EXISTS (SELECT 1 FROM sessions WHERE device_id = devices.id AND ended_at IS NULL GROUP BY device_id
                       HAVING MAX(lease_until) BETWEEN $2 AND $3 AND (MAX(lease_until) - $2) * 4 < $2 - devices.last_contact_at)
           AND NOT EXISTS (SELECT 1 FROM alerts WHERE kind = $4 AND subject = devices.id || ' ' || CAST(last_contact_at AS TEXT))
         LIMIT $5",
        now - HOUR,
        now,
        now + DAY,
        AlertKind::LeaseEnding,
        AT_ONCE
    );
    let lease_ending = lease_ending.all(conn).await?;
    raise(platform, AlertKind::SilentWithBacklog, with_backlog).await?;
    raise(platform, AlertKind::LeaseEnding, lease_ending).await
}

async fn raise(platform: &Platform, kind: AlertKind, phones: Vec<Device>) -> DbResult<()> {
    if phones.is_empty() {
        return Ok(());
    }
    let mut tx = platform.db.begin().await?;
    for phone in phones {
        let last_contact = phone.last_contact_at.map_or(0, Timestamp::millis);
        let summary = match (kind, phone.backlog) {
            (AlertKind::SilentWithBacklog, 0) => format!("{}, with files to send", phone.label),
            (AlertKind::SilentWithBacklog, backlog) => {
                format!("{}, with {}", phone.label, counted(backlog, "capture"))
            }
            _ => phone.label,
        };
        let subject = format!("{} {last_contact}", phone.id);
        let alert = NewAlert {
            org: phone.org_id,
            plant: &phone.plant_id,
            app: &phone.app_id,
            kind,
            subject,
            summary,
            capture: None,
        };
        alerts::raise(&mut tx, alert, platform.now()).await?;
    }
    tx.commit().await
}
