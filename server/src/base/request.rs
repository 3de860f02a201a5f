//! What is known of the request that the current task is serving.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fieldpass_protocol::time::Timestamp;

/// How long a request's body may take to arrive.
pub const BODY_TIME: Duration = Duration::from_secs(10 * 60);

#[derive(Clone)]
pub struct RequestContext {
    /// It is in the reply, and on each line that the request logs.
    pub id: Arc<str>,
    /// It skips the queue for the database.
    pub is_urgent: Arc<AtomicBool>,
    pub is_admins_change: bool,
    /// For the reply's headers: the quota of the caller's token, and the time until the token expires.
    pub token: Arc<OnceLock<(Option<Quota>, Duration)>>,
}

tokio::task_local! {
    static CURRENT: RequestContext;
}

impl RequestContext {
    pub fn around<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        CURRENT.scope(self, work)
    }
}

pub fn id() -> Option<Arc<str>> {
    CURRENT.try_with(|context| context.id.clone()).ok()
}

/// The hub's own background work is urgent too: there is little of it, and it carries revocations to apps.
pub fn is_urgent() -> bool {
    CURRENT.try_with(|context| context.is_urgent.load(Ordering::Relaxed)).unwrap_or(true)
}

/// Whether it may revoke something or tell an app of that, so that no rate limit should refuse it.
pub fn is_unlimited() -> bool {
    is_urgent() || CURRENT.try_with(|context| context.is_admins_change).unwrap_or(false)
}

/// For a handler that has found that its request takes access away, and that the hub issued its credential.
pub fn make_urgent() {
    // Outside a request, work is urgent already.
    let _ = CURRENT.try_with(|context| context.is_urgent.store(true, Ordering::Relaxed));
}

pub fn report_token_quota(quota: Option<Quota>, expires_in: Duration) {
    // This does nothing outside a request, or if its one token has been reported already.
    let _ = CURRENT.try_with(|context| context.token.set((quota, expires_in)));
}

/// A caller's rate limit for this minute, after a request has been counted.
#[derive(Clone, Copy)]
pub struct Quota {
    pub limit: u32,
    pub remaining: u32,
    pub reset: Timestamp,
    pub is_exceeded: bool,
    /// What is being counted, for the refusal's message.
    pub what: &'static str,
}
