//! Where a hub is, and the paths that agents call there.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use thiserror::Error;
use url::{Host, Url};

pub const AUTHORIZE: &str = "/oauth/authorize";
pub const TOKEN: &str = "/oauth/token";
pub const ENROLL_PAGE: &str = "/enroll";
pub const NONCE: &str = "/api/v1/device/nonce";
pub const ENROLL: &str = "/api/v1/device/enroll";
pub const SYNC: &str = "/api/v1/device/sync";
pub const ATTACHMENTS: &str = "/api/v1/device/attachments";

#[derive(Debug, Error, PartialEq, Eq)]
pub enum BadAddress {
    #[error("it is not a URL ({0})")]
    NotUrl(#[from] url::ParseError),
    #[error("it must start with https:// (plain http:// is allowed only to loopback)")]
    Insecure,
    #[error("it must be a scheme, a host and perhaps a port, with no user name, path or query")]
    NotOrigin,
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        Some(Host::Domain(name)) => name == "localhost",
        None => false,
    }
}

/// Whether secrets may be sent to `url`.
pub fn is_secure(url: &Url) -> bool {
    url.scheme() == "https" || (url.scheme() == "http" && is_loopback(url))
}

/// A hub's public origin, which is also its issuer. HTTPS, or HTTP on loopback.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct HubAddress(Url);

impl HubAddress {
    /// The origin, with no trailing slash.
    pub fn as_str(&self) -> &str {
        self.0.as_str().trim_end_matches('/')
    }

    pub fn url(&self, path: &str) -> Url {
        let mut url = self.0.clone();
        url.set_path(path);
        url
    }

    pub fn is_loopback(&self) -> bool {
        is_loopback(&self.0)
    }

    pub fn is_https(&self) -> bool {
        self.0.scheme() == "https"
    }
}

impl TryFrom<Url> for HubAddress {
    type Error = BadAddress;

    fn try_from(url: Url) -> Result<Self, BadAddress> {
        if !is_secure(&url) {
            return Err(BadAddress::Insecure);
        }
        if url.as_str().strip_suffix('/') != Some(&url.origin().ascii_serialization()) {
            return Err(BadAddress::NotOrigin);
        }
        Ok(Self(url))
    }
}

impl FromStr for HubAddress {
    type Err = BadAddress;

    fn from_str(text: &str) -> Result<Self, BadAddress> {
        Url::parse(text)?.try_into()
    }
}

impl TryFrom<String> for HubAddress {
    type Error = BadAddress;

    fn try_from(text: String) -> Result<Self, BadAddress> {
        text.parse()
    }
}

impl From<HubAddress> for String {
    fn from(address: HubAddress) -> Self {
        address.as_str().into()
    }
}

impl fmt::Display for HubAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
