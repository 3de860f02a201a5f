//! Stores a batch: each capture once, delivered or held.

use std::collections::{BTreeMap, HashMap};

use fieldpass_protocol::amendment::Amendment;
use fieldpass_protocol::ids::ordered_uuid;
use fieldpass_protocol::lease::{Lease, LeaseId};
use fieldpass_protocol::receipt::{HoldReason, Receipt};
use fieldpass_protocol::sync::Refusal;
use fieldpass_protocol::time::Timestamp;

use super::BatchResult;
use super::batch::{Capture, CheckedBatch, SignedLease};
use super::chain::{self, Head};
use crate::access::apps::{self, App};
use crate::access::policies::CaptureAuthor;
use crate::access::state::AccessState;
use crate::base::db::{DbResult, Json, Tx, sql};
use crate::directory::devices::{self, Device};
use crate::directory::people;
use crate::field::attachments::{self, AwaitedFile, ExpectedFiles};
use crate::field::captures::amendments::{self, AmendmentFault, Original};
use crate::field::captures::stored::{self, StoredCapture};
use crate::field::captures::{self, CaptureSet, CaptureStatus, judge, lookup};
use crate::field::devices::contact;
use crate::platform::audit::Actor;
use crate::sign_in::oauth::dpop::Proof;

/// Rows in one INSERT.
const ROWS_AT_ONCE: usize = 64;
/// What a row and its indexes cost beyond the record, when a revoked device is charged for it.
const ROW_BYTES: u64 = 1024;

struct CaptureRow<'a> {
    capture: &'a Capture,
    lease: Option<&'a Lease>,
    captured_at: Timestamp,
    held: Option<HoldReason>,
    amendment_fault: Option<AmendmentFault>,
    /// Its attachments that the hub does not have yet. An amendment waits for its original's too, so as to follow it
    /// in the feed.
    awaited: Vec<AwaitedFile>,
    /// It counts as a reference to its attachments, so they are kept for as long as it is.
    names_files: bool,
    is_last: bool,
    feed_position: Option<i64>,
}

impl CaptureRow<'_> {
    fn status(&self) -> CaptureStatus {
        CaptureStatus::of(self.held, !self.awaited.is_empty())
    }
}

