//! Checks a batch and works out its hashes, before any lock is taken.

use std::collections::HashMap;
use std::sync::Arc;

use fieldpass_protocol::amendment::Amendment;
use fieldpass_protocol::capture::{BadRecord, Header, Position, Record};
use fieldpass_protocol::encoding::{Digest, from_base64url};
use fieldpass_protocol::ids::CaptureId;
use fieldpass_protocol::lease::{Lease, LeaseId};
use fieldpass_protocol::limits::KIB;
use fieldpass_protocol::seal::{self, SealKey};
use fieldpass_protocol::sync::{Batch, Refusal};
use thiserror::Error;

use super::{SyncError, spawn_blocking_if_large};
use crate::directory::devices::{self, Device};
use crate::field::devices::enrol;
use crate::platform::keys::{Keys, VerifiedStatement};
use crate::platform::state::Platform;
use crate::sign_in::oauth::dpop::Proof;
use crate::sign_in::sessions;

/// A lease that the hub signed, and the signed text that it was read from.
pub struct SignedLease {
    pub lease: Lease,
    pub signed: String,
}

pub struct Capture {
    pub id: CaptureId,
    pub position: Position,
    pub hash: Digest,
    pub header: Header,
    /// Few captures have one.
    pub amendment: Option<Box<Amendment>>,
    pub record: Vec<u8>,
}

#[derive(Default)]
pub struct CheckedBatch {
    /// Consecutive, and of one chain.
    pub captures: Vec<Capture>,
    /// The leases that the hub signed for the device that made the captures.
    pub leases: HashMap<LeaseId, SignedLease>,
    /// Leases signed with a key that has leaked. Each counts only if its operator really signed in on that
    /// device.
    doubtful: Vec<SignedLease>,
    /// Why `captures` ends before the batch does.
    pub stopped: Option<Refusal>,
}

impl CheckedBatch {
    /// Whether writing it would take more than about a millisecond.
    pub fn is_large(&self) -> bool {
        let weight =
            |capture: &Capture| capture.record.len() + KIB * (1 + 2 * capture.header.attachments.len());
        self.captures.iter().map(weight).sum::<usize>() > 128 * KIB
    }
}

#[derive(Debug, Error)]
pub enum BadBatch {
    #[error("there are records, but the request describes no batch")]
    NotDescribed,
    #[error("it has no records")]
    Empty,
    #[error("capture {seq}: {cause}")]
    BadRecord { seq: u64, cause: BadRecord },
    #[error("the proof's head claim is not the chain hash of its last capture")]
    WrongHead,
}

pub async fn check(
    platform: &Arc<Platform>,
    sender: &Device,
    proof: &Proof,
    batch: Option<Batch>,
    frames: Vec<Vec<u8>>,
) -> Result<Option<CheckedBatch>, SyncError> {
    let batch = match (batch, frames.is_empty()) {
        (None, true) => return Ok(None),
        (None, false) => return Err(BadBatch::NotDescribed.into()),
        (Some(_), true) => return Err(BadBatch::Empty.into()),
        (Some(batch), false) => batch,
    };
    let escrowed_key = if batch.first.device == sender.id {
        None
    } else {
        let conn = &mut platform.db.read();
        let is_same_org = devices::find(conn, batch.first.device)
            .await?
            .is_some_and(|origin| origin.org_id == sender.org_id);
        match enrol::queue_key(&platform.keys, conn, batch.first.device).await?.filter(|_| is_same_org) {
            Some(key) => Some(key),
            None => {
                return Ok(Some(CheckedBatch {
                    stopped: Some(Refusal::UnknownOrigin),
                    ..CheckedBatch::default()
                }));
            }
        }
    };
    let keys = platform.keys.clone();
    let head = proof.claims.head;
    let bytes = frames.iter().map(Vec::len).sum();
    let mut checked =
        spawn_blocking_if_large(bytes, move || read(&keys, batch, frames, escrowed_key.as_ref(), head))
            .await??;
    for SignedLease { lease, signed } in std::mem::take(&mut checked.doubtful) {
        let session = sessions::find(&mut platform.db.read(), lease.tokens.sid).await?;
        if session.is_some_and(|session| {
            session.device_id == Some(lease.device) && session.user_id == lease.operator.id
        }) {
            checked.leases.insert(LeaseId::of(&signed), SignedLease { lease, signed });
        }
    }
    Ok(Some(checked))
}

fn read(
    keys: &Keys,
    batch: Batch,
    frames: Vec<Vec<u8>>,
    escrowed_key: Option<&SealKey>,
    head: Option<Digest>,
) -> Result<CheckedBatch, BadBatch> {
    let mut checked = CheckedBatch::default();
    let mut position = batch.first;
    for frame in frames {
        let record = match escrowed_key.map(|key| key.open(&seal::record_context(&position), &frame)) {
            None => frame,
            Some(Ok(opened)) if Record::parse(&opened).is_ok() && Amendment::of(&opened).is_ok() => opened,
            Some(_) => {
                checked.stopped = Some(Refusal::Unreadable);
                break;
            }
        };
        let bad_record = |cause| BadBatch::BadRecord { seq: position.seq, cause };
        let header = Record::parse(&record).map_err(bad_record)?.header;
        let amendment = Amendment::of(&record).map_err(bad_record)?.map(Box::new);
        let hash = position.hash(&record);
        checked.captures.push(Capture { id: CaptureId::of(hash), position, hash, header, amendment, record });
        position = position.next(hash);
    }
    // An agent that sends another enrolment's sealed records cannot compute their hashes. The seals
    // authenticate those records instead.
    if escrowed_key.is_none() && head != Some(position.prev) {
        return Err(BadBatch::WrongHead);
    }

    // A bad lease does not spoil the batch. The captures that name it are held.
    for sent in batch.leases {
        let signed = match escrowed_key {
            Some(key) => from_base64url(&sent)
                .and_then(|sealed| String::from_utf8(key.open(seal::LEASE_CONTEXT, &sealed).ok()?).ok()),
            None => Some(sent),
        };
        if let Some(signed) = signed
            && let Ok(VerifiedStatement { statement: lease, is_doubtful }) = keys.verify::<Lease>(&signed)
            && lease.device == batch.first.device
        {
            if is_doubtful {
                checked.doubtful.push(SignedLease { lease, signed });
            } else {
                checked.leases.insert(LeaseId::of(&signed), SignedLease { lease, signed });
            }
        }
    }
    Ok(checked)
}
