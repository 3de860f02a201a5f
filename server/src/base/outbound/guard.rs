//! Decides whether the hub may connect to an address that someone else chose.
//!
//! The guard is the HTTP client's resolver. So the client connects only to addresses that the guard has just approved,
//! and a name that changes its answer gains nothing.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::{Ipv4Net, Ipv6Net};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use thiserror::Error;
use url::{Host, Url};

use crate::base::settings::Network;

const PREVIEW_TIMEOUT: Duration = Duration::from_secs(3);

const fn v4(a: u8, b: u8, c: u8, d: u8, prefix: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, d), prefix)
}

const fn v6(a: u16, b: u16, prefix: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(a, b, 0, 0, 0, 0, 0, 0), prefix)
}

/// IANA's special-purpose ranges (RFC 6890) that are not globally reachable, and a few more.
const PRIVATE_V4: [Ipv4Net; 16] = [
    v4(0, 0, 0, 0, 8),        // this host
    v4(10, 0, 0, 0, 8),       // RFC 1918
    v4(100, 64, 0, 0, 10),    // carriers' NAT
    v4(127, 0, 0, 0, 8),      // loopback
    v4(168, 63, 129, 16, 32), // Azure's own services, though the address looks public
    v4(169, 254, 0, 0, 16),   // link-local, where clouds serve credentials
    v4(172, 16, 0, 0, 12),    // RFC 1918
    v4(192, 0, 0, 0, 24),     // protocol assignments
    v4(192, 0, 2, 0, 24),     // documentation
    v4(192, 88, 99, 0, 24),   // 6to4 relays
    v4(192, 168, 0, 0, 16),   // RFC 1918
    v4(198, 18, 0, 0, 15),    // benchmarking
    v4(198, 51, 100, 0, 24),  // documentation
    v4(203, 0, 113, 0, 24),   // documentation
    v4(224, 0, 0, 0, 4),      // multicast
    v4(240, 0, 0, 0, 4),      // reserved, and broadcast
];

/// Every public IPv6 address is in here. Loopback, link-local, unique local and multicast addresses are not.
const GLOBAL_UNICAST: Ipv6Net = v6(0x2000, 0, 3);
const PRIVATE_IN_GLOBAL_UNICAST: [Ipv6Net; 4] = [
    v6(0x2001, 0, 23),     // protocol assignments, such as Teredo
    v6(0x2001, 0xdb8, 32), // documentation
    v6(0x2002, 0, 16),     // 6to4, which can lead to any IPv4 address
    v6(0x3fff, 0, 20),     // documentation
];
/// RFC 6052. On a network with only IPv6, every IPv4 host resolves to an address in here.
const NAT64: Ipv6Net = v6(0x64, 0xff9b, 96);

/// It does not say which address, so that nobody can map the hub's network by its names.
#[derive(Debug, Error, PartialEq)]
#[error("it leads to a private address, which the hub's setting outbound.allowed_networks does not allow")]
pub struct PrivateAddress;

#[derive(Clone, Default)]
pub struct Guard {
    allowed: Arc<[Network]>,
}

impl Guard {
    pub fn allowing(networks: Vec<Network>) -> Self {
        Self { allowed: networks.into() }
    }

    /// One refused address refuses them all.
    fn check(&self, addresses: impl IntoIterator<Item = IpAddr>) -> Result<(), PrivateAddress> {
        let is_allowed = |address| self.allowed.iter().any(|network| network.contains(address));
        let mut destinations = addresses.into_iter().map(final_destination);
        let are_permitted = destinations.all(|address| is_public(address) || is_allowed(address));
        if are_permitted { Ok(()) } else { Err(PrivateAddress) }
    }

    /// The client does not resolve a host that is written as an address, so such a host must be checked here.
    pub fn check_literal(&self, url: &Url) -> Result<(), PrivateAddress> {
        self.check(match url.host() {
            Some(Host::Ipv4(address)) => Some(address.into()),
            Some(Host::Ipv6(address)) => Some(address.into()),
            Some(Host::Domain(_)) | None => None,
        })
    }

    /// Whether a call would be refused now. It does not connect. A name that does not resolve yet passes.
    pub async fn preview(&self, url: &Url) -> Result<(), PrivateAddress> {
        let Some(name) = url.domain() else { return self.check_literal(url) };
        match tokio::time::timeout(PREVIEW_TIMEOUT, tokio::net::lookup_host((name, 0))).await {
            Ok(Ok(found)) => self.check(found.map(|address| address.ip())),
            _ => Ok(()),
        }
    }
}

impl Resolve for Guard {
    fn resolve(&self, name: Name) -> Resolving {
        let guard = self.clone();
        Box::pin(async move {
            let found: Vec<SocketAddr> = tokio::net::lookup_host((name.as_str(), 0)).await?.collect();
            guard.check(found.iter().map(SocketAddr::ip))?;
            Ok(Box::new(found.into_iter()) as Addrs)
        })
    }
}

