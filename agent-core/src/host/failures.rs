//! Says why a request failed, in words that an operator can act on.

use std::error::Error;
use std::io;

use super::LinkError;
use super::certificates::{CertificateTime, DateLimit};
use super::network::Proxy;
use crate::outage_code::OutageCode;

/// The error and each of its causes. `io::Error::source` would skip the error that it wraps.
fn causes(error: &reqwest::Error) -> impl Iterator<Item = &(dyn Error + 'static)> {
    std::iter::successors(Some(error as &(dyn Error + 'static)), |&cause| {
        match cause.downcast_ref::<io::Error>().and_then(io::Error::get_ref) {
            Some(wrapped) => Some(wrapped),
            None => cause.source(),
        }
    })
}

pub fn root_cause(error: &reqwest::Error) -> String {
    causes(error).last().map_or_else(String::new, ToString::to_string)
}

pub fn describe(error: reqwest::Error) -> LinkError {
    let cause = root_cause(&error);
    if error.is_connect() { LinkError::Offline(cause) } else { LinkError::Broken(cause) }
}

/// `None` unless the server's certificate was refused.
pub fn refused_certificate(error: &reqwest::Error, time: Option<CertificateTime>) -> Option<LinkError> {
    let refusal = causes(error)
        .find_map(|cause| cause.downcast_ref::<rustls::Error>())
        .filter(|cause| matches!(cause, rustls::Error::InvalidCertificate(_)))?;
    let validity = match DateLimit::broken_in(refusal) {
        Some(DateLimit::NotBefore(start)) => format!("from {start}"),
        Some(DateLimit::NotAfter(end)) => format!("until {end}"),
        None => {
            return Some(OutageCode::UntrustedCertificate.error(format_args!(
                "its certificate is not trusted ({refusal}). If the network wants no sign-in, tell IT"
            )));
        }
    };
    let shown = time.map(|time| format!(", which says {}", time.device)).unwrap_or_default();
    Some(OutageCode::CheckDate.error(format_args!(
        "its certificate is valid only {validity}. Check the date and time on this device{shown}. If they are \
         right, ask IT to check the hub's certificate and its clock"
    )))
}

pub fn proxy_failed(proxy: &Proxy, cause: &str) -> LinkError {
    OutageCode::Proxy
        .error(format_args!("no connection was made through the proxy {} ({cause})", proxy.address()))
}

pub fn local_network_blocked() -> LinkError {
    OutageCode::LocalNetwork
        .error("this app may not use the local network. Allow that in the device's settings")
}
