//! Gets a request to the server: picks the route, and keeps a client for it.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fieldpass_protocol::time::MINUTE;
use rustls::pki_types::CertificateDer;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout};
use url::Url;

use super::certificates::{CertificateClock, CertificateTime, Verifier};
use super::network::{Network, Proxy, Route};
use super::{LinkError, failures};
use crate::agent::locked;
use crate::outage_code::OutageCode;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long the system may take to answer a question, which can involve fetching a proxy script.
const SYSTEM_TIMEOUT: Duration = Duration::from_secs(10);
/// For this long, a route that failed is tried after the others.
const FAILURE_MEMORY: Duration = MINUTE.saturating_mul(5);

type Roots = Box<dyn Fn() -> Vec<Vec<u8>> + Send + Sync>;

pub struct Connector {
    pub network: Option<Arc<dyn Network>>,
    user_agent: String,
    extra_roots: Roots,
    /// Made on first use, so that capturing never pays for it.
    client: Mutex<Option<CachedClient>>,
    failed: Mutex<Vec<(Path, Instant)>>,
}

/// How a client connects.
#[derive(Clone, PartialEq, Eq)]
enum Path {
    /// Plain HTTP.
    Loopback,
    /// Through the proxy that the environment names, if any.
    Environment,
    System(Route),
}

impl Path {
    fn proxy(&self) -> Option<&Proxy> {
        match self {
            Self::System(Route(proxy)) => proxy.as_ref(),
            Self::Loopback | Self::Environment => None,
        }
    }
}

struct CachedClient {
    path: Path,
    clock: Option<CertificateClock>,
    client: reqwest::Client,
}

impl CachedClient {
    /// Open connections and resumed TLS sessions skip the check of the certificate. So a client is not used again
    /// once the time has jumped.
    fn suits(&self, path: &Path, time: Option<CertificateTime>) -> bool {
        let is_same_time = match (self.clock, time) {
            (Some(clock), Some(time)) => clock.now().is_close_to(time),
            (clock, time) => clock.is_none() && time.is_none(),
        };
        self.path == *path && (*path == Path::Loopback || is_same_time)
    }
}

impl Connector {
    pub fn new(user_agent: String, extra_roots: Roots) -> Self {
        Self { network: None, user_agent, extra_roots, client: Mutex::default(), failed: Mutex::default() }
    }

    /// Tries each route until one connects, and returns when the reply begins. If none connects, the error is that
    /// of the system's best route, unless another failed only on the date.
    pub async fn execute(
        &self,
        request: reqwest::Request,
        time: Option<CertificateTime>,
        reply_timeout: Duration,
    ) -> Result<reqwest::Response, LinkError> {
        let mut causes = Vec::new();
        for (rank, path) in self.in_order_to_try(self.paths(request.url()).await) {
            match self.attempt(&path, &request, time, reply_timeout).await {
                // Nothing was sent, so the request can go another way.
                Err(LinkError::Offline(cause)) => {
                    let mut failed = locked(&self.failed);
                    failed.retain(|(earlier, _)| *earlier != path);
                    failed.push((path, Instant::now()));
                    causes.push((rank, cause));
                }
                result => return result,
            }
        }
        let is_date = |cause: &str| OutageCode::in_message(cause) == Some(OutageCode::CheckDate);
        let reported = causes.into_iter().min_by_key(|(rank, cause)| (!is_date(cause), *rank));
        Err(LinkError::Offline(reported.map(|(_, cause)| cause).unwrap_or_default()))
    }

    /// The ways to reach `url`, best first.
    async fn paths(&self, url: &Url) -> Vec<Path> {
        if url.scheme() == "http" {
            return vec![Path::Loopback];
        }
        if self.network.is_none() {
            return vec![Path::Environment];
        }
        let origin = url.origin().ascii_serialization();
        let mut routes = self.ask(move |network| network.routes(&origin)).await.unwrap_or_default();
        // A proxy that fails must not stop a phone that can reach the hub without it.
        if !routes.contains(&Route::DIRECT) {
            routes.push(Route::DIRECT);
        }
        routes.into_iter().map(Path::System).collect()
    }

