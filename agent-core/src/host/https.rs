//! The default transport: HTTPS, or plain HTTP to loopback only.

use std::error::Error as _;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use fieldpass_protocol::address::is_secure;
use fieldpass_protocol::limits::ENVELOPE_BYTES;
use rustls::pki_types::CertificateDer;
use tokio::time::{Instant, timeout, timeout_at};

use super::{LinkError, Sending, Transport};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a reply may stall once it has begun.
const STALL_TIMEOUT: Duration = Duration::from_secs(15);
/// The slowest that a reply may arrive.
const MIN_BYTES_PER_SECOND: usize = 500;

type Roots = Box<dyn Fn() -> Vec<Vec<u8>> + Send + Sync>;

pub struct Https {
    user_agent: String,
    extra_roots: Roots,
    /// Made on first use, so that capturing never pays for it.
    client: Mutex<Option<CachedClient>>,
}

struct CachedClient {
    is_plain: bool,
    client: reqwest::Client,
}

impl Https {
    /// Trusts the bundled public roots, and the DER certificates that `extra_roots` gives when TLS is
    /// first needed. `app` names the host app and its version, for the hub's list of devices.
    pub fn new(app: &str, extra_roots: impl Fn() -> Vec<Vec<u8>> + Send + Sync + 'static) -> Self {
        let app: String = app.chars().filter(|c| c.is_ascii_graphic() || *c == ' ').take(100).collect();
        let user_agent = format!("{app} agent-core/{}", env!("CARGO_PKG_VERSION"));
        Self { user_agent, extra_roots: Box::new(extra_roots), client: Mutex::default() }
    }

    fn client(&self, is_plain: bool) -> Result<reqwest::Client, Box<dyn std::error::Error>> {
        let mut slot = self.client.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(cached) = slot.as_ref().filter(|cached| cached.is_plain == is_plain) {
            return Ok(cached.client.clone());
        }
        let mut roots = rustls::RootCertStore::empty();
        let mut builder = reqwest::Client::builder()
            .user_agent(self.user_agent.trim())
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            // Mobile networks drop idle connections without telling either end.
            .pool_idle_timeout(Duration::from_secs(20));
        if is_plain {
            // Neither a proxy from the environment nor a resolver may lead plain HTTP off the device.
            let loopback =
                [SocketAddr::from((Ipv4Addr::LOCALHOST, 0)), SocketAddr::from((Ipv6Addr::LOCALHOST, 0))];
            builder = builder.no_proxy().resolve_to_addrs("localhost", &loopback);
        } else {
            roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
            roots.add_parsable_certificates((self.extra_roots)().into_iter().map(CertificateDer::from));
        }
        #[allow(
            deprecated,
            reason = "rustls warns that ring has no post-quantum key exchange; see docs/threat-model.md"
        )]
        let tls =
            rustls::ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into())
                .with_safe_default_protocol_versions()?
                .with_root_certificates(roots)
                .with_no_client_auth();
        let client = builder.tls_backend_preconfigured(tls).build()?;
        *slot = Some(CachedClient { is_plain, client: client.clone() });
        Ok(client)
    }

    async fn exchange(
        &self,
        request: http::Request<Vec<u8>>,
        reply_timeout: Duration,
    ) -> Result<http::Response<Vec<u8>>, LinkError> {
        let request = reqwest::Request::try_from(request).map_err(describe)?;
        if !is_secure(request.url()) {
            return Err(LinkError::Offline("plain HTTP is allowed only to loopback".into()));
        }
        let client = self
            .client(request.url().scheme() == "http")
            .map_err(|error| LinkError::Offline(error.to_string()))?;
        let mut reply = timeout(reply_timeout, client.execute(request))
            .await
            .or(Err(LinkError::TimedOut))?
            .map_err(describe)?;
        let mut response = http::Response::new(Vec::new());
        *response.status_mut() = reply.status();
        *response.headers_mut() = std::mem::take(reply.headers_mut());
        let began = Instant::now();
        loop {
            // A reply may neither stall nor trickle for ever.
            let allowance = Duration::from_secs((response.body().len() / MIN_BYTES_PER_SECOND) as u64);
            let deadline = (began + allowance).min(Instant::now()) + STALL_TIMEOUT;
            let chunk = timeout_at(deadline, reply.chunk()).await.or(Err(LinkError::TimedOut))?;
            let Some(chunk) = chunk.map_err(describe)? else { return Ok(response) };
            if response.body().len() + chunk.len() > ENVELOPE_BYTES {
                return Err(LinkError::Broken("the reply is larger than any that a hub sends".into()));
            }
            response.body_mut().extend_from_slice(&chunk);
        }
    }
}

impl Transport for Https {
    fn send(&self, request: http::Request<Vec<u8>>, reply_timeout: Duration) -> Sending<'_> {
        Box::pin(self.exchange(request, reply_timeout))
    }
}

fn describe(error: reqwest::Error) -> LinkError {
    let deepest = std::iter::successors(error.source(), |cause| (*cause).source()).last();
    let cause = deepest.map_or_else(|| error.to_string(), ToString::to_string);
    if error.is_connect() { LinkError::Offline(cause) } else { LinkError::Broken(cause) }
}
