//! Where a request came from, for the audit log, and which host it asked for.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, header};
use fieldpass_protocol::address::HubAddress;

use crate::base::settings::TrustedProxy;
use crate::fronts::hub::Hub;
use crate::platform::origin::Origin;

/// The other end of the connection. The server puts it in each request's extensions.
#[derive(Clone, Copy)]
pub struct Peer(pub SocketAddr);

/// The client's address. `X-Forwarded-For` is read from the right, for as long as each hop is a trusted
/// proxy. Anything further left could have been made up by the client.
pub fn address(parts: &Parts, proxies: &[TrustedProxy]) -> Option<IpAddr> {
    let mut ip = parts.extensions.get::<Peer>()?.0.ip();
    let hops = parts.headers.get_all("x-forwarded-for").iter().rev();
    for hop in hops.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b',')) {
        let Some((proxy, before)) = TrustedProxy::find(proxies, ip).zip(parse_hop(hop)) else { break };
        ip = before;
        // Whoever called Cloudflare is the client. Anyone's Cloudflare Worker calls from its ranges.
        if proxy == TrustedProxy::Cloudflare {
            break;
        }
    }
    Some(ip.to_canonical())
}

fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = std::str::from_utf8(hop).ok()?.trim();
    hop.parse().or_else(|_| hop.parse::<SocketAddr>().map(|address| address.ip())).ok()
}

/// Whether the connection is from a proxy that the hub's operator runs. Cloudflare is not one: it passes on
/// whatever other headers the client sent.
pub fn is_from_own_proxy(parts: &Parts, proxies: &[TrustedProxy]) -> bool {
    let proxy = parts.extensions.get::<Peer>().and_then(|peer| TrustedProxy::find(proxies, peer.0.ip()));
    matches!(proxy, Some(TrustedProxy::Own(_)))
}

impl Origin {
    pub fn of(parts: &Parts, proxies: &[TrustedProxy]) -> Self {
        let user_agent = parts.headers.get(header::USER_AGENT).map(|agent| {
            String::from_utf8_lossy(agent.as_bytes()).chars().filter(|c| !c.is_control()).take(300).collect()
        });
        Self { ip: address(parts, proxies), user_agent }
    }
}

impl FromRequestParts<Arc<Hub>> for Origin {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, hub: &Arc<Hub>) -> Result<Self, Infallible> {
        Ok(Self::of(parts, &hub.trusted_proxies))
    }
}

/// Whether the request is for this address's host. The port is ignored, because a proxy may change it.
pub fn is_for_host(headers: &HeaderMap, address: &HubAddress) -> bool {
    let requested = headers
        .get(header::HOST)
        .and_then(|host| url::Url::parse(&format!("http://{}", host.to_str().ok()?)).ok());
    requested.is_some_and(|requested| requested.host() == address.url("/").host())
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLIENT: &str = "203.0.113.9";
    const EDGE: &str = "162.158.1.1";
    const WORKER: &str = "2a06:98c0:3600::103";

    fn proxies(list: &str) -> Vec<TrustedProxy> {
        list.split(',').map(|entry| entry.parse().unwrap()).collect()
    }

    fn request(peer: &str, hops: &[&str]) -> Parts {
        let peer = Peer(SocketAddr::new(peer.parse().unwrap(), 443));
        let request =
            axum::http::Request::get("/").extension(peer).header("x-forwarded-for", hops.join(", "));
        request.body(()).unwrap().into_parts().0
    }

    #[test]
    fn cloudflare_is_believed_for_one_hop_and_only_when_it_is_listed() {
        let forged = "198.51.100.1";
        let cases: [(&str, &str, &[&str], &str); 9] = [
            ("cloudflare", EDGE, &[forged, CLIENT], CLIENT),
            ("Cloudflare", "2606:4700::1", &[CLIENT], CLIENT),
            ("cloudflare", "::ffff:162.158.1.1", &[CLIENT], CLIENT),
            ("cloudflare", CLIENT, &[forged, EDGE], CLIENT),
            ("cloudflare", EDGE, &[forged, WORKER], WORKER),
            ("cloudflare", EDGE, &["nonsense"], EDGE),
            ("127.0.0.1,cloudflare", "127.0.0.1", &[forged, CLIENT, EDGE], CLIENT),
            ("127.0.0.1,cloudflare", "127.0.0.1", &[forged, "127.0.0.1", EDGE], "127.0.0.1"),
            ("127.0.0.1", "127.0.0.1", &[CLIENT, EDGE], EDGE),
        ];
        for (trusted, peer, hops, expected) in cases {
            let found = address(&request(peer, hops), &proxies(trusted));
            assert_eq!(found, expected.parse().ok(), "{trusted}: {hops:?} from {peer}");
        }
    }

    #[test]
    fn cloudflare_is_not_an_own_proxy() {
        let trusted = proxies("cloudflare,127.0.0.1");
        assert!(is_from_own_proxy(&request("127.0.0.1", &[]), &trusted));
        assert!(!is_from_own_proxy(&request(EDGE, &[]), &trusted));
    }
}
