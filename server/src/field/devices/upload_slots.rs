//! Limits how many large bodies this node receives from one device at a time. So a stolen phone, which is still
//! allowed to hand in its work, cannot fill the hub's memory with uploads that never end.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use fieldpass_protocol::ids::DeviceId;
use fieldpass_protocol::problem::Code;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::platform::error::{OpError, OpResult};

/// An agent sends one body at a time. The other slots are for connections that have died silently.
const SLOTS: usize = 4;
/// By then, the hub has given up on any body that had stalled.
const WAIT: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct UploadSlots(Mutex<HashMap<DeviceId, Weak<Semaphore>>>);

impl UploadSlots {
    /// Waits for one of the device's slots. Dropping the permit frees it.
    pub async fn take(&self, device: DeviceId) -> OpResult<OwnedSemaphorePermit> {
        let slot = tokio::time::timeout(WAIT, self.of(device).acquire_owned()).await;
        slot.ok().and_then(Result::ok).ok_or_else(|| {
            OpError::new(
                Code::RequestTimeout,
                format!("This device has {SLOTS} other uploads under way. Try again when they have ended."),
            )
        })
    }

    fn of(&self, device: DeviceId) -> Arc<Semaphore> {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|_, slots| slots.strong_count() > 0);
        all.get(&device).and_then(Weak::upgrade).unwrap_or_else(|| {
            let slots = Arc::new(Semaphore::new(SLOTS));
            all.insert(device, Arc::downgrade(&slots));
            slots
        })
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_fifth_upload_waits_for_its_own_device_alone() {
        let slots = UploadSlots::default();
        let [busy, other] = [1, 2].map(|byte| DeviceId::from_bytes([byte; 16]));
        let mut taken = Vec::new();
        for _ in 0..SLOTS {
            taken.push(slots.take(busy).await.unwrap());
        }
        let mut fifth = Box::pin(slots.take(busy));
        assert!((&mut fifth).now_or_never().is_none());
        assert!(slots.take(other).now_or_never().unwrap().is_ok());
        taken.pop();
        assert!(fifth.await.is_ok());
    }
}
