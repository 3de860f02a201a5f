//! The routes that agents call to enrol, to sync and to upload attachments. docs/protocol.md describes them.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, header};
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

use crate::field::attachments::upload::{self, ReceivedChunk};
use crate::field::devices::enrol;
use crate::field::sync::{self, Contact};
use crate::fronts::hub::{Hub, Routes};
use crate::fronts::middleware::Waited;
use crate::fronts::web::extract::{self, BODY_BYTES, Path, Query, read_body};
use crate::fronts::web::proofs;
use crate::platform::error::{OpError, OpResult};
use crate::platform::origin::Origin;

pub fn routes() -> Routes {
    Routes::new()
        .route(address::ENROLL, post(enrol_device))
        .route(address::SYNC, post(sync))
        .route(&format!("{}/{{device}}/{{sha256}}", address::ATTACHMENTS), put(upload_chunk))
}

fn certificate(headers: &HeaderMap) -> Option<&str> {
    headers.get(CERTIFICATE_HEADER)?.to_str().ok()
}

async fn sync(State(hub): State<Arc<Hub>>, origin: Origin, request: Request) -> OpResult<impl IntoResponse> {
    let (head, body) = request.into_parts();
    let proof = proofs::before_body(&hub, &head)?;
    let body = read_body(body, ENVELOPE_BYTES).await?;
    let proof = proof?;
    proof.must_match_body(&body)?;
    let contact = Contact { proof, certificate: certificate(&head.headers), origin, body };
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
    let mut bytes = Vec::new();
    let reading = extract::read_body_into(&mut bytes, body, CHUNK_BYTES);
    let proof = match proofs::before_body(&hub, &head)? {
        Ok(proof) => proof,
        Err(problem) => {
            drop(reading.await);
            return Err(problem);
        }
    };
    let mut in_flight = hub.field.in_flight.enter(proof.jkt);
    let broken_by = tokio::select! {
        biased;
        read = reading => read.err(),
        () = in_flight.overtaken() => Some(OpError::new(Code::RequestTimeout, "The request body broke off.")),
    };
    let chunk = ReceivedChunk { key: AttachmentKey { device, sha256 }, offset, bytes, broken_by, in_flight };
    let reply = upload::take_chunk(&hub.field, &proof, certificate(&head.headers), &origin, chunk).await?;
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
