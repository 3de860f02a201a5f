//! The running hub.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use axum::Router;
use fieldpass_protocol::address::HubAddress;

use crate::access::state::AccessState;
use crate::base::descriptors::DescriptorBudget;
use crate::base::settings::{Mode, TrustedProxy};
use crate::field::state::FieldState;
use crate::fronts::operator_app::OperatorApp;
use crate::platform::state::Platform;
use crate::sign_in::state::SignInState;
use crate::workflows::backup::store::Backups;

/// Each layer's state, and what only the fronts need. A front hands an operation the part that it takes.
pub struct Hub {
    pub(crate) platform: Arc<Platform>,
    pub(crate) access: Arc<AccessState>,
    pub(crate) sign_in: Arc<SignInState>,
    pub(crate) field: Arc<FieldState>,
    pub(crate) backups: Option<Backups>,
    pub(crate) operator_app: Option<OperatorApp>,
    pub(crate) trusted_proxies: Vec<TrustedProxy>,
    pub(crate) descriptors: DescriptorBudget,
    /// Each lets one unauthenticated query at a time skip the queue for the database.
    pub(crate) readiness_probe: tokio::sync::Mutex<()>,
    pub(crate) token_lookup: tokio::sync::Mutex<()>,
    pub(crate) is_stopping: AtomicBool,
    pub(crate) stop_delay: Duration,
    pub(crate) mode: Mode,
}

impl Deref for Hub {
    type Target = Platform;

    fn deref(&self) -> &Platform {
        &self.platform
    }
}

impl Hub {
    pub fn issuer(&self) -> &HubAddress {
        &self.issuer
    }
}

pub type Routes = Router<Arc<Hub>>;
