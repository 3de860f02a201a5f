//! Where a request came from, for the audit log and for rules about networks.

use std::net::IpAddr;

use crate::base::settings::Network;

/// The default is the hub itself, or its command line.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    pub ip: Option<IpAddr>,
    pub user_agent: Option<String>,
}

pub fn is_among(address: IpAddr, networks: &[Network]) -> bool {
    networks.iter().any(|network| network.contains(address))
}
