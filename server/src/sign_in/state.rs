//! The state that sign-in needs, beyond the platform's.

use std::ops::Deref;
use std::sync::Arc;

use crate::platform::state::Platform;
use crate::sign_in::accounts::hashing::Hashing;
use crate::sign_in::providers::ProviderClients;

pub struct SignInState {
    pub platform: Arc<Platform>,
    pub provider_clients: ProviderClients,
    pub hashing: Hashing,
}

impl Deref for SignInState {
    type Target = Platform;

    fn deref(&self) -> &Platform {
        &self.platform
    }
}
