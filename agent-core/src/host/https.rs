//! The default transport: HTTPS, or plain HTTP to loopback only.

use std::sync::Arc;
use std::time::Duration;

use fieldpass_protocol::address::is_secure;
use fieldpass_protocol::limits::ENVELOPE_BYTES;
use tokio::time::{Instant, timeout_at};

use super::certificates::CertificateTime;
use super::connector::Connector;
use super::failures::describe;
use super::{LinkError, Network, Sending, Transport};

/// How long a reply may stall once it has begun.
const STALL_TIMEOUT: Duration = Duration::from_secs(15);
/// The slowest that a reply may arrive.
const MIN_BYTES_PER_SECOND: usize = 500;

/// It checks certificates at the agent's estimate of the hub's time. That time is in each request's extensions, so a
/// transport that wraps this one should pass those on.
pub struct Https(Connector);

impl Https {
    /// Trusts the bundled public roots, and the DER certificates that `extra_roots` gives when TLS is
    /// first needed. `app` names the host app and its version, for the hub's list of devices.
    pub fn new(app: &str, extra_roots: impl Fn() -> Vec<Vec<u8>> + Send + Sync + 'static) -> Self {
        let app: String = app.chars().filter(|c| c.is_ascii_graphic() || *c == ' ').take(100).collect();
        let user_agent = format!("{app} agent-core/{}", env!("CARGO_PKG_VERSION"));
        Self(Connector::new(user_agent, Box::new(extra_roots)))
    }

    /// Follows the device's network settings. Without this, the proxy is the one in `HTTPS_PROXY`.
    pub fn following(mut self, network: Arc<dyn Network>) -> Self {
        self.0.network = Some(network);
        self
    }

    async fn exchange(
        &self,
        request: http::Request<Vec<u8>>,
        reply_timeout: Duration,
    ) -> Result<http::Response<Vec<u8>>, LinkError> {
        let time = request.extensions().get::<CertificateTime>().copied();
        let request = reqwest::Request::try_from(request).map_err(describe)?;
        if !is_secure(request.url()) {
            return Err(LinkError::Offline("plain HTTP is allowed only to loopback".into()));
        }
        let mut reply = self.0.execute(request, time, reply_timeout).await?;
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
