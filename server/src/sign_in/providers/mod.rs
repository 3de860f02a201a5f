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
use fieldpass_protocol::ids::{ProviderId, Uuid};
use thiserror::Error;
use tokio::sync::Mutex;
use url::Url;

pub use self::claims::Identity;
pub use self::errors::explain;
pub use self::id_token::SKEW;
pub use self::login::{Ask, Challenge, LoginOptions};
use self::sign_out::ServiceAccount;
use crate::base::outbound::{CallError, Outbound};
use crate::base::settings::{ProviderKind, ProviderSettings};
use crate::base::text;
use crate::fronts::hub::{StartError, at};
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::keys::ring_jwt;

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

/// The built-in provider, which is the hub's own passwords.
pub fn local_id() -> ProviderId {
    text::literal(LOCAL)
}

pub fn is_local(id: &ProviderId) -> bool {
    id.as_str() == LOCAL
}

const LOCAL: &str = "local";

pub struct Provider {
    pub id: ProviderId,
    pub settings: ProviderSettings,
    callback: Url,
    outbound: Arc<Outbound>,
    /// The hub's own calls go to the second origin in place of the first.
    detour: Option<(String, String)>,
    known: Mutex<discovery::Cache>,
    service_account: Option<ServiceAccount>,
}

impl Provider {
    pub fn is_entra(&self) -> bool {
        matches!(self.settings.kind, ProviderKind::Entra { .. })
    }

    pub fn is_outside(&self) -> bool {
        self.settings.is_outside()
    }

    /// A subject as an admin typed it, in the form that sign-in will compare.
    pub fn subject_as_written(&self, subject: &str) -> Result<String, &'static str> {
        if is_local(&self.id) {
            return Err("A local account is bound by its invitation, and has no id to give.");
        } else if !self.is_entra() {
            return Ok(subject.into());
        }
        match subject.split_once('/').map(|(tid, oid)| (tid.parse::<Uuid>(), oid.parse::<Uuid>())) {
            Some((Ok(tid), Ok(oid))) => Ok(format!("{tid}/{oid}")),
            _ => Err("An Entra subject is the tenant id, a slash and the object id."),
        }
    }
}

pub struct Providers {
    by_id: BTreeMap<ProviderId, Provider>,
    hub: HubAddress,
    outbound: Arc<Outbound>,
}

impl Providers {
    pub fn new(
        settings: BTreeMap<ProviderId, ProviderSettings>,
        hub: &HubAddress,
        data: &Path,
        outbound: Arc<Outbound>,
    ) -> Result<Self, StartError> {
        ring_jwt::install();
        let mut providers = Self { by_id: BTreeMap::new(), hub: hub.clone(), outbound };
        providers.by_id.insert(local_id(), providers.make(&local_id(), ProviderSettings::local()));
        for (id, settings) in settings {
            if is_local(&id) {
                return Err(StartError::Refused(
                    "setting providers.local: that id is the hub's own; choose another".into(),
                ));
            }
            let named = settings.sign_out.as_ref().and_then(|sign_out| sign_out.service_account.clone());
            let service_account = named.map(|(file, admin)| {
                let file = data.join(file);
                ServiceAccount::load(&file, admin).map_err(at(&file))
            });
            let provider =
                Provider { service_account: service_account.transpose()?, ..providers.make(&id, settings) };
            providers.by_id.insert(id, provider);
        }
        Ok(providers)
    }

    /// Adds a provider on the hub's own origin, which the hub calls on its listen address.
    pub fn add_own(&mut self, id: ProviderId, settings: ProviderSettings, local_origin: &str) {
        let detour = Some((format!("{}/", self.hub), format!("{local_origin}/")));
        let provider = Provider { detour, ..self.make(&id, settings) };
        self.by_id.insert(id, provider);
    }

    fn make(&self, id: &ProviderId, settings: ProviderSettings) -> Provider {
        Provider {
            // Each provider has its own callback, which defeats mix-up attacks (RFC 9700 section 4.4.2).
            callback: self.hub.url(&format!("/api/v1/auth/{id}/callback")),
            outbound: self.outbound.clone(),
            detour: None,
            known: Mutex::default(),
            service_account: None,
            id: id.clone(),
            settings,
        }
    }

    pub fn get(&self, id: &ProviderId) -> Option<&Provider> {
        self.by_id.get(id)
    }

    /// Those in the settings.
    pub fn all(&self) -> impl Iterator<Item = &Provider> {
        self.by_id.values().filter(|provider| !is_local(&provider.id))
    }

    /// Those in the settings, and last the hub's own if it is `on`.
    pub fn with_local(&self, on: bool) -> impl Iterator<Item = &Provider> {
        self.all().chain(self.get(&local_id()).filter(|_| on))
    }

    /// Every provider that a file may name.
    pub fn names(&self) -> impl Iterator<Item = (ProviderId, String)> {
        self.with_local(true).map(|provider| (provider.id.clone(), provider.settings.name.clone()))
    }

    /// A provider that has left the settings keeps its id.
    pub fn name_of(&self, id: &ProviderId) -> String {
        self.get(id).map_or_else(|| id.to_string(), |provider| provider.settings.name.clone())
    }

    pub fn is_outside(&self, id: &ProviderId) -> bool {
        self.get(id).is_some_and(Provider::is_outside)
    }

    /// Those in the settings that may open the console.
    pub fn for_admins(&self) -> Vec<ProviderId> {
        self.all().filter(|provider| !provider.is_outside()).map(|provider| provider.id.clone()).collect()
    }

    /// A person who is registered without a provider gets the only one, or the only Entra.
    pub fn named_or_usual(&self, named: Option<&ProviderId>) -> Outcome<&Provider> {
        if let Some(id) = named {
            return self.get(id).ok_or_else(|| Problem::invalid(format!("The hub has no provider {id}.")));
        }
        let mut candidates = self.all().filter(|provider| self.all().count() == 1 || provider.is_entra());
        let usual = candidates.next().filter(|_| candidates.next().is_none());
        usual.ok_or_else(|| Problem::invalid("Say which provider this person signs in with."))
    }
}