/// `sender` must be locked.
pub async fn ingest(
    state: &AccessState,
    tx: &mut Tx,
    actor: &Actor,
    sender: &Device,
    proof: &Proof,
    batch: CheckedBatch,
) -> DbResult<BatchResult> {
    let CheckedBatch { mut captures, leases, stopped: mut refusal, .. } = batch;
    let Some(first) = captures.first().map(|capture| capture.position) else {
        return Ok(BatchResult { receipt: None, refusal });
    };
    let is_recovery = first.device != sender.id;
    let origin = if is_recovery { devices::lock(tx, first.device).await? } else { sender.clone() };
    if is_recovery {
        let digests: Vec<_> =
            captures.iter().flat_map(|capture| &capture.header.attachments).map(|a| a.sha256).collect();
        attachments::hand_over(tx, origin.id, sender.id, &digests).await?;
        captures::hold_incomplete(tx, actor, CaptureSet::Device(origin.id), HoldReason::Recovered).await?;
    }
    let mut outcomes = lookup::from(tx, &first, captures.len()).await?;
    if !sender.may_upload(actor.now)
        && let Some(first_new) = captures.iter().position(|capture| !outcomes.contains_key(&capture.id))
    {
        captures.truncate(first_new);
        refusal = Some(Refusal::UploadClosed);
    }
    let Some(last) = captures.last() else { return Ok(BatchResult { receipt: None, refusal }) };

    let head = chain::head(tx, first.device, first.chain).await?;
    let continues = chain::continues(head, &captures);
    let mut latest = head.map(|head| head.last_captured_at).unwrap_or_default();
    let new: Vec<&Capture> = captures.iter().filter(|capture| !outcomes.contains_key(&capture.id)).collect();
    if outcomes.contains_key(&last.id) {
        lookup::list(tx, &last.position, last.id).await?;
    }
    let mut rows = Vec::with_capacity(new.len());
    if let Some(first_new) = new.first() {
        let app = apps::load(tx, &origin.app_id).await?;
        let batch_fault = match judge::device(&origin) {
            Some(reason) => Some(reason),
            None if is_recovery => Some(HoldReason::Recovered),
            None if continues => None,
            None => Some(chain::fault(tx, head, &first_new.position).await?),
        };
        let authors = judge_authors(state, tx, &app, &origin, &leases).await?;
        for capture in new {
            let lease = leases.get(&capture.header.lease).map(|sent| &sent.lease);
            let (author_fault, policy_author) = match authors.get(&capture.header.lease) {
                Some(Err(reason)) => (Some(*reason), None),
                Some(Ok(author)) => (None, author.as_ref()),
                None => (None, None),
            };
            let mut held = batch_fault
                .or(author_fault)
                .or_else(|| judge::capture(&app, lease, &capture.header, actor.now));
            let amended = match &capture.amendment {
                Some(amendment) => {
                    judge_amendment(tx, &app, &origin, &rows, capture, amendment, lease).await?
                }
                None => Ok(Vec::new()),
            };
            held = held.or(amended.is_err().then_some(HoldReason::RefusedByPolicy));
            latest = judge::date(&capture.header, lease, latest, actor.now);
            // A withdrawal has no answers for a policy to read.
            let is_withdrawal = capture.amendment.as_ref().is_some_and(|amendment| amendment.withdraws);
            if let Some(author) = policy_author.filter(|_| held.is_none() && !is_withdrawal)
                && !author
                    .allows_capture(tx, actor, &app, (origin.id, capture.id), &capture.record, latest)
                    .await?
            {
                held = Some(HoldReason::RefusedByPolicy);
            }
            let takes_files = app.device.attachments || lease.is_some_and(|lease| lease.policy.attachments);
            let mut expected = if takes_files {
                attachments::expect(tx, &capture.position, sender.id, &capture.header.attachments).await?
            } else {
                ExpectedFiles::default()
            };
            for file in amended.iter().flatten().filter(|_| held.is_none()) {
                if !expected.awaited.contains(file) {
                    expected.awaited.push(*file);
                }
            }
            rows.push(CaptureRow {
                capture,
                lease,
                captured_at: latest,
                held: held.or(expected.failure),
                amendment_fault: amended.err(),
                awaited: expected.awaited,
                names_files: takes_files && !capture.header.attachments.is_empty(),
                is_last: capture.id == last.id,
                feed_position: None,
            });
        }
    }
    if continues {
        chain::save(
            tx,
            &first,
            Head { head_seq: last.position.seq, head_hash: last.hash, last_captured_at: latest },
        )
        .await?;
    }
    if !rows.is_empty() {
        let signed_leases = leases.values().map(|sent| sent.signed.clone()).collect();
        write(tx, actor, sender, &origin, proof, signed_leases, &mut rows).await?;
        outcomes.extend(
            rows.iter().map(|row| (row.capture.id, row.status().outcome(row.held, !row.awaited.is_empty()))),
        );
    }
    let receipt =
        Receipt::new(last.hash, captures.iter().filter_map(|capture| outcomes.get(&capture.id).copied()));
    Ok(BatchResult { receipt: Some(receipt), refusal })
}

