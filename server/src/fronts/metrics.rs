//! Serves the metrics to Prometheus. Counters are this node's own. A gauge that is read from the database is the
//! same on every node.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::{HeaderMap, header};
use axum::response::IntoResponse;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::{DAY, Timestamp};
use prometheus_client::encoding::text;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use subtle::ConstantTimeEq;

use crate::base::db::{DbResult, sql};
use crate::base::request;
use crate::base::settings::Mode;
use crate::field::devices::list::SILENT_AFTER;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::authorization;
use crate::platform::error::{OpError, OpResult};
use crate::platform::jobs;
use crate::workflows::backup::schedule;

const MEDIA_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

fn must_be_allowed(hub: &Hub, headers: &HeaderMap) -> OpResult<()> {
    let Some(token) = &hub.metrics.token else {
        return match hub.mode {
            Mode::Demo => Ok(()),
            Mode::Real => {
                Err(OpError::new(Code::NotFound, "Metrics are off until the setting metrics_token is given."))
            }
        };
    };
    match authorization(headers).filter(|(scheme, _)| scheme == "bearer") {
        Some((_, given)) if Secret::from(given).digest().0.ct_eq(&token.digest().0).into() => Ok(()),
        Some(_) => Err(OpError::new(Code::InvalidToken, "This is not the metrics token.")),
        None => Err(OpError::new(Code::AuthenticationRequired, "Send the metrics token as a Bearer token.")),
    }
}

pub async fn serve(State(hub): State<Arc<Hub>>, headers: HeaderMap) -> OpResult<impl IntoResponse> {
    must_be_allowed(&hub, &headers)?;
    // An overloaded hub is when the figures are most wanted.
    request::make_urgent();
    let mut registry = Registry::default();
    hub.metrics.register_in(&mut registry);
    if let Some(seconds) = processor_time() {
        registry.register("process_cpu_seconds", "Processor time used", ConstCounter::new(seconds));
    }

    let backlog = hub.db.waiters.backlog();
    // A scrape must still answer when the database fails or hangs.
    let read = async {
        register_by_plant(&hub, &mut registry).await?;
        database_gauges(&hub).await
    };
    let stored = tokio::time::timeout(Duration::from_secs(3), read).await.ok().and_then(Result::ok);
    let gauges = [
        ("fieldpass_database_up", "Whether the database answered", f64::from(stored.is_some())),
        ("fieldpass_database_waiting", "Requests in line for the database", backlog.requests as f64),
        (
            "fieldpass_database_wait_seconds",
            "How long the first in that line has waited",
            backlog.longest_wait.as_secs_f64(),
        ),
        (
            "fieldpass_backup_interval_seconds",
            "Between scheduled backups, or 0 with no schedule",
            hub.backups.as_ref().map_or(0.0, |backups| backups.every.as_secs_f64()),
        ),
        (
            "fieldpass_clock_jump_seconds",
            "How far the clock has jumped ahead or back, until the hub trusts the jump",
            hub.steady_time.read().jump_seconds() as f64,
        ),
        ("fieldpass_waiting_requests", "Requests that wait for news", hub.waits.count() as f64),
        (
            "fieldpass_waiting_requests_limit",
            "How many may, given the limit on open files",
            hub.waits.limit() as f64,
        ),
        ("process_start_time_seconds", "When this node started", hub.metrics.started_at.seconds() as f64),
    ];
    let memory = resident_bytes().map(|bytes| ("process_resident_memory_bytes", "Resident memory", bytes));
    let disk = hub.storage.tightest().into_iter().flat_map(|space| {
        [
            ("fieldpass_disk_free_bytes", "Free on the fullest of this node's disks", space.free as f64),
            (
                "fieldpass_disk_reserve_bytes",
                "With less than this free, uploads are refused",
                space.reserve as f64,
            ),
        ]
    });
    for (name, help, value) in
        gauges.into_iter().chain(memory).chain(disk).chain(stored.into_iter().flatten())
    {
        registry.register(name, help, ConstGauge::new(value));
    }
    let mut body = String::new();
    text::encode(&mut body, &registry).map_err(OpError::internal)?;
    Ok(([(header::CONTENT_TYPE, MEDIA_TYPE)], body))
}

