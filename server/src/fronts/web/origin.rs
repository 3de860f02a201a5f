//! Where a request came from, for the audit log, and which host it asked for.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, header};
use fieldpass_protocol::address::HubAddress;

use crate::base::settings::Network;
use crate::fronts::hub::Hub;
use crate::platform::origin::{self, Origin};

/// The other end of the connection. The server puts it in each request's extensions.
#[derive(Clone, Copy)]
pub struct Peer(pub SocketAddr);

/// The client's address. `X-Forwarded-For` is read from the right, for as long as each hop is a trusted
/// proxy. Anything further left could have been made up by the client.
pub fn address(parts: &Parts, proxies: &[Network]) -> Option<IpAddr> {
    let mut ip = parts.extensions.get::<Peer>()?.0.ip();
    let hops = parts.headers.get_all("x-forwarded-for").iter().rev();
    for hop in hops.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b',')) {
        let hop = std::str::from_utf8(hop).unwrap_or_default().trim();
        match hop.parse::<IpAddr>().or_else(|_| hop.parse::<SocketAddr>().map(|address| address.ip())) {
            Ok(before) if origin::is_among(ip, proxies) => ip = before,
            _ => break,
        }
    }
    Some(ip.to_canonical())
}

impl Origin {
    pub fn of(parts: &Parts, proxies: &[Network]) -> Self {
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
