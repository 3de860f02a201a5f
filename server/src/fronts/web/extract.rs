//! Reads bodies, queries and paths within limits, and names what is wrong with a bad one.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, header};
use fieldpass_protocol::limits::{KIB, MIB};
use fieldpass_protocol::problem::Code;
use http_body_util::BodyExt;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use crate::base::request::BODY_TIME;
use crate::base::{json_values, text};
use crate::platform::error::{OpError, OpResult};
use crate::platform::paging::{MOST, Paging};

/// A JSON or form body, unless its route says otherwise.
pub const BODY_BYTES: usize = 64 * KIB;
const STALL_TIME: Duration = Duration::from_secs(60);

pub async fn read_body(body: Body, limit: usize) -> OpResult<Vec<u8>> {
    let mut bytes = Vec::new();
    read_body_into(&mut bytes, body, limit).await.map(|()| bytes)
}

/// Leaves what did arrive in `bytes`, even if the body breaks off.
pub async fn read_body_into(bytes: &mut Vec<u8>, mut body: Body, limit: usize) -> OpResult<()> {
    let too_large = || {
        let size = if limit >= MIB { format!("{} MiB", limit / MIB) } else { format!("{} KiB", limit / KIB) };
        OpError::new(Code::TooLarge, format!("The request body is larger than the limit of {size}."))
    };
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    let deadline = Instant::now() + BODY_TIME;
    let broken = |how: &str| OpError::new(Code::RequestTimeout, format!("The request body {how}."));
    loop {
        let frame = tokio::time::timeout_at(deadline.min(Instant::now() + STALL_TIME), body.frame()).await;
        let Some(frame) = frame.map_err(|_| broken("took too long to arrive"))? else { return Ok(()) };
        if let Some(data) = frame.map_err(|_| broken("broke off"))?.data_ref() {
            if bytes.len() + data.len() > limit {
                return Err(too_large());
            }
            bytes.extend_from_slice(data);
        }
    }
}

/// Reads a query or a form. A parameter with no value counts as absent (RFC 6749 section 3.1), and
/// one that is given twice is refused.
pub fn parse_form<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    let filled = bytes
        .split(|&b| b == b'&')
        .filter(|pair| pair.splitn(2, |&b| b == b'=').nth(1).is_some_and(|v| !v.is_empty()));
    let filled = filled.collect::<Vec<_>>().join(&b'&');
    serde_path_to_error::deserialize(serde_urlencoded::Deserializer::new(url::form_urlencoded::parse(
        &filled,
    )))
    .map_err(|error| error.to_string())
}

/// The scheme, in lower case, and the credentials of the `Authorization` header.
pub fn authorization(headers: &HeaderMap) -> Option<(String, &str)> {
    let (scheme, credentials) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    Some((scheme.to_ascii_lowercase(), credentials.trim()))
}

/// A JSON body. The `Content-Type` is not checked: these routes take no cookies, so a cross-site
/// form gains nothing.
pub struct JsonBody<T, const LIMIT: usize = BODY_BYTES>(pub T);

impl<S: Sync, T: DeserializeOwned, const LIMIT: usize> FromRequest<S> for JsonBody<T, LIMIT> {
    type Rejection = OpError;

    async fn from_request(request: Request, _: &S) -> OpResult<Self> {
        if request.headers().get(header::CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
            return Err(OpError::invalid("This route takes no Content-Encoding. Send the JSON as it is."));
        }
        parse_json(&read_body(request.into_body(), LIMIT).await?).map(Self)
    }
}

pub struct Query<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = OpError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> OpResult<Self> {
        let query = parse_form(parts.uri.query().unwrap_or_default().as_bytes());
        query.map(Self).map_err(|cause| OpError::invalid(format!("The query is not valid: {cause}.")))
    }
}

/// The parameters in a path.
pub struct Path<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Path<T> {
    type Rejection = OpError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> OpResult<Self> {
        match axum::extract::Path::from_request_parts(parts, state).await {
            Ok(axum::extract::Path(value)) => Ok(Self(value)),
            Err(error) => {
                Err(OpError::new(Code::NotFound, format!("The path names nothing. {}.", error.body_text())))
            }
        }
    }
}

/// The body of an action that the audit log must be able to explain.
#[derive(serde::Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WithReason {
    pub reason: text::Remark,
}

#[derive(serde::Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MaybeReason {
    pub reason: Option<text::Remark>,
}

impl<S: Sync> FromRequestParts<S> for Paging {
    type Rejection = OpError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> OpResult<Self> {
        let Query(paging) = Query::<Self>::from_request_parts(parts, state).await?;
        if !(1..=MOST).contains(&paging.limit()) {
            return Err(OpError::invalid(format!("limit must be from 1 to {MOST}.")));
        }
        Ok(paging)
    }
}

pub fn parse_json<T: DeserializeOwned>(bytes: &[u8]) -> OpResult<T> {
    json_values::parse(bytes).map_err(OpError::invalid)
}
