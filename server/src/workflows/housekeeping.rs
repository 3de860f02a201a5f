//! Housekeeping: the small jobs that the hub does once a minute.
//!
//! Each step runs and reports on its own, so one that keeps failing never holds up the others. Every step is safe to run
//! twice, and on several nodes at once. Most cannot be undone, so they go by the steady time and not by the clock.

use fieldpass_protocol::time::MINUTE;

use crate::access::tokens::{service_tokens, usage};
use crate::access::{granting, revocations};
use crate::field::alerts;
use crate::field::attachments::expiry;
use crate::field::captures::retention;
use crate::field::devices::enrolment_links;
use crate::field::documents::{self, review_notes};
use crate::field::records::erasure;
use crate::field::records::export::progress;
use crate::field::state::FieldState;
use crate::platform::audit::chain;
use crate::platform::error::{OpError, OpResult};
use crate::platform::keys::rotation;
use crate::platform::limits::tries;
use crate::platform::messages;
use crate::platform::metrics::Metrics;
use crate::platform::state::Platform;
use crate::platform::submissions;
use crate::sign_in::oauth::{client_grant, dpop};
use crate::sign_in::{browsers, codes, long_requests, sessions};
use crate::workflows::alerts::silent_phones;
use crate::workflows::governance::{self, idle, reviews};
use crate::workflows::notice_delivery::unsent_mail;
use crate::workflows::webhooks::deliveries;
use crate::workflows::{approvals, clock_jumps};

/// Logs and counts each step's outcome, and remembers the first failure.
struct Steps<'a> {
    metrics: &'a Metrics,
    first_failure: Option<OpError>,
}

impl Steps<'_> {
    fn report<T>(&mut self, step: &'static str, result: Result<T, impl Into<OpError>>) -> Option<T> {
        self.metrics.housekeeping_ran(step, result.is_err());
        let failure: OpError = match result {
            Ok(value) => return Some(value),
            Err(error) => error.into(),
        };
        tracing::warn!(step, %failure, "a housekeeping step failed; it runs again in a minute");
        self.first_failure.get_or_insert(failure);
        None
    }
}

/// Runs every step. If any fails, the rest still run, and the first failure is returned.
pub async fn run_steps(state: &FieldState) -> OpResult<()> {
    let mut steps = Steps { metrics: &state.metrics, first_failure: None };
    steps.report("steady_time", clock_jumps::save(state).await);
    delete_old_rows(state, &mut steps).await;
    steps.report("lapsed_grants", granting::close_all_lapsed(state).await);
    steps.report("old_requests", approvals::expire_old(state).await);
    steps.report("token_warnings", service_tokens::warn_of_expiry(state).await);
    apply_governance(state, &mut steps).await;
    steps.report("unfinished_reviews", reviews::remove_unfinished(state).await);
    steps.report("audit_checkpoint", chain::store_checkpoint(&state.sealer).await);
    steps.report(
        "key_rotation",
        rotation::rotate_if_due(&state.db, &state.keys, state.steady_time.read()).await,
    );
    steps.report("silent_phones", silent_phones::raise_new(state).await);
    steps.report("capture_retention", retention::erase_old(state).await);
    steps.report("record_retention", erasure::follow_retention(&state.db).await);
    steps.report("attachment_retention", expiry::erase_expired(state).await);
    steps.first_failure.map_or(Ok(()), Err)
}

async fn delete_old_rows(platform: &Platform, steps: &mut Steps<'_>) {
    let time = platform.steady_time.read();
    let now = time.earliest();
    // Each has a transaction of its own, so that requests get a turn in between.
    macro_rules! sweep {
        ($step:literal, $sweep:path, $time:expr) => {
            let swept = async {
                let mut tx = platform.db.begin().await?;
                $sweep(&mut tx, $time).await?;
                tx.commit().await
            };
            steps.report($step, swept.await);
        };
    }
    // These are records. One that was dated while the clock was behind is kept for its full time.
    sweep!("sessions", sessions::sweep, time);
    sweep!("messages", messages::sweep, time);
    sweep!("unsent_mail", unsent_mail::sweep, time);
    sweep!("alerts", alerts::sweep, time);
    sweep!("webhook_deliveries", deliveries::sweep, time);
    sweep!("token_usage", usage::sweep, time);
    // These are of no more use once their date has passed.
    sweep!("spent_proofs", dpop::sweep, now);
    sweep!("codes", codes::sweep, now);
    sweep!("client_tokens", client_grant::sweep, now);
    sweep!("browser_sign_ins", browsers::sweep, now);
    sweep!("revocations", revocations::sweep, now);
    sweep!("enrolment_links", enrolment_links::sweep, now);
    sweep!("documents", documents::sweep, now);
    sweep!("review_notes", review_notes::sweep, now);
    sweep!("export_progress", progress::sweep, now);
    sweep!("submissions", submissions::sweep, now);
    sweep!("long_requests", long_requests::sweep, now);
    sweep!("tries", tries::sweep, now);
    steps.report("rate_counts", platform.db.forget_counts(now - 5 * MINUTE).await);
}

/// One organisation's failure does not hold up another's rules.
async fn apply_governance(platform: &Platform, steps: &mut Steps<'_>) {
    let organisations = steps.report("governance", governance::organisations(platform).await);
    for (it, rules) in organisations.unwrap_or_default() {
        if let Some(days) = rules.idle_days {
            steps.report("idle_accounts", idle::disable_idle(platform, &it, days).await);
        }
        if let Some(days) = rules.review_days {
            steps.report("access_reviews", reviews::open_due(&platform.db, &it, days).await);
        }
    }
}