/// Every plant has both figures, so that a graph shows zero and not a gap.
async fn register_by_plant(hub: &Hub, registry: &mut Registry) -> DbResult<()> {
    let conn = &mut hub.db.read();
    let plants: Vec<(String, String)> = sql!("SELECT org_id, id FROM plants").all(conn).await?;
    let held = sql!(
        "SELECT org_id, plant_id, COUNT(*) FROM captures
         WHERE position IS NULL AND status = 'held' AND org_id IN (SELECT id FROM orgs) GROUP BY org_id, plant_id"
    );
    let silent = sql!(
        "SELECT org_id, plant_id, COUNT(*) FROM devices
         WHERE status = 'active' AND COALESCE(last_contact_at, enrolled_at) < $1 GROUP BY org_id, plant_id",
        hub.now() - SILENT_AFTER
    );
    let figures = [
        (
            "fieldpass_plant_held_captures",
            "Captures that wait for a reviewer, by plant",
            held.all(conn).await?,
        ),
        (
            "fieldpass_plant_silent_devices",
            "Active devices with no contact for a day, by plant",
            silent.all(conn).await?,
        ),
    ];
    for (name, help, counts) in figures {
        let gauges = Family::<[(&str, String); 2], Gauge>::default();
        for (org, plant, count) in plants.iter().cloned().map(|(org, plant)| (org, plant, 0)).chain(counts) {
            gauges.get_or_create(&[("org", org), ("plant", plant)]).set(count);
        }
        registry.register(name, help, gauges);
    }
    Ok(())
}

async fn database_gauges(hub: &Hub) -> DbResult<[(&'static str, &'static str, f64); 7]> {
    let conn = &mut hub.db.read();
    let wipes = sql!(
        "SELECT COUNT(*), COUNT(*) FILTER (WHERE revoked_at BETWEEN $1 AND $2), MIN(revoked_at) FROM devices
         WHERE revoked_at IS NOT NULL AND wiped_at IS NULL",
        hub.now() - 8 * DAY,
        hub.now() - DAY
    );
    let (unwiped, overdue, since): (i64, i64, Option<Timestamp>) = wipes.one(conn).await?;
    let backlogs = sql!(
        "SELECT (SELECT COUNT(*) FROM captures WHERE position IS NULL AND status = 'held' AND org_id IN (SELECT id FROM orgs)),
                (SELECT COUNT(*) FROM notices) - (SELECT COUNT(DISTINCT id) FROM unsent_mail WHERE status = 'delayed'),
                (SELECT COUNT(*) FROM journal WHERE NOT shipped)"
    );
    let (held, notices, unshipped): (i64, i64, i64) = backlogs.one(conn).await?;
    let backed_up = jobs::last_success(conn, schedule::JOB).await?.unwrap_or_default();
    Ok([
        ("fieldpass_unconfirmed_wipes", "Revoked devices that have not confirmed their wipe", unwiped as f64),
        (
            "fieldpass_oldest_unconfirmed_wipe_seconds",
            "Since the first of them was revoked",
            since.map_or(0.0, |since| hub.now().since(since).as_secs_f64()),
        ),
        ("fieldpass_overdue_wipes", "Those that were revoked one to eight days ago", overdue as f64),
        ("fieldpass_held_captures", "Captures that wait for a reviewer", held as f64),
        (
            "fieldpass_pending_notices",
            "Sign-outs and emails that have yet to be taken, except delayed emails",
            notices as f64,
        ),
        (
            "fieldpass_unshipped_revocations",
            "Journal lines that the backup store lacks, or 0 with no store",
            if hub.backups.is_some() { unshipped as f64 } else { 0.0 },
        ),
        (
            "fieldpass_last_backup_timestamp_seconds",
            "When a scheduled backup last succeeded, or 0",
            backed_up.seconds() as f64,
        ),
    ])
}

#[cfg(unix)]
fn processor_time() -> Option<f64> {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime);
    Duration::try_from(time).ok().map(|time| time.as_secs_f64())
}

#[cfg(not(unix))]
fn processor_time() -> Option<f64> {
    None
}

/// `None` except on Linux.
fn resident_bytes() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    Some(status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse::<f64>().ok()? * 1024.0)
}
