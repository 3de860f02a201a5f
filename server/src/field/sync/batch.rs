//! Checks a batch and works out its hashes, before any lock is taken.

use std::collections::HashMap;
use std::sync::Arc;

use fieldpass_protocol::capture::{Header, Position, Record};
use fieldpass_protocol::encoding::{Digest, from_base64url};
use fieldpass_protocol::ids::CaptureId;
use fieldpass_protocol::lease::{Lease, LeaseId};
use fieldpass_protocol::limits::KIB;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::seal::{self, SealKey};
use fieldpass_protocol::sync::{Batch, Refusal};

use super::spawn_blocking_if_large;
use crate::directory::devices::{self, Device};
use crate::field::devices::enrol;
use crate::platform::error::{OpError, OpResult};
use crate::platform::keys::{Keys, VerifiedStatement};
use crate::platform::state::Platform;
use crate::sign_in::oauth::dpop::Proof;
use crate::sign_in::sessions;

pub struct Capture {
    pub id: CaptureId,
    pub position: Position,
    pub hash: Digest,
    pub header: Header,
    pub record: Vec<u8>,
}

#[derive(Default)]
pub struct CheckedBatch {
    /// Consecutive, and of one chain.
    pub captures: Vec<Capture>,
    /// The leases that the hub did sign for the capturing device, each with its signed form.
    pub leases: HashMap<LeaseId, (Lease, String)>,
    /// Leases under a key that has leaked. Each counts only if its operator did sign in on that device.
    doubtful: Vec<(Lease, String)>,
    /// Why `captures` ends before the batch does.
    pub stopped: Option<Refusal>,
}

impl CheckedBatch {
    /// More than about a millisecond's writing.
    pub fn is_large(&self) -> bool {
        let weight =
            |capture: &Capture| capture.record.len() + KIB * (1 + 2 * capture.header.attachments.len());
        self.captures.iter().map(weight).sum::<usize>() > 128 * KIB
    }
}

fn invalid(cause: impl std::fmt::Display) -> OpError {
    OpError::new(Code::InvalidBatch, format!("The batch is not valid: {cause}."))
}

pub async fn check(
    platform: &Arc<Platform>,
    sender: &Device,
    proof: &Proof,
    batch: Option<Batch>,
    frames: Vec<Vec<u8>>,
) -> OpResult<Option<CheckedBatch>> {
    let batch = match (batch, frames.is_empty()) {
        (None, true) => return Ok(None),
        (None, false) => return Err(invalid("there are records, but the request describes no batch")),
        (Some(_), true) => return Err(invalid("it has no records")),
        (Some(batch), false) => batch,
    };
    let escrowed = if batch.first.device == sender.id {
        None
    } else {
        let conn = &mut platform.db.read();
        let is_colleague = devices::find(conn, batch.first.device)
            .await?
            .is_some_and(|origin| origin.org_id == sender.org_id);
        match enrol::queue_key(&platform.keys, conn, batch.first.device).await?.filter(|_| is_colleague) {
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
        spawn_blocking_if_large(bytes, move || read(&keys, batch, frames, escrowed.as_ref(), head)).await??;
    for (lease, signed) in std::mem::take(&mut checked.doubtful) {
        let session = sessions::find(&mut platform.db.read(), lease.tokens.sid).await?;
        if session.is_some_and(|session| {
            session.device_id == Some(lease.device) && session.user_id == lease.operator.id
        }) {
            checked.leases.insert(LeaseId::of(&signed), (lease, signed));
        }
    }
    Ok(Some(checked))
}

fn read(
    keys: &Keys,
    batch: Batch,
    frames: Vec<Vec<u8>>,
    escrowed: Option<&SealKey>,
    head: Option<Digest>,
) -> OpResult<CheckedBatch> {
    let mut checked = CheckedBatch::default();
    let mut position = batch.first;
    for frame in frames {
        let record = match escrowed.map(|key| key.open(&seal::record_context(&position), &frame)) {
            None => frame,
            Some(Ok(opened)) if Record::parse(&opened).is_ok() => opened,
            Some(_) => {
                checked.stopped = Some(Refusal::Unreadable);
                break;
            }
        };
        let header = Record::parse(&record)
            .map_err(|cause| invalid(format_args!("capture {}: {cause}", position.seq)))?
            .header;
        let hash = position.hash(&record);
        checked.captures.push(Capture { id: CaptureId::of(hash), position, hash, header, record });
        position = position.next(hash);
    }
    // An agent that cannot open its records cannot vouch for their hashes. Their seals do.
    if escrowed.is_none() && head != Some(position.prev) {
        return Err(invalid("the proof's head claim is not the chain hash of its last capture"));
    }

    // A bad lease does not spoil the batch. The captures that name it are held.
    for sent in batch.leases {
        let signed = match escrowed {
            Some(key) => from_base64url(&sent)
                .and_then(|sealed| String::from_utf8(key.open(seal::LEASE_CONTEXT, &sealed).ok()?).ok()),
            None => Some(sent),
        };
        if let Some(signed) = signed
            && let Ok(VerifiedStatement { statement: lease, is_doubtful }) = keys.verify::<Lease>(&signed)
            && lease.device == batch.first.device
        {
            if is_doubtful {
                checked.doubtful.push((lease, signed));
            } else {
                checked.leases.insert(LeaseId::of(&signed), (lease, signed));
            }
        }
    }
    Ok(checked)
}
