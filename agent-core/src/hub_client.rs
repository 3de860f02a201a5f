//! Sends requests to the hub, signed with the device's key.
//!
//! No reply is trusted here, so a refusal is only reported. The agent's state changes only on a statement
//! that the caller has verified against the hub's root key.
//!
//! A device whose hub has moved keeps the former addresses. It calls them when the hub is not at the new one.

use std::time::Duration;

use fieldpass_protocol::address::{self, HubAddress};
use fieldpass_protocol::dpop::{self, Claims};
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::sync::{CERTIFICATE_HEADER, Reason};
use fieldpass_protocol::time::{HOUR, MINUTE, Timestamp};
use http::{Method, Request, Response, StatusCode, header};
use serde::Deserialize;

use crate::agent::{Agent, locked};
use crate::error::{Error, Outage, Result};
use crate::host::{LinkError, Reading};
use crate::hub_time::Uptime;
use crate::store::metadata::{DeviceKeys, Identity};

/// The hub accepts a nonce for at least five minutes.
const NONCE_LIFETIME: Duration = MINUTE.saturating_mul(4);
const BASE_TIMEOUT: Duration = Duration::from_secs(15);
/// The speed of the slowest connection that is still worth waiting for.
const MIN_BYTES_PER_SECOND: usize = 2000;
const MAX_TRIES: u32 = 3;
/// How long a former address is tried first, once the current one has failed.
const FALLBACK_TIME: Duration = MINUTE.saturating_mul(10);

pub struct Nonce {
    value: String,
    from: HubAddress,
    received: Uptime,
}

/// The former address that answered when the current one did not.
pub struct Fallback {
    instead_of: HubAddress,
    address: HubAddress,
    since: Uptime,
}

/// A call that failed at one address.
enum CallFailure {
    /// Nothing answers there as this device's hub, so another address is worth trying.
    HubNotThere(Error),
    Other(Error),
}

impl From<Error> for CallFailure {
    fn from(error: Error) -> Self {
        match error {
            Error::Unreachable { outage: Outage::Offline, .. } => Self::HubNotThere(error),
            error => Self::Other(error),
        }
    }
}

/// Which hub to call, and how the device proves who it is. During enrolment it has no certificate yet.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub hub: &'a HubAddress,
    pub former_addresses: &'a [HubAddress],
    pub keys: &'a DeviceKeys,
    pub certificate: Option<&'a str>,
}

impl<'a> From<&'a Identity> for Caller<'a> {
    fn from(identity: &'a Identity) -> Self {
        Self {
            hub: &identity.hub,
            former_addresses: &identity.former_addresses,
            keys: &identity.keys,
            certificate: Some(&identity.certificate),
        }
    }
}

pub struct Call {
    pub method: Method,
    pub path: String,
    pub query: Option<String>,
    pub media_type: &'static str,
    pub body: Vec<u8>,
    /// The chain hash of a batch's last capture.
    pub head: Option<Digest>,
    /// How long the hub is expected to work on it. This is added to the timeout.
    pub processing_time: Duration,
}

impl Call {
    pub fn post(path: &str, media_type: &'static str, body: Vec<u8>) -> Self {
        Self {
            method: Method::POST,
            path: path.into(),
            query: None,
            media_type,
            body,
            head: None,
            processing_time: Duration::ZERO,
        }
    }
}

pub struct Reply {
    pub body: Vec<u8>,
    /// The address that was called.
    pub from: HubAddress,
    /// The proof's `jti`, which a signed answer must quote.
    pub proof: String,
    pub sent: Reading,
}

impl Reply {
    pub fn check_answers(&self, quoted: &str) -> Result<()> {
        if quoted == self.proof { Ok(()) } else { Err(Error::unverified("it answers another request")) }
    }
}

impl Agent {
    pub(crate) async fn call(&self, caller: Caller<'_>, call: &Call) -> Result<Reply> {
        let fallback = self.current_fallback(caller);
        let first = fallback.unwrap_or(caller.hub);
        let mut others =
            std::iter::once(caller.hub).chain(caller.former_addresses).filter(|address| *address != first);
        let mut hub = first;
        let mut first_error = None;
        loop {
            match self.call_at(hub, caller, call).await {
                Ok(reply) => {
                    if hub != first {
                        self.set_fallback(caller, hub);
                    }
                    return Ok(reply);
                }
                Err(CallFailure::HubNotThere(error)) => {
                    let error = first_error.get_or_insert(error);
                    hub = others.next().ok_or_else(|| error.clone())?;
                }
                Err(CallFailure::Other(error)) => {
                    // Asking for a new nonce will show whether the hub is still at this address.
                    if matches!(error, Error::Unreachable { .. }) && !caller.former_addresses.is_empty() {
                        *locked(&self.shared.nonce) = None;
                    }
                    return Err(error);
                }
            }
        }
    }

