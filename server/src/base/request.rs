//! What is known of the request that the current task is serving.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::platform::limits::rates::Quota;

#[derive(Clone)]
pub struct Context {
    /// In its reply, and on each line that it logs.
    pub id: Arc<str>,
    pub is_urgent: bool,
    /// For the reply's headers: the allowance of the caller's token, and how long the token has left.
    pub token: Arc<OnceLock<(Option<Quota>, Duration)>>,
}

tokio::task_local! {
    static CURRENT: Context;
}

impl Context {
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

pub fn tell_of_token(quota: Option<Quota>, left: Duration) {
    // Only a request has a reply, and it has one token.
    let _ = CURRENT.try_with(|context| context.token.set((quota, left)));
}