/// The IPv4 address that an IPv6 address stands for, or else the address itself.
fn final_destination(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V6(address) if NAT64.contains(&address) => {
            let [.., a, b, c, d] = address.octets();
            Ipv4Addr::new(a, b, c, d).into()
        }
        _ => address.to_canonical(),
    }
}

fn is_public(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => !PRIVATE_V4.iter().any(|range| range.contains(&address)),
        IpAddr::V6(address) => {
            GLOBAL_UNICAST.contains(&address)
                && !PRIVATE_IN_GLOBAL_UNICAST.iter().any(|range| range.contains(&address))
        }
    }
}

/// These only ask for a decision. None opens a connection.
#[cfg(test)]
mod tests {
    use super::*;

    fn allowing(networks: &[&str]) -> Guard {
        Guard::allowing(networks.iter().map(|network| network.parse().unwrap()).collect())
    }

    fn permits(guard: &Guard, addresses: &str) -> bool {
        guard.check(addresses.split(' ').map(|address| address.parse().unwrap())).is_ok()
    }

    #[test]
    fn private_addresses_are_refused_in_every_form() {
        let refused = "0.0.0.0 0.255.255.255 10.0.0.0 10.255.255.255 100.64.0.0 100.127.255.255 127.0.0.1 \
            127.255.255.255 169.254.0.0 169.254.255.255 172.16.0.0 172.31.255.255 192.0.0.1 192.0.2.1 192.88.99.1 \
            192.168.0.0 192.168.255.255 198.18.0.0 198.19.255.255 198.51.100.1 203.0.113.1 224.0.0.0 \
            255.255.255.255 :: ::1 ::10.0.0.1 ::ffff:10.0.0.1 ::ffff:0:10.0.0.1 64:ff9b::10.0.0.1 64:ff9b:1::1 \
            100::1 2001::1 2001:db8::1 2002:a00:1::1 3fff::1 fc00::1 fdff::1 fe80::1 fec0::1 ff02::1";
        for address in refused.split(' ') {
            assert!(!permits(&Guard::default(), address), "{address}");
        }
    }

    #[test]
    fn the_public_addresses_next_to_them_are_permitted() {
        let permitted = "1.0.0.0 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 126.255.255.255 128.0.0.0 \
            169.253.255.255 169.255.0.0 172.15.255.255 172.32.0.0 192.167.255.255 192.169.0.0 198.17.255.255 \
            198.20.0.0 223.255.255.255 ::ffff:11.0.0.0 64:ff9b::11.0.0.0 2001:200::1 2001:db9::1 2003::1";
        for address in permitted.split(' ') {
            assert!(permits(&Guard::default(), address), "{address}");
        }
    }

    #[test]
    fn one_private_address_among_a_names_answers_refuses_it() {
        assert!(permits(&Guard::default(), "11.0.0.0 2003::1"));
        assert!(!permits(&Guard::default(), "11.0.0.0 10.0.0.1 2003::1"));
    }

    #[test]
    fn the_settings_allow_only_the_ranges_that_they_name() {
        let guard = allowing(&["10.20.0.0/16", "fd00:1::/32"]);
        assert!(permits(&guard, "10.20.0.1 ::ffff:10.20.0.1 64:ff9b::10.20.0.1 fd00:1::1 11.0.0.0"));
        assert!(!permits(&guard, "10.21.0.1"));
        assert!(!permits(&guard, "fd00:2::1"));
    }

    #[tokio::test]
    async fn a_url_is_judged_by_where_it_leads_however_it_is_written() {
        let hosts = "127.0.0.1 127.1 2130706433 0x7f000001 0177.0.0.1 127.0.0.1. %31%32%37.0.0.1 １２７.0.0.1 0 \
            [::1] [::ffff:7f00:1] app.example@127.0.0.1 localhost LOCALHOST";
        for host in hosts.split(' ') {
            let url = format!("https://{host}:8443/logout").parse().unwrap();
            assert_eq!(Guard::default().preview(&url).await, Err(PrivateAddress), "{host}");
        }
    }

    #[tokio::test]
    async fn the_resolver_hands_the_client_only_approved_addresses() {
        let refusal = Guard::default().resolve("localhost".parse().unwrap()).await.err().unwrap();
        assert!(refusal.is::<PrivateAddress>());
        let guard = allowing(&["127.0.0.0/8", "::1"]);
        let found: Vec<_> = guard.resolve("localhost".parse().unwrap()).await.unwrap().collect();
        assert!(!found.is_empty() && found.iter().all(|address| address.ip().is_loopback()));
    }
}
