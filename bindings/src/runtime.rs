//! Runs calls on the library's threads, and cancels them.

use std::sync::{Arc, LazyLock};

use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinError};

use crate::error::{AgentError, Result};

pub fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
        Builder::new_multi_thread().worker_threads(2).thread_name("fieldpass").enable_all().build()
    });
    RUNTIME
        .as_ref()
        .map_err(|cause| AgentError::Failed { text: format!("The agent cannot start its threads: {cause}.") })
}

/// Cancels the calls that it was given to.
///
/// Kotlin has no need of it: cancelling a coroutine cancels its call. Swift's generated code does not
/// pass a task's cancellation on, so it is done with this.
#[derive(Default, uniffi::Object)]
pub struct Cancellation(watch::Sender<bool>);

#[uniffi::export]
impl Cancellation {
    #[uniffi::constructor]
    pub fn new() -> Self {
        Self::default()
    }

    pub fn cancel(&self) {
        self.0.send_replace(true);
    }
}

pub struct AbortOnDrop(pub AbortHandle);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// For work that waits on the network. It stops at its next wait if it is cancelled or dropped.
pub async fn networked<T: Send + 'static>(
    cancellation: Option<Arc<Cancellation>>,
    work: impl Future<Output = fieldpass_agent_core::Result<T>> + Send + 'static,
) -> Result<T> {
    let task = runtime()?.spawn(async move {
        let cancellation = cancellation.unwrap_or_default();
        let mut cancelled = cancellation.0.subscribe();
        tokio::select! {
            biased;
            _ = cancelled.wait_for(|is_cancelled| *is_cancelled) => Err(fieldpass_agent_core::Error::Cancelled),
            result = work => result,
        }
    });
    let _stop = AbortOnDrop(task.abort_handle());
    Ok(task.await.map_err(panic_error)??)
}

/// For work on the disk and the key store. Once begun it runs to its end, even if its caller has gone.
pub async fn local<T: Send + 'static>(
    work: impl FnOnce() -> fieldpass_agent_core::Result<T> + Send + 'static,
) -> Result<T> {
    Ok(runtime()?.spawn_blocking(work).await.map_err(panic_error)??)
}

/// The error for a panic. The store is only ever changed in transactions, so a panic leaves it intact.
fn panic_error(cause: JoinError) -> AgentError {
    AgentError::Failed { text: format!("The agent met a fault, and nothing was lost: {cause}.") }
}
