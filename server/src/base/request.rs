//! What is known of the request that the current task is serving.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fieldpass_protocol::time::Timestamp;

#[derive(Clone)]
pub struct RequestContext {
    /// In its reply, and on each line that it logs.
    pub id: Arc<str>,
    pub is_urgent: bool,
    /// For the reply's headers: the allowance of the caller's token, and how long the token has left.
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
    CURRENT.try_with(|context| context.is_urgent).unwrap_or(true)
}

pub fn report_token_quota(quota: Option<Quota>, left: Duration) {
    // Only a request has a reply, and it has one token.
    let _ = CURRENT.try_with(|context| context.token.set((quota, left)));
}

/// What a caller's minute holds, once a request has been counted.
#[derive(Clone, Copy)]
pub struct Quota {
    pub limit: u32,
    pub remaining: u32,
    pub reset: Timestamp,
    pub is_exceeded: bool,
    /// What is being counted, for the refusal's message.
    pub what: &'static str,
}

/// How long a body may take in all, and how long it may stall.
pub const BODY_TIME: Duration = Duration::from_secs(10 * 60);
