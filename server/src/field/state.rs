//! The state that the field layer needs, beyond the platform's.

use std::ops::Deref;
use std::sync::Arc;

use crate::access::state::AccessState;
use crate::base::settings::RetentionSettings;
use crate::field::attachments::{Blobs, InFlight};
use crate::field::devices::upload_slots::UploadSlots;
use crate::platform::state::Platform;

pub struct FieldState {
    pub platform: Arc<Platform>,
    pub access: Arc<AccessState>,
    pub blobs: Blobs,
    pub in_flight: InFlight,
    pub upload_slots: UploadSlots,
    pub retention: RetentionSettings,
}

impl Deref for FieldState {
    type Target = Platform;

    fn deref(&self) -> &Platform {
        &self.platform
    }
}
