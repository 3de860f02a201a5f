//! The chunks that this node is still receiving or storing, by the key that sent them.
//!
//! A device whose link broke asks at once how much the hub has. Unless that answer waits for the
//! broken chunk to be stored, the device sends the same bytes again.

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

    /// The device has moved on, so whatever has come of its chunks is all that will. Waits for it to be stored.
    pub async fn settle(&self, sender: Digest) {
        let Some(chunks) = self.by_sender().get(&sender).cloned() else { return };
        chunks.send_replace(());
        // Giving up only costs some bytes.
        let _ = tokio::time::timeout(STORE_TIME, chunks.closed()).await;
    }

    fn by_sender(&self) -> MutexGuard<'_, HashMap<Digest, watch::Sender<()>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Chunk<'_> {
    /// A link that dies in silence never ends the body, but the device's next contact shows that it has.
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
