//! One request to the hub, signed with the device's key.
//!
//! Nothing that comes back here is trusted. A refusal is only reported; what changes the agent's state
//! is a statement that the caller has checked against the hub's root key.

use std::time::Duration;

use fieldpass_protocol::address::{self, HubAddress};
use fieldpass_protocol::dpop::{self, Claims};
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::sync::{CERTIFICATE_HEADER, Reason};
use fieldpass_protocol::time::{HOUR, MINUTE, Timestamp};
use http::{Method, Request, Response, StatusCode, header};
use serde::Deserialize;
use url::Url;

use crate::agent::{Agent, locked};
use crate::error::{Error, Outage, Result};
use crate::host::{LinkError, Reading};
use crate::hub_time::Uptime;
use crate::store::metadata::{DeviceKeys, Identity};

/// The hub accepts a nonce for at least five minutes.
const NONCE_LIFETIME: Duration = MINUTE.saturating_mul(4);
const BASE_PATIENCE: Duration = Duration::from_secs(15);
/// Bytes a second on the slowest link that is still worth waiting for.
const SLOWEST_LINK: usize = 2000;
const TRIES: u32 = 3;
/// How long to wait for another process that is making the same request.
pub const PATIENT_TURN: Duration = Duration::from_secs(30);

pub struct Nonce {
    value: String,
    heard: Uptime,
}

/// The device as the hub knows it, or is about to.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub hub: &'a HubAddress,
    pub keys: &'a DeviceKeys,
    pub certificate: Option<&'a str>,
}

impl<'a> From<&'a Identity> for Caller<'a> {
    fn from(identity: &'a Identity) -> Self {
        Self { hub: &identity.hub, keys: &identity.keys, certificate: Some(&identity.certificate) }
    }
}

pub struct Call {
    pub method: Method,
    pub url: Url,
    pub media_type: &'static str,
    pub body: Vec<u8>,
    /// The chain hash of a batch's last capture.
    pub head: Option<Digest>,
    /// How long the hub is expected to take over it.
    pub thinking: Duration,
}

impl Call {
    pub fn post(url: Url, media_type: &'static str, body: Vec<u8>) -> Self {
        Self { method: Method::POST, url, media_type, body, head: None, thinking: Duration::ZERO }
    }
}

pub struct Reply {
    pub body: Vec<u8>,
    /// The proof's `jti`, which a signed answer must quote.
    pub proof: String,
    pub sent: Reading,
}

impl Reply {
    pub fn must_answer(&self, quoted: &str) -> Result<()> {
        if quoted == self.proof { Ok(()) } else { Err(Error::unproven("it answers another request")) }
    }
}

impl Agent {
    pub(crate) async fn call(&self, caller: Caller<'_>, call: &Call) -> Result<Reply> {
        let body = Digest::of(&call.body);
        let patience =
            BASE_PATIENCE + call.thinking + Duration::from_secs((call.body.len() / SLOWEST_LINK) as u64);
        let (mut certificate, mut tries) = (None, 0);
        loop {
            tries += 1;
            let nonce = self.nonce(caller.hub).await?;
            let sent = self.host().clock.read();
            let claims = Claims {
                nonce,
                body: Some(body),
                head: call.head,
                ..Claims::new(call.method.as_str(), call.url.as_str(), sent.wall)
            };
            let request = Request::builder()
                .method(&call.method)
                .uri(call.url.as_str())
                .header(header::CONTENT_TYPE, call.media_type)
                .header(dpop::HEADER, self.sign(caller.keys, claims.for_key(caller.keys.public))?);
            let request = certificate
                .iter()
                .fold(request, |request, signed: &&str| request.header(CERTIFICATE_HEADER, *signed));
            let response = self.send(request, call.body.clone(), patience).await?;
            if response.status() == StatusCode::OK {
                return Ok(Reply { body: response.into_body(), proof: claims.jti, sent });
            }
            let reason = refusal(&response)?;
            match Code::parse(&reason.code) {
                Some(Code::UnknownDevice) if certificate.is_none() && caller.certificate.is_some() => {
                    certificate = caller.certificate
                }
                // The agent's proofs are sound, so the request was repeated or altered on the way.
                Some(Code::UseDpopNonce | Code::InvalidDpopProof) if tries < TRIES => {}
                Some(Code::UseDpopNonce | Code::InvalidDpopProof) => {
                    return Err(Error::Unreachable {
                        outage: Outage::Broken,
                        cause: reason.message.trim_end_matches('.').into(),
                    });
                }
                _ => return Err(Error::Refused(reason)),
            }
        }
    }

