//! Takes one chunk of an attachment.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::DeviceId;
use fieldpass_protocol::limits::{CHUNK_BYTES, KIB};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::sync::{AttachmentKey, ChunkReply};
use object_store::ObjectStoreExt;
use serde::Deserialize;

use super::assemble::{self, Assembled};
use super::{File, FileStatus, blobs};
use crate::base::db::sql;
use crate::field::devices::contact;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{Path, Query, read_body_into};
use crate::fronts::web::origin::Origin;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::Actor;
use crate::sign_in::oauth::dpop;

/// Anything shorter, but for a file's end, is not worth an object of its own.
const LEAST_CHUNK: usize = 4 * KIB;
/// The sender of a sealed file cannot check it, so after this many failures the file is taken as damaged.
const SEALED_ATTEMPTS: u32 = 3;

#[derive(Deserialize)]
pub struct Where {
    offset: u64,
}

/// What arrives of a chunk that breaks off is kept, so a poor link sends almost nothing twice. The
/// proof cannot vouch for such a part. The whole file's digest does, at the end.
pub async fn chunk(
    State(hub): State<Arc<Hub>>,
    origin: Origin,
    Path((device, sha256)): Path<(DeviceId, Digest)>,
    Query(Where { offset }): Query<Where>,
    request: Request,
) -> Outcome<Json<ChunkReply>> {
    let (head, body) = request.into_parts();
    let mut bytes = Vec::new();
    let reading = read_body_into(&mut bytes, body, CHUNK_BYTES);
    let proof = match dpop::before_body(&hub, &head)? {
        Ok(proof) => proof,
        Err(problem) => {
            drop(reading.await);
            return Err(problem);
        }
    };
    let mut in_flight = hub.in_flight.enter(proof.jkt);
    let arrival = tokio::select! {
        biased;
        arrival = reading => arrival,
        () = in_flight.overtaken() => Err(Problem::new(Code::RequestTimeout, "The request body broke off.")),
    };
    match arrival {
        Ok(()) => proof.must_cover(&bytes)?,
        Err(problem) if problem.code == Code::TooLarge || bytes.len() < LEAST_CHUNK => return Err(problem),
        Err(_) => {}
    }
    let uploader = contact::identify(&hub, &proof, &head.headers, &origin).await?;
    let actor = uploader.actor(&origin, hub.now());
    let key = AttachmentKey { device, sha256 };

    let mut tx = hub.db.begin_grouped().await?;
    proof.spend(&mut tx).await?;
    let uploader = contact::note_contact(&mut tx, &actor, &uploader, None).await?;
    let file = super::find(&mut tx, key)
        .await?
        .filter(|file| file.uploader_id == uploader.id && file.status == FileStatus::Wanted);
    let may_upload = uploader.may_upload(actor.now);
    if may_upload {
        contact::charge(&mut tx, &uploader, bytes.len() as u64).await?;
    }
    tx.commit().await?;

    let reply = |offset, done| Ok(Json(ChunkReply { offset, done, standing: uploader.status }));
    let Some(mut file) = file else { return reply(0, true) };
    if !may_upload {
        return Err(Problem::new(
            Code::UploadClosed,
            "This revoked device has used up its last upload. A reviewer can extend it.",
        ));
    }
    file.received = append(&hub, &file, offset, bytes).await?;
    drop(in_flight);
    if file.received < file.upload_size() {
        return reply(file.received, false);
    }
    let done = finish(&hub, &actor, &file).await?;
    reply(if done { file.received } else { 0 }, done)
}

/// Returns how many bytes the hub now has. A chunk that adds nothing, or leaves a gap, is ignored.
async fn append(hub: &Hub, file: &File, offset: u64, bytes: Vec<u8>) -> Outcome<u64> {
    let (end, size) = (offset.saturating_add(bytes.len() as u64), file.upload_size());
    if end > size {
        return Err(Problem::invalid(format!("The chunk runs past the attachment's {size} bytes.")));
    }
    if bytes.len() < LEAST_CHUNK && end < size {
        return Err(Problem::invalid(format!(
            "A chunk must be at least {} KiB, unless it is the last.",
            LEAST_CHUNK / KIB
        )));
    }
    if offset > file.received || end <= file.received {
        return Ok(file.received);
    }
    hub.blobs.store.put(&blobs::chunk(file, offset, end), bytes.into()).await.map_err(blobs::unavailable)?;
    let mut tx = hub.db.begin_grouped().await?;
    sql!(
        "UPDATE attachments SET received = $5
         WHERE device_id = $1 AND sha256 = $2 AND uploader_id = $3 AND attempt = $4 AND received < $5",
        file.device_id,
        file.sha256,
        file.uploader_id,
        file.attempt,
        end
    )
    .run(&mut tx)
    .await?;
    tx.commit().await?;
    Ok(end)
}

/// False if the upload must start over. Safe to run twice at once, or again after a crash.
async fn finish(hub: &Hub, actor: &Actor, file: &File) -> Outcome<bool> {
    let status = match assemble::assemble(hub, file).await? {
        Assembled::Clean => Some(FileStatus::Stored),
        Assembled::FailedScan => Some(FileStatus::Infected),
        Assembled::Wrong => {
            (file.comes_sealed() && file.attempt + 1 >= SEALED_ATTEMPTS).then_some(FileStatus::Lost)
        }
    };
    let mut tx = hub.db.begin().await?;
    match status {
        Some(status) => super::settle(hub, &mut tx, actor, file.key(), status).await?,
        None => {
            let restart = sql!(
                "UPDATE attachments SET received = 0, attempt = attempt + 1 WHERE device_id = $1 AND sha256 = $2 AND attempt = $3",
                file.device_id,
                file.sha256,
                file.attempt
            );
            restart.run(&mut tx).await?;
        }
    }
    tx.commit().await?;
    hub.blobs
        .drop_chunks(if status.is_some() { blobs::all_chunks(file.key()) } else { blobs::chunks(file) })
        .await;
    Ok(status.is_some())
}
