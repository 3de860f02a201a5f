//! Figures for Prometheus. Counters are this node's own; a gauge that is read from the database is the same on all.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::{HeaderMap, header};
use axum::response::IntoResponse;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::{DAY, Timestamp};
use prometheus_client::encoding::text;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;
use subtle::ConstantTimeEq;

use crate::base::db::{DbResult, sql};
use crate::fronts::hub::{Hub, Mode};
use crate::fronts::web::extract::authorization;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::Event;
use crate::workflows::backup::schedule;
use crate::workflows::housekeeping;

const MEDIA_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const SECONDS: [f64; 10] = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];

type Label<T> = [(&'static str, T); 1];

pub struct Metrics {
    token: Option<Secret>,
    started_at: Timestamp,
    requests: Family<[(&'static str, String); 2], Counter>,
    durations: Family<Label<String>, Histogram, fn() -> Histogram>,
    events: Family<Label<&'static str>, Counter>,
    refusals: Family<Label<&'static str>, Counter>,
    delayed: Counter,
    hashed: Counter,
    pub failed_backups: Counter,
    pub captures: Counter,
    pub connections: Gauge,
}

impl Metrics {
    pub fn new(token: Option<Secret>, started_at: Timestamp) -> Self {
        let metrics = Self {
            token,
            started_at,
            requests: Family::default(),
            durations: Family::new_with_constructor(|| Histogram::new(SECONDS)),
            events: Family::default(),
            refusals: Family::default(),
            delayed: Counter::default(),
            hashed: Counter::default(),
            failed_backups: Counter::default(),
            captures: Counter::default(),
            connections: Gauge::default(),
        };
        // An alert on a counter's increase would miss the first, unless the counter was there at zero.
        Event::ALL.iter().for_each(|event| drop(metrics.events.get_or_create(&[("event", event.as_str())])));
        Code::ALL.iter().for_each(|code| drop(metrics.refusals.get_or_create(&[("code", code.as_str())])));
        metrics
    }

    /// `route` is a pattern, so callers cannot make up labels. `took` is absent for a request that asked to wait.
    pub fn answered(&self, route: &str, status: u16, code: Option<Code>, took: Option<Duration>) {
        self.requests.get_or_create(&[("route", route.into()), ("status", status.to_string())]).inc();
        if let Some(code) = code {
            self.refusals.get_or_create(&[("code", code.as_str())]).inc();
        }
        if let Some(took) = took {
            self.durations.get_or_create(&[("route", route.into())]).observe(took.as_secs_f64());
        }
    }

    pub fn hashed_a_token(&self) {
        self.hashed.inc();
    }

    /// One node seals each entry, so the sum over nodes counts it once.
    pub fn sealed(&self, event: Event, is_of_a_device: bool) {
        match event {
            // Under its own key, that is the network's doing, and must not raise an alarm.
            Event::TokenReused | Event::CodeReused if is_of_a_device => self.delayed.inc(),
            _ => self.events.get_or_create(&[("event", event.as_str())]).inc(),
        };
    }
}

fn must_be_allowed(hub: &Hub, headers: &HeaderMap) -> Outcome<()> {
    let Some(token) = &hub.metrics.token else {
        return match hub.mode {
            Mode::Demo => Ok(()),
            Mode::Real => {
                Err(Problem::new(Code::NotFound, "Metrics are off until the setting metrics_token is given."))
            }
        };
    };
    match authorization(headers).filter(|(scheme, _)| scheme == "bearer") {
        Some((_, given)) if Secret::from(given).digest().0.ct_eq(&token.digest().0).into() => Ok(()),
        Some(_) => Err(Problem::new(Code::InvalidToken, "This is not the metrics token.")),
        None => Err(Problem::new(Code::AuthenticationRequired, "Send the metrics token as a Bearer token.")),
    }
}

pub async fn serve(State(hub): State<Arc<Hub>>, headers: HeaderMap) -> Outcome<impl IntoResponse> {
    must_be_allowed(&hub, &headers)?;
    let (own, mut all) = (&hub.metrics, Registry::default());
    all.register("fieldpass_http_requests", "Requests answered", own.requests.clone());
    all.register(
        "fieldpass_http_request_duration_seconds",
        "Time to answer, for requests that do not wait for news",
        own.durations.clone(),
    );
    all.register("fieldpass_http_refusals", "Errors by their code", own.refusals.clone());
    all.register("fieldpass_http_connections", "Open connections", own.connections.clone());
    all.register("fieldpass_audit_events", "Audit entries that this node sealed", own.events.clone());
    all.register(
        "fieldpass_delayed_requests",
        "Spent tokens and codes from their own devices, which are not counted as reuse",
        own.delayed.clone(),
    );
    all.register(
        "fieldpass_token_hashes",
        "Service and API tokens checked with Argon2id",
        own.hashed.clone(),
    );
    all.register(
        "fieldpass_backup_failures",
        "Scheduled backups that failed on this node",
        own.failed_backups.clone(),
    );
    all.register("fieldpass_captures_received", "Captures that were given a receipt", own.captures.clone());
    if let Some(seconds) = processor_time() {
        all.register("process_cpu_seconds", "Processor time used", ConstCounter::new(seconds));
    }

    let (waiting, waited) = hub.db.waiting.look();
    // A scrape must not fail, or hang, with the database.
    let stored =
        tokio::time::timeout(Duration::from_secs(3), from_the_database(&hub)).await.ok().and_then(Result::ok);
    let gauges = [
        ("fieldpass_database_up", "Whether the database answered", f64::from(stored.is_some())),
        ("fieldpass_database_waiting", "Requests in line for the database", waiting as f64),
        (
            "fieldpass_database_wait_seconds",
            "How long the first in that line has waited",
            waited.as_secs_f64(),
        ),
        (
            "fieldpass_backup_interval_seconds",
            "Between scheduled backups, or 0 with no schedule",
            hub.backups.as_ref().map_or(0.0, |backups| backups.every.as_secs_f64()),
        ),
        ("process_start_time_seconds", "When this node started", own.started_at.seconds() as f64),
    ];
    let memory = resident_bytes().map(|bytes| ("process_resident_memory_bytes", "Resident memory", bytes));
    for (name, help, value) in gauges.into_iter().chain(memory).chain(stored.into_iter().flatten()) {
        all.register(name, help, ConstGauge::new(value));
    }
    let mut body = String::new();
    text::encode(&mut body, &all).map_err(Problem::internal)?;
    Ok(([(header::CONTENT_TYPE, MEDIA_TYPE)], body))
}

async fn from_the_database(hub: &Hub) -> DbResult<[(&'static str, &'static str, f64); 7]> {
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
                (SELECT COUNT(*) FROM notices), (SELECT COUNT(*) FROM journal WHERE NOT shipped)"
    );
    let (held, notices, unshipped): (i64, i64, i64) = backlogs.one(conn).await?;
    let backed_up = housekeeping::last_success(conn, schedule::JOB).await?.unwrap_or_default();
    Ok([
        ("fieldpass_unconfirmed_wipes", "Revoked devices that have not confirmed their wipe", unwiped as f64),
        (
            "fieldpass_oldest_unconfirmed_wipe_seconds",
            "Since the first of them was revoked",
            since.map_or(0.0, |since| hub.now().since(since).as_secs_f64()),
        ),
        ("fieldpass_overdue_wipes", "Those that were revoked one to eight days ago", overdue as f64),
        ("fieldpass_held_captures", "Captures that wait for a reviewer", held as f64),
        ("fieldpass_pending_notices", "Sign-outs that an app or a provider has yet to take", notices as f64),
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

/// On Linux.
fn resident_bytes() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    Some(status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse::<f64>().ok()? * 1024.0)
}