    fn current_fallback<'a>(&self, caller: Caller<'a>) -> Option<&'a HubAddress> {
        let fallback = locked(&self.shared.fallback);
        let Fallback { instead_of, address, since } = fallback.as_ref()?;
        let is_current = instead_of == caller.hub && since.age(&self.host().clock.read())? < FALLBACK_TIME;
        caller.former_addresses.iter().find(|former| is_current && *former == address)
    }

    fn set_fallback(&self, caller: Caller<'_>, answered: &HubAddress) {
        *locked(&self.shared.fallback) = (answered != caller.hub).then(|| Fallback {
            instead_of: caller.hub.clone(),
            address: answered.clone(),
            since: Uptime::of(&self.host().clock.read()),
        });
    }

    async fn call_at(&self, hub: &HubAddress, caller: Caller<'_>, call: &Call) -> Result<Reply, CallFailure> {
        let mut url = hub.url(&call.path);
        url.set_query(call.query.as_deref());
        let body = Digest::of(&call.body);
        let timeout = BASE_TIMEOUT
            + call.processing_time
            + Duration::from_secs((call.body.len() / MIN_BYTES_PER_SECOND) as u64);
        let mut certificate = None;
        let mut tries = 0;
        loop {
            tries += 1;
            let nonce = match self.nonce(hub).await {
                Ok(nonce) => nonce,
                // An idle connection may have been closed. Nothing else would try again, since only the first
                // address's error is reported.
                Err(Error::Unreachable { outage: Outage::Broken, .. })
                    if tries == 1 && !caller.former_addresses.is_empty() =>
                {
                    continue;
                }
                // A wait that was asked for holds for every address.
                Err(error @ Error::Unreachable { outage: Outage::Busy(Some(_)), .. }) => {
                    return Err(CallFailure::Other(error));
                }
                Err(error) => return Err(CallFailure::HubNotThere(error)),
            };
            let sent = self.host().clock.read();
            let claims = Claims {
                nonce: Some(nonce),
                body: Some(body),
                head: call.head,
                ..Claims::new(call.method.as_str(), url.as_str(), sent.wall)
            };
            let request = Request::builder()
                .method(&call.method)
                .uri(url.as_str())
                .header(header::CONTENT_TYPE, call.media_type)
                .header(dpop::HEADER, self.sign(caller.keys, claims.for_key(caller.keys.public))?);
            let request = certificate
                .iter()
                .fold(request, |request, signed: &&str| request.header(CERTIFICATE_HEADER, *signed));
            let response = self.send(hub, request, call.body.clone(), timeout).await?;
            if response.status() == StatusCode::OK {
                return Ok(Reply { body: response.into_body(), from: hub.clone(), proof: claims.jti, sent });
            }
            let reason = refusal(&response)?;
            match Code::parse(&reason.code) {
                Some(Code::UnknownDevice) if certificate.is_none() && caller.certificate.is_some() => {
                    certificate = caller.certificate
                }
                // The agent's proofs are valid, so the request was repeated or altered on the way.
                Some(Code::UseDpopNonce | Code::InvalidDpopProof) if tries < MAX_TRIES => {}
                Some(Code::UseDpopNonce | Code::InvalidDpopProof) => {
                    return Err(CallFailure::HubNotThere(Error::Unreachable {
                        outage: Outage::Broken,
                        cause: reason.message.trim_end_matches('.').into(),
                    }));
                }
                Some(Code::UnknownDevice) => return Err(CallFailure::HubNotThere(Error::Refused(reason))),
                _ => return Err(CallFailure::Other(Error::Refused(reason))),
            }
        }
    }

    /// As [`call`](Self::call), but tries again if the connection breaks. It is for small requests that are
    /// safe to repeat.
    pub(crate) async fn call_with_retries(&self, caller: Caller<'_>, call: &Call) -> Result<Reply> {
        let mut tries = 1;
        loop {
            match self.call(caller, call).await {
                Err(Error::Unreachable { outage: Outage::Broken, .. }) if tries < MAX_TRIES => tries += 1,
                result => return result,
            }
        }
    }

    /// A fresh DPoP nonce. Asking for one needs no signature, and shows whether the hub can be reached before
    /// a batch is sent.
    async fn nonce(&self, hub: &HubAddress) -> Result<String> {
        let is_fresh = |nonce: &&Nonce| {
            nonce.from == *hub
                && nonce.received.age(&self.host().clock.read()).is_some_and(|age| age < NONCE_LIFETIME)
        };
        let known = locked(&self.shared.nonce).as_ref().filter(is_fresh).map(|nonce| nonce.value.clone());
        if let Some(known) = known {
            return Ok(known);
        }
        let request = Request::post(hub.url(address::NONCE).as_str()).header(header::CONTENT_LENGTH, 0);
        let response =
            self.send(hub, request, Vec::new(), BASE_TIMEOUT).await.map_err(|error| match error {
                // If even this gets no answer, there is no point in trying anything smaller.
                Error::Unreachable { outage: Outage::TimedOut, cause } => {
                    Error::Unreachable { outage: Outage::Offline, cause }
                }
                error => error,
            })?;
        if let Some(given) = nonce_in(&response) {
            return Ok(given.into());
        }
        let outage = refusal(&response)
            .err()
            .filter(|error| matches!(error, Error::Unreachable { outage: Outage::Busy(_), .. }));
        // Not worth trying again at once: a captive portal stays until someone deals with it.
        Err(outage.unwrap_or_else(|| Error::Unreachable {
            outage: Outage::Offline,
            cause: format!(
                "something else answered in its place, with {}; the network may want a sign-in",
                response.status()
            ),
        }))
    }

    async fn send(
        &self,
        hub: &HubAddress,
        request: http::request::Builder,
        body: Vec<u8>,
        timeout: Duration,
    ) -> Result<Response<Vec<u8>>> {
        let request = request
            .body(body)
            .map_err(|error| Error::Failed(format!("The request cannot be built: {error}.")))?;
        let response = self.transmit(request, timeout).await.map_err(|error| {
            let outage = match error {
                LinkError::Offline(_) => Outage::Offline,
                LinkError::Broken(_) => Outage::Broken,
                LinkError::TimedOut => Outage::TimedOut,
            };
            Error::Unreachable { outage, cause: error.to_string() }
        })?;
        if let Some(value) = nonce_in(&response) {
            *locked(&self.shared.nonce) = Some(Nonce {
                value: value.into(),
                from: hub.clone(),
                received: Uptime::of(&self.host().clock.read()),
            });
        }
        Ok(response)
    }
}

