//! The hub as a client of Entra, Google, GitHub or another provider.

mod claims;
mod discovery;
mod errors;
mod github;
mod id_token;
mod login;
mod sign_out;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::ids::ProviderId;
use thiserror::Error;
use tokio::sync::Mutex;
use url::Url;

pub use self::claims::Identity;
pub use self::errors::explain;
pub use self::id_token::SKEW;
pub use self::login::{Challenge, LoginOptions, ProviderPrompt};
use self::sign_out::ServiceAccount;
use crate::base::outbound::{CallError, Outbound};
use crate::base::settings::ProviderSettings;
use crate::base::start_error::{StartError, file_error};
use crate::platform::keys::ring_jwt;
use crate::platform::providers::{self, Providers};

#[derive(Debug, Error)]
pub enum ProviderError {
    /// It may work if tried again.
    #[error("{0}")]
    Unreachable(String),
    /// It answered, and the answer cannot be accepted.
    #[error("{0}")]
    Refused(String),
    /// It said no. The sentence is for the person.
    #[error("{0}")]
    Declined(String),
}

impl From<CallError> for ProviderError {
    fn from(error: CallError) -> Self {
        Self::Unreachable(error.to_string())
    }
}

pub struct ProviderClient {
    pub id: ProviderId,
    pub settings: ProviderSettings,
    callback: Url,
    outbound: Arc<Outbound>,
    local_route: Option<LocalRoute>,
    metadata_cache: Mutex<discovery::MetadataCache>,
    service_account: Option<ServiceAccount>,
}

/// For a provider on the hub's own origin: the hub's calls to `public` go to `local` instead.
struct LocalRoute {
    public: String,
    local: String,
}

/// One client for each provider.
pub struct ProviderClients {
    by_id: BTreeMap<ProviderId, ProviderClient>,
    hub: HubAddress,
    outbound: Arc<Outbound>,
}

impl ProviderClients {
    pub fn new(
        settings: BTreeMap<ProviderId, ProviderSettings>,
        hub: &HubAddress,
        data: &Path,
        outbound: Arc<Outbound>,
    ) -> Result<Self, StartError> {
        ring_jwt::install();
        let mut providers = Self { by_id: BTreeMap::new(), hub: hub.clone(), outbound };
        providers.by_id.insert(
            providers::local_id(),
            providers.new_client(&providers::local_id(), ProviderSettings::local()),
        );
        for (id, settings) in settings {
            if providers::is_local(&id) {
                return Err(StartError::Refused(
                    "setting providers.local: that id is the hub's own; choose another".into(),
                ));
            }
            let named = settings.sign_out.as_ref().and_then(|sign_out| sign_out.service_account.clone());
            let service_account = named.map(|(file, admin)| {
                let file = data.join(file);
                ServiceAccount::load(&file, admin).map_err(file_error(&file))
            });
            let provider = ProviderClient {
                service_account: service_account.transpose()?,
                ..providers.new_client(&id, settings)
            };
            providers.by_id.insert(id, provider);
        }
        Ok(providers)
    }

    /// Adds a provider on the hub's own origin, which the hub calls on its listen address.
    pub fn add_on_own_origin(&mut self, id: ProviderId, settings: ProviderSettings, local_origin: &str) {
        let local_route =
            Some(LocalRoute { public: format!("{}/", self.hub), local: format!("{local_origin}/") });
        let provider = ProviderClient { local_route, ..self.new_client(&id, settings) };
        self.by_id.insert(id, provider);
    }

    fn new_client(&self, id: &ProviderId, settings: ProviderSettings) -> ProviderClient {
        ProviderClient {
            // Each provider has its own callback, which defeats mix-up attacks (RFC 9700 section 4.4.2).
            callback: self.hub.url(&format!("/api/v1/auth/{id}/callback")),
            outbound: self.outbound.clone(),
            local_route: None,
            metadata_cache: Mutex::default(),
            service_account: None,
            id: id.clone(),
            settings,
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &ProviderClient> {
        self.by_id.values().filter(|provider| !providers::is_local(&provider.id))
    }

    /// The providers' ids and settings, which is all that the lower layers need.
    pub fn catalogue(&self) -> Providers {
        Providers::new(self.by_id.values().map(|provider| (provider.id.clone(), provider.settings.clone())))
    }

    pub fn get(&self, id: &ProviderId) -> Option<&ProviderClient> {
        self.by_id.get(id)
    }
}
