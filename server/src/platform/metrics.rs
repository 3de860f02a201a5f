//! What this node counts, for Prometheus.

use std::time::Duration;

use fieldpass_protocol::problem::Code;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::Timestamp;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

use crate::platform::audit::Event;

const DURATION_BUCKETS: [f64; 10] = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];

type Label<T> = [(&'static str, T); 1];

pub struct Metrics {
    pub token: Option<Secret>,
    pub started_at: Timestamp,
    requests: Family<[(&'static str, String); 2], Counter>,
    durations: Family<Label<String>, Histogram, fn() -> Histogram>,
    events: Family<Label<&'static str>, Counter>,
    refusals: Family<Label<&'static str>, Counter>,
    delayed_requests: Counter,
    token_hashes: Counter,
    failed_housekeeping: Family<Label<&'static str>, Counter>,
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
            durations: Family::new_with_constructor(|| Histogram::new(DURATION_BUCKETS)),
            events: Family::default(),
            refusals: Family::default(),
            delayed_requests: Counter::default(),
            token_hashes: Counter::default(),
            failed_housekeeping: Family::default(),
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

    /// A step that has run is listed even at zero, so that an alert sees its first failure.
    pub fn housekeeping_ran(&self, step: &'static str, has_failed: bool) {
        self.failed_housekeeping.get_or_create(&[("step", step)]).inc_by(has_failed.into());
    }

    pub fn register_in(&self, registry: &mut Registry) {
        registry.register("fieldpass_http_requests", "Requests answered", self.requests.clone());
        registry.register(
            "fieldpass_http_request_duration_seconds",
            "Time to answer, for requests that do not wait for news",
            self.durations.clone(),
        );
        registry.register("fieldpass_http_refusals", "Errors by their code", self.refusals.clone());
        registry.register("fieldpass_http_connections", "Open connections", self.connections.clone());
        registry.register(
            "fieldpass_audit_events",
            "Audit entries that this node sealed",
            self.events.clone(),
        );
        registry.register(
            "fieldpass_delayed_requests",
            "Spent tokens and codes from their own devices, which are not counted as reuse",
            self.delayed_requests.clone(),
        );
        registry.register(
            "fieldpass_token_hashes",
            "Service and API tokens checked with Argon2id",
            self.token_hashes.clone(),
        );
        registry.register(
            "fieldpass_backup_failures",
            "Scheduled backups that failed on this node",
            self.failed_backups.clone(),
        );
        registry.register(
            "fieldpass_captures_received",
            "Captures that were given a receipt",
            self.captures.clone(),
        );
        registry.register(
            "fieldpass_housekeeping_failures",
            "Housekeeping steps that failed on this node",
            self.failed_housekeeping.clone(),
        );
    }

    pub fn hashed_a_token(&self) {
        self.token_hashes.inc();
    }

    /// One node seals each entry, so the sum over nodes counts it once.
    pub fn sealed(&self, event: Event, is_of_a_device: bool) {
        match event {
            // Reuse under the device's own key is a request that the network delayed, and must not raise an alarm.
            Event::TokenReused | Event::CodeReused if is_of_a_device => self.delayed_requests.inc(),
            _ => self.events.get_or_create(&[("event", event.as_str())]).inc(),
        };
    }
}