fn nonce_in(response: &Response<Vec<u8>>) -> Option<&str> {
    header_text(response, dpop::NONCE_HEADER).filter(|value| (1..=256).contains(&value.len()))
}

fn header_text<'a>(response: &'a Response<Vec<u8>>, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

/// The hub's reason for refusing a request. Any other response is an [`Error::Unreachable`].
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

/// The wait that `Retry-After` asks for. It is capped, since anything on the network path can write it.
fn retry_after(response: &Response<Vec<u8>>) -> Option<Duration> {
    let value = header_text(response, "retry-after")?.trim();
    let by_date = || {
        Some(
            Timestamp::from_http_date(value)?
                .since(Timestamp::from_http_date(header_text(response, "date")?)?),
        )
    };
    value.parse().ok().map(Duration::from_secs).or_else(by_date).map(|wait| wait.min(HOUR))
}

/// Makes unsigned text safe to show on a screen or a terminal.
pub fn printable(text: &str) -> String {
    text.chars().filter(|c| !c.is_control()).take(600).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_client_error_with_a_reason_is_a_refusal() {
        let problem = r#"{"code":"link_used","detail":"It is used."}"#;
        let cases = [
            (409, problem, Ok("link_used")),
            (400, r#"{"code":"invalid_grant","error_description":"No."}"#, Ok("invalid_grant")),
            (403, "<html>Sign in to the Wi-Fi</html>", Err(Outage::Broken)),
            (302, problem, Err(Outage::Broken)),
            (408, problem, Err(Outage::Broken)),
            (413, problem, Err(Outage::Broken)),
            (429, problem, Err(Outage::Busy(None))),
            (503, "", Err(Outage::Busy(None))),
        ];
        for (status, body, expected) in cases {
            let response = Response::builder().status(status).body(body.into()).unwrap();
            let found = match refusal(&response) {
                Ok(reason) => Ok(reason.code),
                Err(Error::Unreachable { outage, .. }) => Err(outage),
                Err(error) => panic!("{status}: {error}"),
            };
            assert_eq!(found, expected.map(String::from), "{status}");
        }
    }

    #[test]
    fn retry_after_is_seconds_or_a_date_and_at_most_an_hour() {
        let cases = [
            ("120", Some(120)),
            ("86400", Some(3600)),
            ("Mon, 03 Mar 2031 06:00:30 GMT", Some(30)),
            ("Mon, 03 Mar 2031 05:00:00 GMT", Some(0)),
            ("-1", None),
            ("soon", None),
        ];
        for (value, seconds) in cases {
            let response = Response::builder()
                .header("date", "Mon, 03 Mar 2031 06:00:00 GMT")
                .header("retry-after", value)
                .body(Vec::new())
                .unwrap();
            assert_eq!(retry_after(&response), seconds.map(Duration::from_secs), "{value}");
        }
    }
}
