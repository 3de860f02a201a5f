//! Passes the agent's status and progress to the app.

use std::sync::Arc;
use std::time::Duration;

use fieldpass_agent_core::{Agent, Event};
use tokio::sync::broadcast::error::RecvError;

use crate::error::{AgentError, Result};
use crate::host::HostError;
use crate::runtime::{AbortOnDrop, local, runtime};
use crate::values::{Report, Status};

#[derive(uniffi::Enum)]
pub enum SyncProgress {
    /// A sync's totals so far.
    Syncing {
        report: Report,
    },
    /// How much of one attachment the hub has.
    Uploading {
        sent: u64,
        total: u64,
    },
    Synced {
        report: Report,
    },
    /// `watch` could not sync, and will try again.
    Retrying {
        after: Duration,
        text: String,
    },
}

/// It is called on one of the library's threads, one call at a time, and must not block. What it throws
/// is ignored.
#[uniffi::export(with_foreign)]
pub trait Observer: Send + Sync {
    /// Called at once, and then whenever the status may have changed. While the agent is paused it waits.
    fn on_status(&self, status: Status) -> std::result::Result<(), HostError>;
    fn on_progress(&self, progress: SyncProgress) -> std::result::Result<(), HostError>;
}

/// A subscription. The observer is called until this is cancelled or released.
#[derive(uniffi::Object)]
pub struct Observation(AbortOnDrop);

#[uniffi::export]
impl Observation {
    pub fn cancel(&self) {
        self.0.0.abort();
    }
}

pub fn observe(agent: Agent, observer: Arc<dyn Observer>) -> Result<Observation> {
    let mut events = agent.events();
    let task = runtime()?.spawn(async move {
        let mut has_changed = true;
        loop {
            // Read the status once for a whole burst of events.
            if has_changed && events.is_empty() {
                let handle = agent.clone();
                if let Ok(status) = agent.while_awake(local(move || handle.status())).await {
                    let _ = observer.on_status(status.into());
                }
                has_changed = false;
            }
            let progress = match events.recv().await {
                Err(RecvError::Closed) => return,
                Err(RecvError::Lagged(_)) | Ok(Event::State(_) | Event::Changed) => {
                    has_changed = true;
                    continue;
                }
                Ok(Event::Progress(report)) => SyncProgress::Syncing { report },
                Ok(Event::Uploading { sent, total }) => SyncProgress::Uploading { sent, total },
                Ok(Event::Synced(report)) => SyncProgress::Synced { report },
                Ok(Event::Retrying { after, error }) => {
                    SyncProgress::Retrying { after, text: AgentError::from(error).to_string() }
                }
            };
            let _ = observer.on_progress(progress);
        }
    });
    Ok(Observation(AbortOnDrop(task.abort_handle())))
}
