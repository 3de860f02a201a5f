//! Reads a request's DPoP proof, and gives out the nonce for the next one.

use std::sync::Arc;

use axum::extract::State;
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode};
use axum::response::IntoResponse;

use crate::fronts::hub::Hub;
use crate::platform::error::OpResult;
use crate::sign_in::oauth::dpop::{self, Proof, ProofError};

pub fn nonce_header(hub: &Hub) -> HeaderValue {
    HeaderValue::try_from(dpop::nonce(hub)).unwrap_or(HeaderValue::from_static(""))
}

/// `None` if the request has no proof.
pub fn of(hub: &Hub, request: &Parts) -> OpResult<Option<Proof>> {
    let mut headers = request.headers.get_all(fieldpass_protocol::dpop::HEADER).iter();
    let Some(text) = headers.next() else { return Ok(None) };
    if headers.next().is_some() {
        return Err(ProofError::MoreThanOne.into());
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
/// The outer error is for a request with no proof, refused at once. The inner one is to be raised
/// after the body is read: a client that is still sending would see a reset instead of the reply.
pub fn before_body(hub: &Hub, request: &Parts) -> OpResult<OpResult<Proof>> {
    of(hub, request).transpose().ok_or_else(|| ProofError::Missing.into())
}
