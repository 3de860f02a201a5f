//! The interface through which the app reports the device's network settings, and its adapter to the core.

use std::sync::Arc;

use fieldpass_agent_core::{Network, Route, ServerChain};

use crate::host::HostError;

/// One way to reach the hub.
#[derive(uniffi::Enum)]
pub enum NetworkRoute {
    Direct,
    HttpProxy { host: String, port: u16, username: Option<String>, password: Option<String> },
}

/// It is called on the library's threads, and may block for a few seconds. A method that throws counts as having
/// found nothing.
#[uniffi::export(with_foreign)]
pub trait HostNetwork: Send + Sync {
    /// The ways to reach `origin`, such as `https://hub.example.com`, best first. None means directly.
    fn routes(&self, origin: String) -> Result<Vec<NetworkRoute>, HostError>;
    /// The device's own CAs that may have issued `chain`, if the app trusts those. Both are DER, and the server's
    /// certificate is first. Check dates at `at_millis`, if at all. The agent then verifies the chain itself.
    fn roots_for(&self, host: String, chain: Vec<Vec<u8>>, at_millis: i64)
    -> Result<Vec<Vec<u8>>, HostError>;
    /// Whether `host` is on the local network, and the app lacks the permission to use that.
    fn is_local_and_blocked(&self, host: String, port: u16) -> Result<bool, HostError>;
}

impl From<NetworkRoute> for Route {
    fn from(route: NetworkRoute) -> Self {
        match route {
            NetworkRoute::Direct => Self::DIRECT,
            NetworkRoute::HttpProxy { host, port, username, password } => {
                Self::http_proxy(&host, port, username.map(|name| (name, password.unwrap_or_default())))
            }
        }
    }
}

pub struct NetworkAdapter(pub Arc<dyn HostNetwork>);

impl Network for NetworkAdapter {
    fn routes(&self, origin: &str) -> Vec<Route> {
        self.0.routes(origin.into()).unwrap_or_default().into_iter().map(Into::into).collect()
    }

    fn roots_for(&self, chain: &ServerChain) -> Vec<Vec<u8>> {
        self.0
            .roots_for(chain.host.clone(), chain.certificates.clone(), chain.at.millis())
            .unwrap_or_default()
    }

    fn is_local_and_blocked(&self, host: &str, port: u16) -> bool {
        self.0.is_local_and_blocked(host.into(), port).unwrap_or(false)
    }
}
