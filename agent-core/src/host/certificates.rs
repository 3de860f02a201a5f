//! Checks a server's certificate at the hub's time, since the device's date may be wrong.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use fieldpass_protocol::time::{MINUTE, Timestamp};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use tokio::time::Instant;

use super::network::{Network, ServerChain};

/// Times that differ by no more than this count as the same.
const TOLERANCE: Duration = MINUTE;

/// The time at which to check certificates. The agent puts it in each request's extensions.
#[derive(Clone, Copy)]
pub struct CertificateTime {
    /// A certificate that has expired by this time is never accepted.
    pub estimated: Timestamp,
    /// The device's wall clock.
    pub device: Timestamp,
}

impl CertificateTime {
    pub fn is_ahead_of_device(self) -> bool {
        self.estimated.since(self.device) > TOLERANCE
    }

    pub fn is_close_to(self, other: Self) -> bool {
        let is_close = |one: Timestamp, two: Timestamp| one.max(two).since(one.min(two)) <= TOLERANCE;
        is_close(self.estimated, other.estimated) && is_close(self.device, other.device)
    }
}

/// A [`CertificateTime`] that keeps running.
#[derive(Clone, Copy)]
pub struct CertificateClock {
    set_to: CertificateTime,
    set_at: Instant,
}

impl CertificateClock {
    pub fn set_to(time: CertificateTime) -> Self {
        Self { set_to: time, set_at: Instant::now() }
    }

    pub fn now(self) -> CertificateTime {
        let passed = self.set_at.elapsed();
        CertificateTime { estimated: self.set_to.estimated + passed, device: self.set_to.device + passed }
    }
}

/// The end of a certificate's validity that the time of a check fell outside.
#[derive(Clone, Copy)]
pub enum DateLimit {
    NotBefore(Timestamp),
    NotAfter(Timestamp),
}

impl DateLimit {
    pub fn broken_in(error: &Error) -> Option<Self> {
        let timestamp = |time: &UnixTime| Timestamp::default() + Duration::from_secs(time.as_secs());
        match error {
            Error::InvalidCertificate(CertificateError::NotValidYetContext { not_before, .. }) => {
                Some(Self::NotBefore(timestamp(not_before)))
            }
            Error::InvalidCertificate(CertificateError::ExpiredContext { not_after, .. }) => {
                Some(Self::NotAfter(timestamp(not_after)))
            }
            _ => None,
        }
    }
}

pub struct Verifier {
    pub roots: RootCertStore,
    pub algorithms: WebPkiSupportedAlgorithms,
    pub network: Option<Arc<dyn Network>>,
    /// Without one, the system's clock is used.
    pub clock: Option<CertificateClock>,
}

impl fmt::Debug for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Verifier").finish_non_exhaustive()
    }
}

/// What a server presented, and the name that it must have.
struct Presented<'a> {
    own: &'a CertificateDer<'a>,
    intermediates: &'a [CertificateDer<'a>],
    name: &'a ServerName<'a>,
}

impl Verifier {
    fn verify(&self, presented: &Presented<'_>, time: CertificateTime) -> Result<(), Error> {
        let Err(error) = self.verify_at(presented, time.estimated) else { return Ok(()) };
        let Some(DateLimit::NotBefore(limit) | DateLimit::NotAfter(limit)) = DateLimit::broken_in(&error)
        else {
            return Err(error);
        };
        // The estimate lags if the hub's clock was slow. A later time cannot revive an expired certificate.
        if time.device > time.estimated && self.verify_at(presented, time.device).is_ok() {
            return Ok(());
        }
        // Dates are checked first. Do not blame the date for a certificate that no date would make valid, such
        // as a captive portal's.
        match self.verify_at(presented, limit) {
            Err(other) if DateLimit::broken_in(&other).is_none() => Err(other),
            _ => Err(error),
        }
    }

    fn verify_at(&self, presented: &Presented<'_>, at: Timestamp) -> Result<(), Error> {
        let Presented { own, intermediates, name } = *presented;
        let parsed = ParsedCertificate::try_from(own)?;
        let now = UnixTime::since_unix_epoch(at.since(Timestamp::default()));
        let verify_with = |roots: &RootCertStore| {
            verify_server_cert_signed_by_trust_anchor(&parsed, roots, intermediates, now, self.algorithms.all)
        };
        verify_with(&self.roots).or_else(|error| {
            let roots = self.device_roots(presented, at);
            if roots.is_empty() { Err(error) } else { verify_with(&roots) }
        })?;
        verify_server_name(&parsed, name)
    }

    fn device_roots(&self, presented: &Presented<'_>, at: Timestamp) -> RootCertStore {
        let mut roots = RootCertStore::empty();
        if let Some(network) = &self.network {
            let certificates =
                std::iter::once(presented.own).chain(presented.intermediates).map(|der| der.to_vec());
            let chain = ServerChain {
                host: presented.name.to_str().into(),
                certificates: certificates.collect(),
                at,
            };
            roots.add_parsable_certificates(network.roots_for(&chain).into_iter().map(CertificateDer::from));
        }
        roots
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        system_time: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let system_time = Timestamp::default() + Duration::from_secs(system_time.as_secs());
        let by_system = CertificateTime { estimated: system_time, device: system_time };
        let time = self.clock.map_or(by_system, CertificateClock::now);
        self.verify(&Presented { own, intermediates, name }, time)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
