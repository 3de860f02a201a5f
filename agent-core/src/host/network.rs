//! The device's network settings: its proxies, its own CAs, and whether the app may use the local network.

use fieldpass_protocol::time::Timestamp;

/// What [`Https`](super::Https) asks the system. Any method may block for a few seconds.
pub trait Network: Send + Sync {
    /// The ways to reach `origin`, such as `https://hub.example.com`, best first. If they all fail, or there
    /// are none, the agent connects directly. It is asked before each request, so a change of settings applies at
    /// once.
    fn routes(&self, origin: &str) -> Vec<Route>;

    /// The device's own CAs that may have issued `chain`, as DER. It is asked only when the usual roots do not
    /// vouch for the chain. The agent still checks the signatures, the dates and the name.
    fn roots_for(&self, _chain: &ServerChain) -> Vec<Vec<u8>> {
        Vec::new()
    }

    /// Whether `host` is on the local network, and the app lacks the permission to use that. It is asked after
    /// a connection has failed.
    fn is_local_and_blocked(&self, _host: &str, _port: u16) -> bool {
        false
    }
}

/// The certificates that a server presented.
#[non_exhaustive]
pub struct ServerChain {
    pub host: String,
    /// DER, with the server's own first.
    pub certificates: Vec<Vec<u8>>,
    /// The time at which they must be valid. The device's own date may be wrong.
    pub at: Timestamp,
}

/// One way to reach a server.
#[derive(Clone, PartialEq, Eq)]
pub struct Route(pub(super) Option<Proxy>);

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Proxy {
    pub host: String,
    pub port: u16,
    credentials: Option<(String, String)>,
}

impl Route {
    pub const DIRECT: Self = Self(None);

    /// Through an HTTP proxy, with `CONNECT`. `credentials` are a user name and a password, for Basic
    /// authentication.
    pub fn http_proxy(host: &str, port: u16, credentials: Option<(String, String)>) -> Self {
        Self(Some(Proxy { host: host.trim_matches(['[', ']']).into(), port, credentials }))
    }
}

impl Proxy {
    /// Its host and port, as in a URL.
    pub fn address(&self) -> String {
        let Self { host, port, .. } = self;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }

    pub fn for_client(&self) -> Result<reqwest::Proxy, Box<dyn std::error::Error>> {
        let address = self.address();
        // Otherwise a host with a slash or an `@` in it would parse as the address of another proxy.
        url::Host::parse(address.rsplit_once(':').map_or("", |(host, _)| host))?;
        let proxy = reqwest::Proxy::all(format!("http://{address}"))?;
        Ok(match &self.credentials {
            Some((name, password)) => proxy.basic_auth(name, password),
            None => proxy,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proxy_is_named_by_a_host_and_nothing_more() {
        let cases = [
            ("proxy.example.com", Some("proxy.example.com:3128")),
            ("::1", Some("[::1]:3128")),
            ("[::1]", Some("[::1]:3128")),
            ("", None),
            ("one.example.com/path", None),
            ("one.example.com@two.example.com", None),
            ("http://proxy.example.com", None),
        ];
        for (host, expected) in cases {
            let proxy = Route::http_proxy(host, 3128, None).0.unwrap();
            assert_eq!(proxy.for_client().ok().map(|_| proxy.address()).as_deref(), expected, "{host}");
        }
    }
}
