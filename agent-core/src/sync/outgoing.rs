//! Builds one round's request from what the store holds.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::capture::Position;
use fieldpass_protocol::encoding::{Digest, base64url};
use fieldpass_protocol::extended::ExtendedRequest;
use fieldpass_protocol::lease::LeaseId;
use fieldpass_protocol::limits::{BATCH_CAPTURES, BATCH_LEASES, LISTED_IDS};
use fieldpass_protocol::sync::{AttachmentKey, Batch, DeviceStanding, OperatorReport, SyncRequest};
use fieldpass_protocol::{address, envelope, json, seal};
use rusqlite::Connection;

use crate::agent::{Agent, locked};
use crate::error::Result;
use crate::hub_client::{Call, Caller};
use crate::operator::Operator;
use crate::state;
use crate::store::documents::DocumentCache;
use crate::store::metadata::{self, ChainState, Identity, SignOuts};
use crate::store::operators;
use crate::store::queue::{self, End, RowRef, Stage};
use crate::vault::Vault;

/// How many held captures to ask about, so that an operator sees a release. The newest matter most.
const HELD_FOLLOWED: usize = 20;

/// What a round is to do, beyond learning the standing of the device and its operators.
#[derive(Default)]
pub struct Plan {
    pub push: bool,
    pub pull: Pull,
    pub follow_held: bool,
    pub lost: Vec<AttachmentKey>,
    pub wait: u32,
    /// Call this address, and not those that the device has for its hub.
    pub other_address: Option<HubAddress>,
}

/// When to ask for documents. A backlog goes first, so that its receipts never wait on a page.
#[derive(Default)]
pub enum Pull {
    #[default]
    Never,
    Alone,
    WithLastBatch,
}

pub struct Outgoing {
    pub identity: Identity,
    /// `None` once the device has erased its data.
    pub vault: Option<Arc<Vault>>,
    pub request: SyncRequest,
    /// Those in `request.operators`, in the same order.
    pub operators: Vec<Operator>,
    pub followed: Vec<RowRef>,
    pub batch: SelectedBatch,
    pub call: Call,
    other_address: Option<HubAddress>,
}

impl Outgoing {
    pub fn caller(&self) -> Caller<'_> {
        let usual = Caller::from(&self.identity);
        self.other_address.as_ref().map_or(usual, |hub| Caller { hub, former_addresses: &[], ..usual })
    }

    fn extended_request(&self) -> ExtendedRequest {
        let mut request = ExtendedRequest::new(self.request.clone());
        // At another address the list is what lets the hub refuse a request that a stranger's host passes on.
        if self.other_address.is_some() || !self.identity.former_addresses.is_empty() {
            request.addresses = self.identity.addresses().cloned().collect();
        }
        request
    }

    pub fn has_captures(&self) -> bool {
        !self.batch.row_refs.is_empty()
    }

    /// The batch's last row, if more captures are queued behind it. `None` for a batch from an earlier
    /// enrolment.
    pub fn last_row_if_more(&self) -> Option<RowRef> {
        let SelectedBatch { row_refs, head, first, .. } = &self.batch;
        let has_more =
            self.request.pending > row_refs.len() as u64 && (*first)?.device == self.identity.device();
        has_more.then_some(RowRef { n: row_refs.last()?.n, hash: (*head)? })
    }
}

/// The captures that go in one batch.
#[derive(Default)]
pub struct SelectedBatch {
    pub row_refs: Vec<RowRef>,
    frames: Vec<Vec<u8>>,
    pub bytes: usize,
    /// The chain hash of the last capture.
    pub head: Option<Digest>,
    /// The oldest queued capture, if it does not open. Nothing else is then selected.
    pub damaged: Option<DamagedCapture>,
    first: Option<Position>,
    leases: BTreeSet<LeaseId>,
}

#[derive(Clone, Copy)]
pub struct DamagedCapture {
    pub row_ref: RowRef,
    pub seq: u64,
}

impl Agent {
    /// With `after`, it builds the request as if every queued capture up to that row had its receipt.
    pub(super) fn request(&self, plan: &Plan, after: Option<RowRef>) -> Result<Outgoing> {
        let mut outgoing = self.store().read(|conn| self.outgoing(conn, plan, after))?;
        let frames = std::mem::take(&mut outgoing.batch.frames);
        outgoing.call.body =
            envelope::encode(json::to_string(&outgoing.extended_request()).as_bytes(), &frames);
        Ok(outgoing)
    }

