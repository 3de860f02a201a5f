//! The enrolment link: `https://hub/enroll#s=SECRET&k=ROOT`.
//!
//! Both values are in the fragment, which browsers, link previews and proxies never send anywhere.

use std::str::FromStr;

use thiserror::Error;
use url::Url;

use crate::address::{BadAddress, ENROLL_PAGE, HubAddress};
use crate::encoding::Digest;
use crate::limits::LINK_BYTES;
use crate::secret::Secret;

#[derive(Debug, Error, PartialEq, Eq)]
pub enum BadLink {
    #[error("it is longer than {LINK_BYTES} bytes")]
    TooLong,
    #[error(transparent)]
    Address(#[from] BadAddress),
    #[error("its path is not {ENROLL_PAGE}")]
    Path,
    #[error("the {0} after its # is missing or cut short; copy the whole link, in quotes in a shell")]
    Part(&'static str),
}

#[derive(Clone, Debug)]
pub struct EnrollmentLink {
    pub hub: HubAddress,
    pub secret: Secret,
    /// The thumbprint of the hub's root key.
    pub root: Digest,
}

impl EnrollmentLink {
    /// The link as text, including its secret.
    pub fn reveal(&self) -> Secret {
        format!("{}#s={}&k={}", self.hub.url(ENROLL_PAGE), self.secret.expose(), self.root).into()
    }
}

impl FromStr for EnrollmentLink {
    type Err = BadLink;

    fn from_str(text: &str) -> Result<Self, BadLink> {
        if text.len() > LINK_BYTES {
            return Err(BadLink::TooLong);
        }
        let mut url = Url::parse(text.trim()).map_err(BadAddress::from)?;
        let fragment = url.fragment().unwrap_or_default().to_owned();
        let is_enroll_page = url.path() == ENROLL_PAGE;
        url.set_path("");
        url.set_fragment(None);
        // Mail and chat programs add tracking parameters.
        url.set_query(None);
        let hub = url.try_into()?;
        if !is_enroll_page {
            return Err(BadLink::Path);
        }
        let part = |prefix: &str, name| {
            let value = fragment.split('&').find_map(|pair| pair.strip_prefix(prefix));
            value.and_then(Digest::parse).ok_or(BadLink::Part(name))
        };
        Ok(Self {
            hub,
            secret: part("s=", "secret")?.to_string().into(),
            root: part("k=", "hub fingerprint")?,
        })
    }
}