    /// As [`call`](Self::call), for a small request that is safe to repeat if the link breaks.
    pub(crate) async fn call_persistently(&self, caller: Caller<'_>, call: &Call) -> Result<Reply> {
        let mut tries = 1;
        loop {
            match self.call(caller, call).await {
                Err(Error::Unreachable { outage: Outage::Broken, .. }) if tries < TRIES => tries += 1,
                result => return result,
            }
        }
    }

    /// Asking for it first costs no signature, and shows whether there is a link before a batch is sent.
    async fn nonce(&self, hub: &HubAddress) -> Result<Option<String>> {
        let fresh = || {
            let known = locked(&self.shared.nonce);
            let is_fresh = |nonce: &&Nonce| {
                nonce.heard.age(&self.host().clock.read()).is_some_and(|age| age < NONCE_LIFETIME)
            };
            known.as_ref().filter(is_fresh).map(|nonce| nonce.value.clone())
        };
        if fresh().is_none() {
            let request = Request::post(hub.url(address::NONCE).as_str()).header(header::CONTENT_LENGTH, 0);
            let response =
                self.send(request, Vec::new(), BASE_PATIENCE).await.map_err(|error| match error {
                    // If even this gets no answer, there is no point in trying anything smaller.
                    Error::Unreachable { outage: Outage::TimedOut, cause } => {
                        Error::Unreachable { outage: Outage::Offline, cause }
                    }
                    error => error,
                })?;
            if fresh().is_none() {
                let outage = refusal(&response)
                    .err()
                    .filter(|error| matches!(error, Error::Unreachable { outage: Outage::Busy(_), .. }));
                // Not worth trying again at once: a captive portal stays until someone deals with it.
                return Err(outage.unwrap_or_else(|| Error::Unreachable {
                    outage: Outage::Offline,
                    cause: format!(
                        "something else answered in its place, with {}; the network may want a sign-in",
                        response.status()
                    ),
                }));
            }
        }
        Ok(fresh())
    }

    async fn send(
        &self,
        request: http::request::Builder,
        body: Vec<u8>,
        patience: Duration,
    ) -> Result<Response<Vec<u8>>> {
        let request = request
            .body(body)
            .map_err(|error| Error::Failed(format!("The request cannot be built: {error}.")))?;
        let response = self.host().transport.send(request, patience).await.map_err(|error| {
            let outage = match error {
                LinkError::Offline(_) => Outage::Offline,
                LinkError::Broken(_) => Outage::Broken,
                LinkError::TimedOut => Outage::TimedOut,
            };
            Error::Unreachable { outage, cause: error.to_string() }
        })?;
        if let Some(value) =
            text(&response, dpop::NONCE_HEADER).filter(|value| (1..=256).contains(&value.len()))
        {
            *locked(&self.shared.nonce) =
                Some(Nonce { value: value.into(), heard: Uptime::of(&self.host().clock.read()) });
        }
        Ok(response)
    }
}

fn text<'a>(response: &'a Response<Vec<u8>>, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

/// The hub's stated reason, or else the outage that the response stands for.
fn refusal(response: &Response<Vec<u8>>) -> Result<Reason> {
    #[derive(Deserialize)]
    struct Body {
        code: String,
        #[serde(alias = "error_description")]
        detail: String,
    }
    let status = response.status();
    let stated = serde_json::from_slice(response.body())
        .ok()
        .map(|body: Body| Reason::new(printable(&body.code), printable(&body.detail)));
    let outage = match status.as_u16() {
        429 | 500.. => Outage::Busy(retry_after(response)),
        // A smaller request may get through.
        408 | 413 => Outage::Broken,
        code => match stated {
            Some(reason) if code >= 400 => return Ok(reason),
            _ => Outage::Broken,
        },
    };
    let detail =
        stated.map(|reason| format!(" ({})", reason.message.trim_end_matches('.'))).unwrap_or_default();
    Err(Error::Unreachable { outage, cause: format!("the reply was {status}{detail}") })
}

/// Capped, since anything on the path can write it.
fn retry_after(response: &Response<Vec<u8>>) -> Option<Duration> {
    let value = text(response, "retry-after")?.trim();
    let by_date =
        || Some(Timestamp::from_http_date(value)?.since(Timestamp::from_http_date(text(response, "date")?)?));
    value.parse().ok().map(Duration::from_secs).or_else(by_date).map(|wait| wait.min(HOUR))
}

/// Unsigned words end up on a screen or a terminal.
pub fn printable(text: &str) -> String {
    text.chars().filter(|c| !c.is_control()).take(600).collect()
}
