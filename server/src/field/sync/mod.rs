//! A device's contact with the hub: one request in, one signed answer out.
//!
//! First everything that the device sent is stored, in one transaction. Then the answer is read from
//! one snapshot, so it cannot show an operator documents from after their access ended.

mod answer;
mod batch;
mod chain;
mod ingest;
mod operators;

use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::header;
use axum::response::IntoResponse;
use axum::routing::post;
use fieldpass_protocol::address;
use fieldpass_protocol::envelope::{self, BadEnvelope};
use fieldpass_protocol::limits::{ENVELOPE_BYTES, KIB};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::receipt::Receipt;
use fieldpass_protocol::sync::{DeviceStanding, Refusal, SyncRequest};
use serde_json::json;
use tokio::time::Instant;

use self::batch::Checked;
use crate::base::db::Topic;
use crate::directory::devices::Device;
use crate::field::attachments;
use crate::field::captures::lookup;
use crate::field::devices::contact;
use crate::fronts::hub::Hub;
use crate::fronts::middleware::Waited;
use crate::fronts::router::Routes;
use crate::fronts::web::extract::read_body;
use crate::fronts::web::origin::Origin;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::{Actor, Event};
use crate::sign_in::oauth::dpop::{self, Proof};
use crate::sign_in::sessions::{self, EndReason, Which};

pub fn routes() -> Routes {
    Routes::new().route(address::SYNC, post(contact))
}

/// What became of the batch.
#[derive(Default)]
struct Taken {
    receipt: Option<Receipt>,
    refusal: Option<Refusal>,
}

async fn contact(
    State(hub): State<Arc<Hub>>,
    origin: Origin,
    request: Request,
) -> Outcome<impl IntoResponse> {
    let (head, body) = request.into_parts();
    let proof = dpop::before_body(&hub, &head)?;
    let body = read_body(body, ENVELOPE_BYTES).await?;
    let proof = proof?;
    proof.must_cover(&body)?;
    // Nothing is decompressed for a stranger.
    let device = contact::identify(&hub, &proof, &head.headers, &origin).await?;
    let envelope =
        off_the_runtime(body.len(), move || envelope::decode(&body)).await?.map_err(bad_envelope)?;
    let request = SyncRequest::parse(&envelope.head)
        .map_err(|cause| Problem::invalid(format!("The request is not valid: {cause}.")))?;
    let batch = batch::check(&hub, &device, &proof, request.batch.clone(), envelope.frames).await?;

    if request.standing != DeviceStanding::Active && !device.is_revoked() {
        contact::believe_revoked(&hub, &device, &origin).await?;
    }
    let actor = device.actor(&origin, hub.now());
    let taken = store(&hub, &actor, &device, &proof, &request, batch).await?;
    hub.in_flight.settle(proof.jkt).await;

    let deadline = Instant::now()
        + Duration::from_secs(if request.batch.is_none() && taken.refusal.is_none() {
            request.wait.into()
        } else {
            0
        });
    let (app, plant) = (&device.app_id, Some(&device.plant_id));
    let changes = hub.db.bus.subscribe(vec![
        Topic::device(device.id),
        Topic::documents(app, plant),
        Topic::documents(app, None),
    ]);
    let view = loop {
        let view = answer::look(&hub, device.id, &request).await?;
        // After a quiet wait this view is still true, but for what time alone changes.
        if view.has_news || !changes.changed_before(deadline).await {
            break view;
        }
    };
    operators::record_denials(&hub, &actor, &device, &view.denials).await?;

    let (mut answer, pages) = (view.answer, view.pages);
    (answer.proof, answer.time, answer.receipt, answer.refusal) =
        (proof.claims.jti, hub.now(), taken.receipt, taken.refusal);
    let signed = hub.keys.sign(&answer);
    let body = off_the_runtime(pages.iter().map(Vec::len).sum(), move || {
        envelope::encode(signed.as_bytes(), &pages)
    })
    .await?;
    Ok((
        (request.wait > 0).then_some(Extension(Waited)),
        [(header::CONTENT_TYPE, envelope::MEDIA_TYPE)],
        body,
    ))
}

async fn store(
    hub: &Hub,
    actor: &Actor,
    device: &Device,
    proof: &Proof,
    request: &SyncRequest,
    batch: Option<Checked>,
) -> Outcome<Taken> {
    let mut tx = hub.db.begin_grouped().await?;
    proof.spend(&mut tx).await?;
    let in_batch = batch.as_ref().map_or(0, |batch| batch.captures.len() as u64);
    let is_large = batch.as_ref().is_some_and(Checked::is_large);
    if is_large {
        tx.expect_much();
    }
    let device =
        contact::note_contact(&mut tx, actor, device, Some(request.pending.saturating_sub(in_batch))).await?;

    if !request.sign_outs.is_empty() {
        let which = Which::OnDevice(device.id, &request.sign_outs);
        for ended in sessions::end(&mut tx, which, EndReason::SignedOut, actor.now).await? {
            let entry = actor.did(Event::Logout).user(ended.user_id).app(&ended.app_id).device(device.id);
            entry.details(json!({ "sid": ended.id })).record(&mut tx).await?;
        }
    }
    for lost in &request.lost {
        attachments::give_up(hub, &mut tx, actor, &device, *lost).await?;
    }
    let went_back_in_time = match request.newest_kept {
        Some(id) => !lookup::has(&mut tx, &device, id).await?,
        None => false,
    };
    let taken = match batch {
        _ if went_back_in_time => Taken { receipt: None, refusal: Some(Refusal::Resend) },
        Some(batch) => ingest::ingest(hub, &mut tx, actor, &device, proof, batch).await?,
        None => Taken::default(),
    };
    if request.standing == DeviceStanding::Wiped {
        contact::confirm_wipe(&mut tx, actor, &device).await?;
    }
    tx.commit().await?;
    if is_large {
        hub.db.after_much();
    }
    hub.metrics.captures.inc_by(taken.receipt.as_ref().map_or(0, |receipt| receipt.count() as u64));
    Ok(taken)
}

fn bad_envelope(cause: BadEnvelope) -> Problem {
    let code = match cause {
        BadEnvelope::TooLarge | BadEnvelope::TooManyFrames => Code::TooLarge,
        BadEnvelope::Version(_) => Code::UnsupportedVersion,
        _ => Code::InvalidBatch,
    };
    Problem::new(code, format!("The body is not a valid envelope: {cause}."))
}

/// Long work on `bytes` bytes would hold up other requests; short work is not worth a thread.
async fn off_the_runtime<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> Outcome<T> {
    if bytes < 32 * KIB {
        Ok(work())
    } else {
        tokio::task::spawn_blocking(work).await.map_err(Problem::internal)
    }
}
