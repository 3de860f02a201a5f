//! Reads bodies, queries and paths within limits, and names what is wrong with a bad one.

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, header};
use fieldpass_protocol::problem::Code;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;

use super::body::{BODY_BYTES, read_body};
use crate::base::json_values::{self, BadJson};
use crate::base::text;
use crate::platform::error::{OpError, OpResult};
use crate::platform::paging::{MOST, Paging};

const FORM_PARAMETERS: usize = 2000;

/// Reads a query or a form. A parameter with no value counts as absent (RFC 6749 section 3.1), and
/// one that is given twice is refused.
pub fn parse_form<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    let filled = bytes
        .split(|&b| b == b'&')
        .filter(|pair| pair.splitn(2, |&b| b == b'=').nth(1).is_some_and(|v| !v.is_empty()));
    let filled: Vec<&[u8]> = filled.take(FORM_PARAMETERS + 1).collect();
    if filled.len() > FORM_PARAMETERS {
        return Err(format!("it has more than {FORM_PARAMETERS} parameters"));
    }
    let filled = filled.join(&b'&');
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

impl<S: Sync, T: DeserializeOwned + Send + 'static, const LIMIT: usize> FromRequest<S>
    for JsonBody<T, LIMIT>
{
    type Rejection = OpError;

    async fn from_request(request: Request, _: &S) -> OpResult<Self> {
        read_json(request, LIMIT, json_values::parse).await.map(Self)
    }
}

/// Reads a JSON body with a parser of the caller's choice.
pub async fn read_json<T: Send + 'static>(
    request: Request,
    limit: usize,
    parse: fn(&[u8]) -> Result<T, BadJson>,
) -> OpResult<T> {
    if request.headers().get(header::CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
        return Err(OpError::invalid("This route takes no Content-Encoding. Send the JSON as it is."));
    }
    Ok(parse_aside_if_large(read_body(request.into_body(), limit).await?, parse).await??)
}

/// Parses a large body on another thread, so that it holds up no other request.
pub async fn parse_aside_if_large<T: Send + 'static>(
    body: Vec<u8>,
    parse: impl FnOnce(&[u8]) -> T + Send + 'static,
) -> OpResult<T> {
    if body.len() <= BODY_BYTES {
        return Ok(parse(&body));
    }
    tokio::task::spawn_blocking(move || parse(&body)).await.map_err(OpError::internal)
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
    Ok(json_values::parse(bytes)?)
}

impl From<BadJson> for OpError {
    fn from(error: BadJson) -> Self {
        let code = if matches!(error, BadJson::LongString) { Code::TooLarge } else { Code::InvalidRequest };
        Self::new(code, error.to_string())
    }
}
