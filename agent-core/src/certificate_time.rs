//! Chooses the time at which the transport checks the hub's certificate.
//!
//! That is the estimate of the hub's time. So a wrong date on the device neither stops a sync nor revives an
//! expired certificate.
//!
//! The estimate can be ahead too: the hub's clock was wrong at the last contact, or the device's jumped after a
//! restart. Only a contact corrects it, and the estimate would forbid that contact for good. So when the device's
//! date is earlier, the agent makes one request under that date. It carries no capture and no token. Its signed
//! answer gives the hub's time, and the certificate is checked again by that. An impostor with an expired
//! certificate can pass the answer on, but cannot change it.

use std::pin::Pin;
use std::time::Duration;

use fieldpass_protocol::sync::DeviceStanding;
use http::{Request, Response};

use crate::agent::Agent;
use crate::host::{CertificateTime, LinkError};
use crate::outage_code::OutageCode;
use crate::store::metadata::{self, ChainState, Identity};

/// The clock by which a handle's requests check certificates.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum TimeSource {
    #[default]
    HubEstimate,
    Device,
}

impl Agent {
    /// A handle for requests that cannot rely on the estimate: one that is to correct it, or an enrolment.
    pub(crate) fn by_device_date(&self) -> Self {
        Self { time_source: TimeSource::Device, ..self.clone() }
    }

    /// Hands a request to the transport, with the time at which to check certificates.
    pub(crate) async fn transmit(
        &self,
        request: Request<Vec<u8>>,
        timeout: Duration,
    ) -> Result<Response<Vec<u8>>, LinkError> {
        let send = |mut request: Request<Vec<u8>>, time: CertificateTime| {
            request.extensions_mut().insert(time);
            self.host().transport.send(request, timeout)
        };
        let time = self.certificate_time()?;
        if !time.is_ahead_of_device() {
            return send(request, time).await;
        }
        match send(request.clone(), time).await {
            Err(LinkError::Offline(cause))
                if OutageCode::in_message(&cause) == Some(OutageCode::CheckDate) =>
            {
                self.ask_hub_for_time().await;
                send(request, self.certificate_time()?).await
            }
            result => result,
        }
    }

    /// Boxed, because its request goes through [`transmit`](Self::transmit) too.
    fn ask_hub_for_time(&self) -> Pin<Box<dyn Future<Output = ()> + Send>> {
        let agent = self.by_device_date();
        Box::pin(async move { agent.fetch_standing().await })
    }

    fn certificate_time(&self) -> Result<CertificateTime, LinkError> {
        let anchor = match self.time_source {
            TimeSource::Device => Ok(None),
            TimeSource::HubEstimate => self.store().read(|conn| {
                // A wiped device stores no more answers, so nothing could correct its estimate.
                let is_wiped = |identity: Identity| identity.standing == DeviceStanding::Wiped;
                if metadata::get(conn)?.is_none_or(is_wiped) {
                    return Ok(None);
                }
                Ok(metadata::get::<ChainState>(conn)?.map(|chain_state| chain_state.time))
            }),
        };
        let anchor = anchor.map_err(|error| LinkError::Offline(error.to_string()))?;
        let clock = self.host().clock.read();
        let estimated = anchor.map_or(clock.wall, |anchor| anchor.corroborated(&clock));
        Ok(CertificateTime { estimated, device: clock.wall })
    }
}
