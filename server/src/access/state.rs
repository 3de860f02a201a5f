//! The state that the access layer needs, beyond the platform's.

use std::ops::Deref;
use std::sync::Arc;

use crate::access::policies::PolicyCache;
use crate::access::tokens::secrets::TokenSecrets;
use crate::access::tokens::usage::Meter;
use crate::platform::state::Platform;

pub struct AccessState {
    pub platform: Arc<Platform>,
    pub policies: PolicyCache,
    pub token_secrets: TokenSecrets,
    pub meter: Meter,
}

impl Deref for AccessState {
    type Target = Platform;

    fn deref(&self) -> &Platform {
        &self.platform
    }
}
