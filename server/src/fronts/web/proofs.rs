//! Reads a request's DPoP proof, and gives out the nonce for the next one.

use std::sync::Arc;

use axum::extract::State;
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode};
use axum::response::IntoResponse;

use crate::fronts::hub::Hub;
use crate::platform::error::{OpError, OpResult};
use crate::sign_in::oauth::dpop::{self, Proof, ProofError};

pub fn nonce_header(hub: &Hub) -> HeaderValue {
    HeaderValue::try_from(dpop::nonce(hub)).unwrap_or(HeaderValue::from_static(""))
}

/// `None` if the request has no proof.
pub fn of(hub: &Hub, request: &Parts) -> OpResult<Option<Proof>> {
    Ok(check(hub, request)?)
}

fn check(hub: &Hub, request: &Parts) -> Result<Option<Proof>, ProofError> {
    let mut headers = request.headers.get_all(fieldpass_protocol::dpop::HEADER).iter();
    let Some(text) = headers.next() else { return Ok(None) };
    if headers.next().is_some() {
        return Err(ProofError::MoreThanOne);
    }
    let text = text.to_str().map_err(|_| ProofError::NotAscii)?;
    Ok(Some(Proof::check(hub, text, request.method.as_str(), request.uri.path())?))
}

pub fn required(hub: &Hub, request: &Parts) -> OpResult<Proof> {
    of(hub, request)?.ok_or_else(|| ProofError::Missing.into())
}

/// Saves an agent from signing and sending a whole batch only to be told the nonce.
pub async fn fresh_nonce(State(hub): State<Arc<Hub>>) -> impl IntoResponse {
    (StatusCode::NO_CONTENT, [(fieldpass_protocol::dpop::NONCE_HEADER, nonce_header(&hub))])
}

/// Checks the proof of an upload as its headers arrive, since a slow body may outlast the nonce.
///
/// The outer error is for a request with no signed proof, which no agent sends. It is refused at once. The inner
/// one is for a refusal that an agent must see, such as a stale nonce.
pub fn before_body(hub: &Hub, request: &Parts) -> OpResult<OpResult<Proof>> {
    match check(hub, request).and_then(|proof| proof.ok_or(ProofError::Missing)) {
        Err(
            error @ (ProofError::Missing
            | ProofError::MoreThanOne
            | ProofError::NotAscii
            | ProofError::Unverified(_)),
        ) => Err(error.into()),
        checked => Ok(checked.map_err(OpError::from)),
    }
}