    /// Builds everything but the body, which is compressed outside the transaction.
    fn outgoing(&self, conn: &Connection, plan: &Plan, after: Option<RowRef>) -> Result<Outgoing> {
        let push_bytes = locked(&self.shared.budgets).captures.bytes();
        let pull_bytes = locked(&self.shared.budgets).documents.bytes();
        let identity = state::identity(conn)?;
        let mut request =
            SyncRequest { standing: identity.standing, wait: plan.wait, ..SyncRequest::default() };
        let other_address = plan.other_address.clone();
        let call = Call {
            processing_time: Duration::from_secs(plan.wait.into()),
            ..Call::post(address::SYNC, envelope::MEDIA_TYPE, Vec::new())
        };
        if identity.standing == DeviceStanding::Wiped {
            return Ok(Outgoing {
                identity,
                vault: None,
                request,
                operators: Vec::new(),
                followed: Vec::new(),
                batch: SelectedBatch::default(),
                call,
                other_address,
            });
        }
        let vault = self.vault(&identity.keys)?;
        let batch = if plan.push {
            select(conn, &identity, &vault, after, push_bytes)?
        } else {
            SelectedBatch::default()
        };
        if let Some(first) = batch.first {
            let mut leases = Vec::new();
            for id in &batch.leases {
                // Without its lease a capture is held, not refused.
                let sealed = queue::sealed_lease(conn, *id)?;
                leases.extend(sealed.and_then(|sealed| {
                    if first.device == identity.device() {
                        vault.open_lease(&sealed)
                    } else {
                        Some(base64url(sealed))
                    }
                }));
            }
            request.batch = Some(Batch { first, leases });
        }

        let queued = queue::count_after(conn, Stage::Queued, after)?;
        let is_last_batch = !plan.push || queued == batch.row_refs.len() as u64;
        let mut followed = if plan.follow_held {
            queue::row_refs(conn, Stage::Held, End::Newest, HELD_FOLLOWED)?
        } else {
            Vec::new()
        };
        // Attachments are not uploaded during a backlog, so incomplete captures cannot change until its last
        // batch.
        if plan.wait == 0 && is_last_batch {
            followed.extend(queue::row_refs(
                conn,
                Stage::Incomplete,
                End::Oldest,
                LISTED_IDS - followed.len(),
            )?);
        }
        let operators = operators::all(conn, &vault)?;
        for operator in &operators {
            let tokens = &operator.lease().tokens;
            let cursor = DocumentCache::of(operator).cursor(conn)?;
            request.operators.push(OperatorReport {
                sid: tokens.sid,
                generation: tokens.generation,
                ver: tokens.ver,
                paused: operator.paused.is_some(),
                stale: operator.is_stale,
                cursor,
            });
        }
        request.pending = queued;
        request.sign_outs = metadata::get(conn)?
            .map(|SignOuts(ended)| ended.into_iter().take(LISTED_IDS).collect())
            .unwrap_or_default();
        request.chain = Some(metadata::require::<ChainState>(conn)?.next.chain);
        let newest_kept = if after.is_some() { after } else { queue::newest_receipted(conn)? };
        request.newest_kept = newest_kept.map(|row_ref| row_ref.id());
        request.follow = followed.iter().map(RowRef::id).collect();
        request.lost = plan.lost.iter().copied().take(LISTED_IDS).collect();
        let pulls = match plan.pull {
            Pull::Never => false,
            Pull::Alone => batch.row_refs.is_empty(),
            Pull::WithLastBatch => is_last_batch,
        };
        request.pull_bytes = if pulls && !operators.is_empty() { pull_bytes as u32 } else { 0 };
        let call = Call { head: batch.head, ..call };
        Ok(Outgoing {
            identity,
            vault: Some(vault),
            request,
            operators,
            followed,
            batch,
            call,
            other_address,
        })
    }
}

/// The oldest queued captures that follow one another in a chain: at least one, and about `budget` bytes.
fn select(
    conn: &Connection,
    identity: &Identity,
    vault: &Vault,
    after: Option<RowRef>,
    budget: usize,
) -> Result<SelectedBatch> {
    let mut batch = SelectedBatch::default();
    let mut expected = None;
    queue::queued(conn, after, |mut row| {
        // A row that names another device may be this device's, with damage in that column.
        let as_own = Position { device: identity.device(), ..row.position };
        if as_own != row.position && vault.queue.open(&seal::record_context(&as_own), &row.sealed).is_ok() {
            row.position = as_own;
        }
        let is_full = batch.row_refs.len() == BATCH_CAPTURES
            || batch.bytes + row.sealed.len() > budget
            || (batch.leases.len() == BATCH_LEASES && !batch.leases.contains(&row.lease));
        if expected.is_some_and(|expected| expected != row.position || is_full) {
            return Ok(false);
        }
        let row_ref = RowRef { n: row.n, hash: row.hash };
        let (frame, hash) = if row.position.device == identity.device() {
            let Ok(record) = vault.queue.open(&seal::record_context(&row.position), &row.sealed) else {
                batch.damaged =
                    batch.row_refs.is_empty().then_some(DamagedCapture { row_ref, seq: row.position.seq });
                return Ok(false);
            };
            // The hash is computed again, because the seal protects only the record and its position.
            let hash = row.position.hash(&record);
            (record, hash)
        } else {
            (row.sealed, row.hash)
        };
        batch.first.get_or_insert(row.position);
        batch.bytes += frame.len() + seal::OVERHEAD;
        batch.frames.push(frame);
        batch.row_refs.push(row_ref);
        batch.leases.insert(row.lease);
        batch.head = Some(hash);
        expected = Some(row.position.next(hash));
        Ok(true)
    })?;
    Ok(batch)
}
