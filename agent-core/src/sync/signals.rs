//! How a host steers a sync that is running: nudge, cancel, suspend and resume.

use std::sync::Mutex;

use tokio::sync::{Notify, RwLock, watch};

use crate::agent::Agent;
use crate::error::{Error, Result};
use crate::reckoning::Uptime;

#[derive(Default)]
pub struct Signals {
    /// There is something new to send.
    pub(super) stirred: Notify,
    /// The network may have come back.
    pub(super) nudged: Notify,
    cancelled: Notify,
    pub(super) suspended: watch::Sender<bool>,
    /// Each running sync reads it, so taking it for writing waits until all have stopped.
    running: RwLock<()>,
    pub(super) tidied: Mutex<Option<Uptime>>,
}

impl Signals {
    pub fn stir(&self) {
        self.stirred.notify_one();
    }

    pub(super) async fn unless_stopped<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let _running = self.running.read().await;
        let mut suspended = self.suspended.subscribe();
        tokio::select! {
            biased;
            _ = suspended.wait_for(|is_suspended| *is_suspended) => Err(Error::Cancelled),
            () = self.cancelled.notified() => Err(Error::Cancelled),
            result = work => result,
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

    /// For an app that its system is about to freeze. Stops syncing, and returns once the agent holds no
    /// lock and no open file. Until [`Agent::resume`], captures and reads work and syncs do not.
    pub async fn suspend(&self) {
        let signals = &self.shared.signals;
        signals.suspended.send_replace(true);
        let _stopped = signals.running.write().await;
        self.store().set_suspended(*signals.suspended.borrow());
    }

    pub fn resume(&self) {
        self.shared.signals.suspended.send_replace(false);
        self.store().set_suspended(false);
    }
}
