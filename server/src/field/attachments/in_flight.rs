//! Tracks the chunks that this node is still receiving or storing, by the device key that sent them.
//!
//! A device whose connection broke asks at once how much the hub has. That answer must wait until the partial
//! chunk is stored, or the device sends the same bytes again.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fieldpass_protocol::encoding::Digest;
use tokio::sync::watch;

/// Lets an overtaken chunk's last bytes be read from the socket.
const DRAIN_TIME: Duration = Duration::from_millis(250);
const STORE_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct InFlight(Mutex<HashMap<Digest, watch::Sender<()>>>);

pub struct Chunk<'a> {
    all: &'a InFlight,
    sender: Digest,
    overtaken: Option<watch::Receiver<()>>,
}

impl InFlight {
    pub fn enter(&self, sender: Digest) -> Chunk<'_> {
        Chunk { all: self, sender, overtaken: Some(self.by_sender().entry(sender).or_default().subscribe()) }
    }

    /// Stops reading this sender's chunks, and waits until what has arrived of them is stored. Call it when
    /// the device makes a new request, which shows that it will send no more of them.
    pub async fn wait_until_stored(&self, sender: Digest) {
        let Some(chunks) = self.by_sender().get(&sender).cloned() else { return };
        chunks.send_replace(());
        // After a timeout, the device only sends some bytes twice.
        let _ = tokio::time::timeout(STORE_TIME, chunks.closed()).await;
    }

    fn by_sender(&self) -> MutexGuard<'_, HashMap<Digest, watch::Sender<()>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Chunk<'_> {
    /// Returns once the device has made a newer request. A connection that drops silently never ends its
    /// body, so this is how the hub learns that it has gone.
    pub async fn overtaken(&mut self) {
        if let Some(overtaken) = &mut self.overtaken {
            // The sender stays in the map for as long as this receiver lives.
            let _ = overtaken.changed().await;
        }
        tokio::time::sleep(DRAIN_TIME).await;
    }
}

impl Drop for Chunk<'_> {
    fn drop(&mut self) {
        let mut all = self.all.by_sender();
        self.overtaken = None;
        if all.get(&self.sender).is_some_and(watch::Sender::is_closed) {
            all.remove(&self.sender);
        }
    }
}
