//! Lets a host control a running sync: nudge, cancel, suspend and resume.

use tokio::sync::{Notify, RwLock, watch};

use crate::agent::Agent;
use crate::error::{Error, Result};

#[derive(Default)]
pub struct Signals {
    /// There is something new to send.
    pub(super) new_work: Notify,
    /// The network may have come back.
    pub(super) nudged: Notify,
    cancelled: Notify,
    pub(super) suspended: watch::Sender<bool>,
    /// Each running sync holds a read lock, so taking the write lock waits until all have stopped.
    running: RwLock<()>,
}

impl Signals {
    pub fn notify_new_work(&self) {
        self.new_work.notify_one();
    }

    /// Runs a sync until it is cancelled or the agent is suspended. It does not start while suspended.
    pub(super) async fn unless_stopped<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        if *self.suspended.borrow() {
            return Err(Error::Cancelled);
        }
        tokio::select! {
            biased;
            () = self.cancelled.notified() => Err(Error::Cancelled),
            result = self.until_suspended(work) => result,
        }
    }

    /// Runs `work` until the agent is next suspended. It is for work that holds a lock while it waits on the
    /// network.
    pub async fn until_suspended<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut changes = self.suspended.subscribe();
        let suspension = async { while changes.changed().await.is_ok() && !*changes.borrow() {} };
        let guarded = async {
            let _running = self.running.read().await;
            work.await
        };
        tokio::select! {
            biased;
            () = suspension => Err(Error::Cancelled),
            result = guarded => result,
        }
    }
}

impl Agent {
    /// Tells [`Agent::watch`] that the network has changed, so that it tries now and not after its back-off.
    pub fn nudge(&self) {
        self.shared.signals.nudged.notify_one();
    }

    /// Ends every running [`Agent::sync`] with [`Error::Cancelled`]. Dropping its future does the same.
    pub fn cancel_sync(&self) {
        self.shared.signals.cancelled.notify_waiters();
    }

    /// Call this before the system freezes the app. It stops syncing, and returns once the agent holds no
    /// lock and no open file. Until [`Agent::resume`], captures and reads work and syncs do not.
    pub async fn suspend(&self) {
        let signals = &self.shared.signals;
        signals.suspended.send_replace(true);
        let _stopped = signals.running.write().await;
        self.store().set_suspended(*signals.suspended.borrow());
    }

    /// Runs `work` once the agent is not suspended, and keeps [`Agent::suspend`] waiting until it is done. It
    /// is for a host's background work, such as reading the status after an event.
    pub async fn while_awake<T>(&self, work: impl Future<Output = T>) -> T {
        let signals = &self.shared.signals;
        loop {
            // The sender lives as long as the agent, so this cannot fail.
            let _ = signals.suspended.subscribe().wait_for(|is_suspended| !is_suspended).await;
            let _running = signals.running.read().await;
            if !*signals.suspended.borrow() {
                return work.await;
            }
        }
    }

    pub fn resume(&self) {
        self.shared.signals.suspended.send_replace(false);
        self.store().set_suspended(false);
    }
}
