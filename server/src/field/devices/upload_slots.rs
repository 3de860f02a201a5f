//! Limits how many large bodies this node receives from one device at a time. So a stolen phone, which is still
//! allowed to hand in its work, cannot fill the hub's memory with uploads that never end.

use std::time::Duration;

use fieldpass_protocol::ids::DeviceId;
use fieldpass_protocol::problem::Code;

use crate::base::slots::{Slot, Slots};
use crate::platform::error::{OpError, OpResult};

/// An agent sends one body at a time. The other slots are for connections that have died silently.
const SLOTS: usize = 4;
/// By then, the hub has given up on any body that had stalled.
const WAIT: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct UploadSlots(Slots<DeviceId, SLOTS>);

impl UploadSlots {
    /// Waits for one of the device's slots.
    pub async fn take(&self, device: DeviceId) -> OpResult<Slot> {
        self.0.take(device, WAIT).await.ok_or_else(|| {
            OpError::new(
                Code::RequestTimeout,
                format!("This device has {SLOTS} other uploads under way. Try again when they have ended."),
            )
        })
    }
}
