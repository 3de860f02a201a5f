//! The state that the field layer needs, beyond the platform's.

use std::ops::Deref;
use std::sync::Arc;

use tokio::sync::{Mutex, Semaphore};

use crate::access::state::AccessState;
use crate::base::heavy;
use crate::base::settings::RetentionSettings;
use crate::field::attachments::{Blobs, InFlight};
use crate::field::devices::upload_slots::UploadSlots;
use crate::field::records::export::slots::ExportSlots;
use crate::platform::state::Platform;

pub struct FieldState {
    pub platform: Arc<Platform>,
    pub access: Arc<AccessState>,
    pub blobs: Blobs,
    pub in_flight: InFlight,
    pub upload_slots: UploadSlots,
    pub export_slots: ExportSlots,
    pub retention: RetentionSettings,
    /// Held while this node adds captures to Records, so that it does not do the same work twice.
    pub indexing: Mutex<()>,
    /// Exports, charts and pictures take turns with this, so that they leave the other cores to the phones.
    pub heavy_reads: Semaphore,
}

impl FieldState {
    /// Runs a short piece of work that is mostly computing, when its turn comes.
    pub async fn read_heavily<T>(&self, work: impl Future<Output = T>) -> T {
        let _turn = self.heavy_reads.acquire().await;
        heavy::run(work).await
    }
}

impl Deref for FieldState {
    type Target = Platform;

    fn deref(&self) -> &Platform {
        &self.platform
    }
}
