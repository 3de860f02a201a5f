//! The HTTP client for the hub's own calls to other services.

use std::pin::Pin;
use std::sync::OnceLock;
use std::time::Duration;

use fieldpass_protocol::limits::MIB;
use fieldpass_protocol::time::Timestamp;
use http::{Request, header};
use oauth2::{HttpRequest, HttpResponse};
use thiserror::Error;

use crate::base::db::DbError;

const TIMEOUT: Duration = Duration::from_secs(15);
const REPLY_BYTES: usize = MIB;

pub type CallFuture<'c> = Pin<Box<dyn Future<Output = Result<HttpResponse, CallError>> + Send + 'c>>;

#[derive(Debug, Error)]
pub enum CallError {
    #[error("{}", causes(.0))]
    Http(#[from] reqwest::Error),
    #[error("{0}")]
    Request(#[from] http::Error),
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
    #[error("the reply is larger than 1 MiB")]
    TooLarge,
    #[error("{0} is not an https:// URL")]
    Insecure(String),
}

/// Why a delivery to another service failed.
pub struct DeliveryError {
    pub cause: String,
    /// The least time to wait before a retry. `None` if no retry can help.
    pub retry_after: Option<Duration>,
}

impl DeliveryError {
    pub fn temporary(cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), retry_after: Some(Duration::ZERO) }
    }

    pub fn permanent(cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), retry_after: None }
    }

    /// Fails unless the reply is a success. Even a refusal counts as temporary, since it usually means a setting
    /// that someone will correct.
    pub fn unless_success(reply: &HttpResponse, now: Timestamp) -> Result<(), Self> {
        if reply.status().is_success() {
            return Ok(());
        }
        let header = reply.headers().get(header::RETRY_AFTER).and_then(|value| value.to_str().ok());
        let wait = header.and_then(|value| parse_retry_after(value, now)).unwrap_or_default();
        Err(Self { cause: format!("it answered {}", reply.status()), retry_after: Some(wait) })
    }
}

/// The header holds a number of seconds or a date.
fn parse_retry_after(value: &str, now: Timestamp) -> Option<Duration> {
    match value.parse() {
        Ok(seconds) => Some(Duration::from_secs(seconds)),
        Err(_) => Timestamp::from_http_date(value).map(|date| date.since(now)),
    }
}

impl From<CallError> for DeliveryError {
    fn from(error: CallError) -> Self {
        Self::temporary(error)
    }
}

impl From<DbError> for DeliveryError {
    fn from(error: DbError) -> Self {
        Self::temporary(error)
    }
}

pub fn form_post(url: &url::Url, fields: &[(&str, &str)]) -> Result<HttpRequest, CallError> {
    let form = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
    let request =
        Request::post(url.as_str()).header(header::CONTENT_TYPE, "application/x-www-form-urlencoded");
    Ok(request.body(form.into_bytes())?)
}

fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source())
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(": ")
}

#[allow(
    deprecated,
    reason = "rustls warns that ring has no post-quantum key exchange; see docs/threat-model.md"
)]
fn ring_for_tls() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Libraries that build their own TLS clients look for a process-wide choice of cryptography.
pub fn install_crypto() {
    // It fails only if a choice has been made already.
    let _ = ring_for_tls().install_default();
}

/// Its clients are made on first use, since reading the system's roots would slow every start.
#[derive(Default)]
pub struct Outbound {
    web: OnceLock<reqwest::Client>,
    loopback: OnceLock<reqwest::Client>,
}

impl Outbound {
    /// Follows no redirect, so a secret goes only where it was addressed.
    pub async fn call(&self, request: HttpRequest) -> Result<HttpResponse, CallError> {
        let request = reqwest::Request::try_from(request)?;
        if !fieldpass_protocol::address::is_secure(request.url()) {
            return Err(CallError::Insecure(request.url().to_string()));
        }
        let mut reply = self.client(request.url())?.execute(request).await?;
        let mut response = HttpResponse::default();
        *response.status_mut() = reply.status();
        *response.headers_mut() = std::mem::take(reply.headers_mut());
        while let Some(chunk) = reply.chunk().await? {
            if response.body().len() + chunk.len() > REPLY_BYTES {
                return Err(CallError::TooLarge);
            }
            response.body_mut().extend_from_slice(&chunk);
        }
        Ok(response)
    }

    fn client(&self, url: &url::Url) -> Result<&reqwest::Client, CallError> {
        let is_plain = url.scheme() == "http";
        let slot = if is_plain { &self.loopback } else { &self.web };
        if let Some(client) = slot.get() {
            return Ok(client);
        }
        let mut roots = rustls::RootCertStore::empty();
        let mut builder =
            reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).timeout(TIMEOUT);
        if is_plain {
            // A proxy from the environment would carry plain HTTP off this machine.
            builder = builder.no_proxy().pool_max_idle_per_host(0);
        } else {
            roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        let tls = rustls::ClientConfig::builder_with_provider(ring_for_tls().into())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        let client = builder
            .tls_backend_preconfigured(tls)
            .user_agent(concat!("fieldpass/", env!("CARGO_PKG_VERSION")))
            .build()?;
        Ok(slot.get_or_init(|| client))
    }
}