    /// Each path with its rank in `paths`. A dead proxy must not cost every request a timeout, so the latest
    /// failure goes last.
    fn in_order_to_try(&self, paths: Vec<Path>) -> Vec<(usize, Path)> {
        let mut failed = locked(&self.failed);
        failed.retain(|(_, at)| at.elapsed() < FAILURE_MEMORY);
        let mut ranked: Vec<(usize, Path)> = paths.into_iter().enumerate().collect();
        ranked.sort_by_key(|(_, path)| failed.iter().position(|(earlier, _)| earlier == path));
        ranked
    }

    /// `None` if there is no system to ask, or it does not answer in time.
    async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&dyn Network) -> T + Send + 'static,
    ) -> Option<T> {
        let network = self.network.clone()?;
        timeout(SYSTEM_TIMEOUT, spawn_blocking(move || question(&*network))).await.ok()?.ok()
    }

    async fn attempt(
        &self,
        path: &Path,
        request: &reqwest::Request,
        time: Option<CertificateTime>,
        reply_timeout: Duration,
    ) -> Result<reqwest::Response, LinkError> {
        let unconnected = |cause: String| match path.proxy() {
            Some(proxy) => failures::proxy_failed(proxy, &cause),
            None => LinkError::Offline(cause),
        };
        let client = self.client(path, time).map_err(|error| unconnected(error.to_string()))?;
        let copy = request.try_clone().ok_or_else(|| unconnected("the request cannot be copied".into()))?;
        let error = match timeout(reply_timeout, client.execute(copy)).await.or(Err(LinkError::TimedOut))? {
            Err(error) if error.is_connect() => error,
            result => return result.map_err(failures::describe),
        };
        if let Some(refusal) = failures::refused_certificate(&error, time) {
            return Err(refusal);
        }
        if self.is_blocked(path, request.url()).await {
            return Err(failures::local_network_blocked());
        }
        Err(unconnected(failures::root_cause(&error)))
    }

    /// Whether the system keeps the app from the first host on the path.
    async fn is_blocked(&self, path: &Path, url: &Url) -> bool {
        let (host, port) = match path {
            Path::System(Route(Some(proxy))) => (proxy.host.clone(), proxy.port),
            Path::System(Route(None)) => {
                let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
                (host.into(), url.port_or_known_default().unwrap_or_default())
            }
            Path::Loopback | Path::Environment => return false,
        };
        self.ask(move |network| network.is_local_and_blocked(&host, port)).await.unwrap_or(false)
    }

    fn client(
        &self,
        path: &Path,
        time: Option<CertificateTime>,
    ) -> Result<reqwest::Client, Box<dyn std::error::Error>> {
        let mut slot = locked(&self.client);
        if let Some(cached) = slot.as_ref().filter(|cached| cached.suits(path, time)) {
            return Ok(cached.client.clone());
        }
        let clock = time.map(CertificateClock::set_to);
        let builder = reqwest::Client::builder()
            .user_agent(self.user_agent.trim())
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            // Mobile networks drop idle connections without telling either end.
            .pool_idle_timeout(Duration::from_secs(20))
            .tls_backend_preconfigured(self.tls(path, clock)?);
        let builder = match path {
            // Neither a proxy from the environment nor a resolver may lead plain HTTP off the device.
            Path::Loopback => {
                let loopback =
                    [SocketAddr::from((Ipv4Addr::LOCALHOST, 0)), SocketAddr::from((Ipv6Addr::LOCALHOST, 0))];
                builder.no_proxy().resolve_to_addrs("localhost", &loopback)
            }
            Path::Environment => builder,
            Path::System(Route(None)) => builder.no_proxy(),
            Path::System(Route(Some(proxy))) => builder.proxy(proxy.for_client()?),
        };
        let client = builder.build()?;
        *slot = Some(CachedClient { path: path.clone(), clock, client: client.clone() });
        Ok(client)
    }

    fn tls(
        &self,
        path: &Path,
        clock: Option<CertificateClock>,
    ) -> Result<rustls::ClientConfig, rustls::Error> {
        let mut roots = rustls::RootCertStore::empty();
        if *path != Path::Loopback {
            roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
            roots.add_parsable_certificates((self.extra_roots)().into_iter().map(CertificateDer::from));
        }
        #[allow(
            deprecated,
            reason = "rustls warns that ring has no post-quantum key exchange; see docs/threat-model.md"
        )]
        let provider = rustls::crypto::ring::default_provider();
        let algorithms = provider.signature_verification_algorithms;
        let verifier = Verifier { roots, algorithms, network: self.network.clone(), clock };
        Ok(rustls::ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth())
    }
}
