//! The HTTP client for the hub's own calls to other services.

mod delivery;
mod guard;

use std::pin::Pin;
use std::sync::OnceLock;
use std::time::Duration;

use fieldpass_protocol::limits::MIB;
use http::{Request, header};
use oauth2::{HttpRequest, HttpResponse};
use thiserror::Error;

pub use self::delivery::{DeliveryError, FailureKind, backoff};
use self::guard::Guard;
pub use self::guard::PrivateAddress;
use crate::base::settings::OutboundSettings;
use crate::base::start_error::StartError;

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
    #[error(transparent)]
    Private(#[from] PrivateAddress),
}

impl CallError {
    /// For a call whose address is a secret.
    #[must_use]
    pub fn without_url(self) -> Self {
        match self {
            Self::Http(error) => Self::Http(error.without_url()),
            other => other,
        }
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

/// Which addresses a call may connect to.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    /// For an address that the hub's operator chose.
    Anywhere,
    /// Public addresses, and the ranges that the settings allow.
    Guarded,
}

/// Each is made on first use, since reading the system's roots would slow every start.
#[derive(Default)]
struct Clients {
    web: OnceLock<reqwest::Client>,
    loopback: OnceLock<reqwest::Client>,
}

/// Each reach has its own clients, so that a guarded call never reuses a connection that was not checked.
#[derive(Default)]
pub struct Outbound {
    unguarded: Clients,
    guarded: Clients,
    guard: Guard,
    filtering_proxy: Option<reqwest::Proxy>,
    /// Whether addresses that were registered before the hub had a guard are guarded too.
    pub guards_existing: bool,
}

impl Outbound {
    pub fn new(settings: OutboundSettings) -> Result<Self, StartError> {
        let filtering_proxy = settings.filtering_proxy.map(|address| {
            let url =
                url::Url::parse(address.expose()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
            url.and_then(|url| reqwest::Proxy::all(url).ok()).ok_or_else(|| {
                StartError::Refused(
                    "setting outbound.filtering_proxy must be an http:// or https:// URL".into(),
                )
            })
        });
        Ok(Self {
            guard: Guard::allowing(settings.allowed_networks),
            filtering_proxy: filtering_proxy.transpose()?,
            guards_existing: settings.guard_existing,
            ..Self::default()
        })
    }

    /// Whether a guarded call would be refused now. It does not connect.
    pub async fn preview(&self, url: &url::Url) -> Result<(), PrivateAddress> {
        self.guard.preview(url).await
    }

    /// Only for an address that the hub's operator chose.
    pub async fn call(&self, request: HttpRequest) -> Result<HttpResponse, CallError> {
        self.call_within(Reach::Anywhere, request).await
    }

    /// Follows no redirect, so a secret goes only where it was addressed.
    pub async fn call_within(&self, reach: Reach, request: HttpRequest) -> Result<HttpResponse, CallError> {
        let request = reqwest::Request::try_from(request)?;
        if !fieldpass_protocol::address::is_secure(request.url()) {
            return Err(CallError::Insecure(request.url().to_string()));
        }
        match (reach, &self.filtering_proxy) {
            (Reach::Anywhere, _) => {}
            (Reach::Guarded, None) => self.guard.check_literal(request.url())?,
            // The proxy resolves the name again, and its decision is the one that counts.
            (Reach::Guarded, Some(_)) => self.guard.preview(request.url()).await?,
        }
        let mut reply = self.client(reach, request.url())?.execute(request).await?;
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

    fn client(&self, reach: Reach, url: &url::Url) -> Result<&reqwest::Client, CallError> {
        let is_plain = url.scheme() == "http";
        let clients = if reach == Reach::Guarded { &self.guarded } else { &self.unguarded };
        let slot = if is_plain { &clients.loopback } else { &clients.web };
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
        if reach == Reach::Guarded {
            // A proxy from the environment would resolve the name itself, out of the guard's sight.
            builder = builder.no_proxy();
            builder = match &self.filtering_proxy {
                Some(proxy) if !is_plain => builder.proxy(proxy.clone()),
                _ => builder.dns_resolver(self.guard.clone()),
            };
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
