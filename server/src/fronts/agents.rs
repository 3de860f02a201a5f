//! The routes that agents call to enrol, to sync and to upload attachments. docs/protocol.md describes them.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::header;
use axum::http::request::Parts;
use axum::response::IntoResponse;
use axum::routing::{post, put};
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::enroll::EnrollResponse;
use fieldpass_protocol::ids::DeviceId;
use fieldpass_protocol::limits::{CHUNK_BYTES, ENVELOPE_BYTES};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::sync::{AttachmentKey, CERTIFICATE_HEADER, ChunkReply};
use fieldpass_protocol::{address, envelope};
use serde::Deserialize;
use tokio::sync::OwnedSemaphorePermit;

use crate::directory::devices::Device;
use crate::field::attachments::upload::{self, ReceivedChunk};
use crate::field::devices::{contact, enrol};
use crate::field::sync::{self, Contact};
use crate::fronts::hub::{Hub, Routes};
use crate::fronts::middleware::Waited;
use crate::fronts::web::body::{BODY_BYTES, IncomingBody, read_body};
use crate::fronts::web::extract::{self, Path, Query};
use crate::fronts::web::proofs;
use crate::platform::error::{OpError, OpResult};
use crate::platform::origin::Origin;
use crate::sign_in::oauth::dpop::Proof;

pub fn routes() -> Routes {
    Routes::new()
        .route(address::ENROLL, post(enrol_device))
        .route(address::SYNC, post(sync))
        .route(&format!("{}/{{device}}/{{sha256}}", address::ATTACHMENTS), put(upload_chunk))
}

/// An enrolled device whose body may now be read.
struct Sender {
    device: Device,
    /// To hold while a large body is read.
    slot: Option<OwnedSemaphorePermit>,
}

/// Checks the proof, before any of the body is kept.
async fn check_proof(hub: &Hub, head: &Parts, body: &mut IncomingBody) -> OpResult<Proof> {
    let proof = proofs::before_body(hub, head)?;
    if proof.is_err() {
        body.discard().await;
    }
    proof
}

/// Finds the device that signed the proof, before any of the body is kept. Anyone can sign a proof.
async fn identify(
    hub: &Hub,
    head: &Parts,
    proof: &Proof,
    origin: &Origin,
    body: &mut IncomingBody,
) -> OpResult<Sender> {
    let certificate = head.headers.get(CERTIFICATE_HEADER).and_then(|certificate| certificate.to_str().ok());
    let device = match contact::identify(hub, proof, certificate, origin).await {
        Ok(device) => device,
        Err(refusal) => {
            body.discard().await;
            return Err(refusal);
        }
    };
    // A small request never waits, so a device hears an order whatever its uploads are doing.
    let slot = if body.is_small() { None } else { Some(hub.field.upload_slots.take(device.id).await?) };
    Ok(Sender { device, slot })
}

async fn sync(State(hub): State<Arc<Hub>>, origin: Origin, request: Request) -> OpResult<impl IntoResponse> {
    let (head, body) = request.into_parts();
    let mut body = IncomingBody::new(body, ENVELOPE_BYTES)?;
    let proof = check_proof(&hub, &head, &mut body).await?;
    let Sender { device, slot } = identify(&hub, &head, &proof, &origin, &mut body).await?;
    let body = body.read().await?;
    drop(slot);
    proof.must_match_body(&body)?;
    let contact = Contact { proof, device, origin, body };
    let reply = sync::sync(&hub.field, contact).await?;
    let waited = reply.was_asked_to_wait.then_some(axum::Extension(Waited));
    Ok((waited, [(header::CONTENT_TYPE, envelope::MEDIA_TYPE)], reply.body))
}

#[derive(Deserialize)]
struct ChunkOffset {
    offset: u64,
}

async fn upload_chunk(
    State(hub): State<Arc<Hub>>,
    origin: Origin,
    Path((device, sha256)): Path<(DeviceId, Digest)>,
    Query(ChunkOffset { offset }): Query<ChunkOffset>,
    request: Request,
) -> OpResult<Json<ChunkReply>> {
    let (head, body) = request.into_parts();
    let mut body = IncomingBody::new(body, CHUNK_BYTES)?;
    let proof = check_proof(&hub, &head, &mut body).await?;
    let mut in_flight = hub.field.in_flight.enter(proof.jkt);
    let Sender { device: uploader, slot } = identify(&hub, &head, &proof, &origin, &mut body).await?;
    let mut bytes = Vec::new();
    let broken_by = tokio::select! {
        biased;
        read = body.read_into(&mut bytes) => read.err(),
        () = in_flight.overtaken() => Some(OpError::new(Code::RequestTimeout, "The request body broke off.")),
    };
    drop(slot);
    let chunk = ReceivedChunk { key: AttachmentKey { device, sha256 }, offset, bytes, broken_by, in_flight };
    let reply = upload::take_chunk(&hub.field, &proof, uploader, &origin, chunk).await?;
    Ok(Json(reply))
}

async fn enrol_device(
    State(hub): State<Arc<Hub>>,
    origin: Origin,
    request: Request,
) -> OpResult<Json<EnrollResponse>> {
    let (head, body) = request.into_parts();
    let body = read_body(body, BODY_BYTES).await?;
    let proof = proofs::required(&hub, &head)?;
    proof.must_match_body(&body)?;
    Ok(Json(enrol::enrol(&hub, &proof, extract::parse_json(&body)?, &origin).await?))
}