/// Returns why an amendment is held, or else the files that its original still waits for. The original may be among
/// the `earlier` rows of the same batch.
async fn judge_amendment(
    tx: &mut Tx,
    app: &App,
    device: &Device,
    earlier: &[CaptureRow<'_>],
    capture: &Capture,
    amendment: &Amendment,
    lease: Option<&Lease>,
) -> DbResult<Result<Vec<AwaitedFile>, AmendmentFault>> {
    if !app.amendments {
        return Ok(Err(AmendmentFault::TurnedOff));
    }
    let named = amendment.original;
    let (mut original, awaited) = match earlier.iter().rfind(|row| row.capture.id == named.id) {
        Some(row) => {
            let owner = row.lease.map(|lease| lease.operator.id);
            let kind = row.capture.header.kind.clone();
            (
                Some(Original { plant: device.plant_id.clone(), owner, kind, status: row.status() }),
                row.awaited.clone(),
            )
        }
        None => {
            let found = stored::find(tx, named).await?;
            let found = found.filter(|found| found.app_id == app.id && found.org_id == device.org_id);
            match found {
                // Another phone's files are not this one's to wait for.
                Some(found) if found.status == CaptureStatus::Incomplete && found.device_id != device.id => {
                    return Ok(Err(AmendmentFault::OriginalHeld));
                }
                Some(found) if found.status == CaptureStatus::Incomplete => {
                    (found.as_original(), attachments::awaited_by(tx, device.id, found.id).await?)
                }
                found => (found.as_ref().and_then(StoredCapture::as_original), Vec::new()),
            }
        }
    };
    let author = lease.map(|lease| lease.operator.id);
    if let Some(Original { owner: Some(owner), .. }) = &mut original
        && Some(*owner) != author
    {
        *owner = people::after_merges(tx, *owner).await?;
    }
    Ok(amendments::fault(original.as_ref(), &device.plant_id, author, &capture.header.kind)
        .map_or(Ok(awaited), Err))
}

/// For each lease, returns why its captures are held, or else what the app's policies know about its
/// operator.
async fn judge_authors(
    state: &AccessState,
    tx: &mut Tx,
    app: &App,
    device: &Device,
    leases: &HashMap<LeaseId, SignedLease>,
) -> DbResult<HashMap<LeaseId, Result<Option<CaptureAuthor>, HoldReason>>> {
    let mut verdicts = HashMap::new();
    for (id, SignedLease { lease, .. }) in leases {
        let verdict = match judge::author(state, tx, app, device, lease.operator.id, lease.into()).await? {
            Ok(access) => Ok(CaptureAuthor::of_captures(&state.policies, tx, app, &access).await?),
            Err(reason) => Err(reason),
        };
        verdicts.insert(*id, verdict);
    }
    Ok(verdicts)
}

async fn write(
    tx: &mut Tx,
    actor: &Actor,
    sender: &Device,
    origin: &Device,
    proof: &Proof,
    leases: Vec<String>,
    rows: &mut [CaptureRow<'_>],
) -> DbResult<()> {
    let batch = ordered_uuid(actor.now).to_string();
    sql!(
        "INSERT INTO batches (id, sender_id, proof, leases, captures, received_at) VALUES ($1, $2, $3, $4, $5, $6)",
        batch,
        sender.id,
        proof.text,
        Json(leases),
 rows.len() as u64,
        actor.now
    )
    .run(tx)
    .await?;
    contact::charge(tx, sender, rows.iter().map(|row| row.capture.record.len() as u64 + ROW_BYTES).sum())
        .await?;

    let mut held = BTreeMap::new();
    for row in rows.iter() {
        attachments::record_awaited(tx, row.capture.id, &row.awaited).await?;
        if let Some(reason) = row.held {
            *held.entry((row.lease.map(|lease| lease.operator.id), reason)).or_default() += 1;
        }
    }
    captures::count_arrivals(tx, origin, rows.len(), actor.now).await?;
    captures::record_held(tx, actor, origin.id, &origin.app_id, &held).await?;

    // This comes last, because the app's other deliveries wait from here until the commit.
    let mut delivered: Vec<_> =
        rows.iter_mut().filter(|row| row.status() == CaptureStatus::Delivered).collect();
    let positions = captures::take_feed_positions(tx, &origin.app_id, delivered.len()).await?;
    for (row, position) in delivered.iter_mut().zip(positions) {
        row.feed_position = Some(position);
    }

    for chunk in rows.chunks(ROWS_AT_ONCE) {
        let insert = sql!(
            "INSERT INTO captures (batch_id, org_id, app_id, plant_id, device_id, received_at, id, chain_id, seq, prev,
               operator_id, operator_email, lease_issued_at, captured_at, status, reason, amendment_fault, missing, position, listed, names_files, size, record) VALUES ",
            batch,
            origin.org_id,
            origin.app_id,
            origin.plant_id,
            origin.id,
            actor.now
        );
        let insert = insert.list(chunk, |insert, row| {
            let Capture { id, position, record, .. } = row.capture;
            (insert.push("($1, $2, $3, $4, $5, $6, ").value(id))
                .and(&position.chain)
                .and(&position.seq)
                .and(&position.prev)
                .and(&row.lease.map(|lease| lease.operator.id))
                .and(&row.lease.map(|lease| lease.operator.email.clone()))
                .and(&row.lease.map(|lease| lease.issued_at))
                .and(&row.captured_at)
                .and(&row.status())
                .and(&row.held)
                .and(&row.amendment_fault)
                .and(&(row.awaited.len() as u64))
                .and(&row.feed_position)
                .and(&(row.is_last || row.status() != CaptureStatus::Delivered || row.names_files))
                .and(&row.names_files)
                .and(&(record.len() as u64))
                .and(record)
                .push(")")
        });
        insert.run(tx).await?;
    }
    Ok(())
}
