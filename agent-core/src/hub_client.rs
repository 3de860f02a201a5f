//! Sends requests to the hub, signed with the device's key.
//!
//! No reply is trusted here, so a refusal is only reported. The agent's state changes only on a statement
//! that the caller has verified against the hub's root key.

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
const BASE_TIMEOUT: Duration = Duration::from_secs(15);
/// The speed of the slowest connection that is still worth waiting for.
const MIN_BYTES_PER_SECOND: usize = 2000;
const MAX_TRIES: u32 = 3;

pub struct Nonce {
    value: String,
    received: Uptime,
}

/// Which hub to call, and how the device proves who it is. During enrolment it has no certificate yet.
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
    /// How long the hub is expected to work on it. This is added to the timeout.
    pub processing_time: Duration,
}

impl Call {
    pub fn post(url: Url, media_type: &'static str, body: Vec<u8>) -> Self {
        Self { method: Method::POST, url, media_type, body, head: None, processing_time: Duration::ZERO }
    }
}

pub struct Reply {
    pub body: Vec<u8>,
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
        let body = Digest::of(&call.body);
        let timeout = BASE_TIMEOUT
            + call.processing_time
            + Duration::from_secs((call.body.len() / MIN_BYTES_PER_SECOND) as u64);
        let mut certificate = None;
        let mut tries = 0;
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
            let response = self.send(request, call.body.clone(), timeout).await?;
            if response.status() == StatusCode::OK {
                return Ok(Reply { body: response.into_body(), proof: claims.jti, sent });
            }
            let reason = refusal(&response)?;
            match Code::parse(&reason.code) {
                Some(Code::UnknownDevice) if certificate.is_none() && caller.certificate.is_some() => {
                    certificate = caller.certificate
                }
                // The agent's proofs are valid, so the request was repeated or altered on the way.
                Some(Code::UseDpopNonce | Code::InvalidDpopProof) if tries < MAX_TRIES => {}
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
    async fn nonce(&self, hub: &HubAddress) -> Result<Option<String>> {
        let fresh = || {
            let known = locked(&self.shared.nonce);
            let is_fresh = |nonce: &&Nonce| {
                nonce.received.age(&self.host().clock.read()).is_some_and(|age| age < NONCE_LIFETIME)
            };
            known.as_ref().filter(is_fresh).map(|nonce| nonce.value.clone())
        };
        if fresh().is_none() {
            let request = Request::post(hub.url(address::NONCE).as_str()).header(header::CONTENT_LENGTH, 0);
            let response =
                self.send(request, Vec::new(), BASE_TIMEOUT).await.map_err(|error| match error {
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
        timeout: Duration,
    ) -> Result<Response<Vec<u8>>> {
        let request = request
            .body(body)
            .map_err(|error| Error::Failed(format!("The request cannot be built: {error}.")))?;
        let response = self.host().transport.send(request, timeout).await.map_err(|error| {
            let outage = match error {
                LinkError::Offline(_) => Outage::Offline,
                LinkError::Broken(_) => Outage::Broken,
                LinkError::TimedOut => Outage::TimedOut,
            };
            Error::Unreachable { outage, cause: error.to_string() }
        })?;
        if let Some(value) =
            header_text(&response, dpop::NONCE_HEADER).filter(|value| (1..=256).contains(&value.len()))
        {
            *locked(&self.shared.nonce) =
                Some(Nonce { value: value.into(), received: Uptime::of(&self.host().clock.read()) });
        }
        Ok(response)
    }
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
