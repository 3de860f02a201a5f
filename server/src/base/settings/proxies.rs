//! The entries of `trusted_proxies`.

use std::net::IpAddr;
use std::str::FromStr;
use std::sync::LazyLock;

use super::Network;

/// Cloudflare publishes these at <https://www.cloudflare.com/ips/>.
const CLOUDFLARE_RANGES: [&str; 22] = [
    "103.21.244.0/22",
    "103.22.200.0/22",
    "103.31.4.0/22",
    "104.16.0.0/13",
    "104.24.0.0/14",
    "108.162.192.0/18",
    "131.0.72.0/22",
    "141.101.64.0/18",
    "162.158.0.0/15",
    "172.64.0.0/13",
    "173.245.48.0/20",
    "188.114.96.0/20",
    "190.93.240.0/20",
    "197.234.240.0/22",
    "198.41.128.0/17",
    "2400:cb00::/32",
    "2405:8100::/32",
    "2405:b500::/32",
    "2606:4700::/32",
    "2803:f800::/32",
    "2a06:98c0::/29",
    "2c0f:f248::/32",
];

static CLOUDFLARE: LazyLock<Vec<Network>> =
    LazyLock::new(|| CLOUDFLARE_RANGES.iter().filter_map(|range| range.parse().ok()).collect());

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TrustedProxy {
    /// Proxies that the hub's operator runs.
    Own(Network),
    /// All of Cloudflare's ranges. Its other customers send from them too, so it is trusted less.
    Cloudflare,
}

impl TrustedProxy {
    /// The entry that covers `address`. The operator's own proxies come first.
    pub fn find(proxies: &[Self], address: IpAddr) -> Option<Self> {
        let own = proxies.iter().find(|proxy| matches!(proxy, Self::Own(range) if range.contains(address)));
        let is_cloudflare =
            || proxies.contains(&Self::Cloudflare) && CLOUDFLARE.iter().any(|range| range.contains(address));
        own.copied().or_else(|| is_cloudflare().then_some(Self::Cloudflare))
    }
}

impl FromStr for TrustedProxy {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("cloudflare") {
            return Ok(Self::Cloudflare);
        }
        text.parse().map(Self::Own).map_err(|fault| format!("{fault}, or the word cloudflare"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_cloudflare_range_is_well_formed() {
        assert_eq!(CLOUDFLARE.len(), CLOUDFLARE_RANGES.len());
        assert!(CLOUDFLARE.iter().all(|range| range.0.trunc() == range.0));
    }
}
