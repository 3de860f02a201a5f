//! Limits how many exports one person has under way on this node, since each has a thread.

use std::time::Duration;

use fieldpass_protocol::ids::{OrgId, UserId};
use fieldpass_protocol::problem::Code;

use crate::base::slots::{Slot, Slots};
use crate::platform::authority::Admin;
use crate::platform::error::{OpError, OpResult};

const SLOTS: usize = 4;
/// Long enough for an export that has just been cancelled to notice.
const WAIT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct ExportSlots(Slots<(OrgId, Option<UserId>), SLOTS>);

impl ExportSlots {
    /// An organisation's API tokens count as one person.
    pub(super) async fn take(&self, reader: &Admin) -> OpResult<Slot> {
        self.0.take((reader.org, reader.user), WAIT).await.ok_or_else(|| {
            let message =
                format!("You have {SLOTS} other exports under way. Wait for one to end, or cancel it.");
            OpError::new(Code::Conflict, message)
        })
    }
}
