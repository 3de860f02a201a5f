//! Adds captures to the queue. It needs no network, and acknowledges a capture only once it is on disk.

use std::fs::File;
use std::path::PathBuf;

use fieldpass_protocol::amendment::Amendment;
use fieldpass_protocol::capture::{Attachment, BadRecord, Header, Record};
use fieldpass_protocol::ids::{CaptureId, Kind};
use fieldpass_protocol::json;
use fieldpass_protocol::lease::{DevicePolicy, LeaseId};
use fieldpass_protocol::limits::{ATTACHMENT_BYTES, ATTACHMENTS_PER_CAPTURE};
use fieldpass_protocol::seal::{self, SealKey};
use fieldpass_protocol::sync::AttachmentKey;
use rusqlite::Connection;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::agent::Agent;
use crate::error::{Error, Result};
use crate::events::Event;
use crate::state::{Snapshot, not_allowed};
use crate::store::attachments::{self, StagedFile, StagingError};
use crate::store::metadata::{self, ChainState};
use crate::store::queue::{self, Row, Stage};
use crate::store::{corrections, retention};

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Captured {
    /// The id that the app's feed will show.
    pub id: CaptureId,
    pub seq: u64,
}

/// A file to attach. The agent keeps a sealed copy, so the original can be deleted afterwards.
#[derive(Clone, Debug)]
pub struct NewAttachment {
    pub path: PathBuf,
    pub name: String,
    pub media_type: String,
}

pub fn refused(cause: impl std::fmt::Display) -> Error {
    Error::Input(format!("The capture was not queued: {cause}."))
}

struct SealedFile {
    attachment: Attachment,
    staged: StagedFile,
}

#[derive(Default)]
struct SealedFiles {
    /// The alias of the keys that sealed them. `None` if there are no files.
    key_alias: Option<String>,
    files: Vec<SealedFile>,
}

impl Agent {
    /// Queues one JSON value of up to 256 KiB, and returns once it is durable.
    pub fn capture(&self, kind: &str, json: &[u8], attachments: &[NewAttachment]) -> Result<Captured> {
        let captured = self.capture_many(kind, &[json], attachments)?;
        captured.first().copied().ok_or_else(|| refused("it is empty"))
    }

    /// Queues all of `payloads` or none, with one write to disk. Each gets all of `attachments`.
    pub fn capture_many(
        &self,
        kind: &str,
        payloads: &[&[u8]],
        attachments: &[NewAttachment],
    ) -> Result<Vec<Captured>> {
        let kind: Kind = kind.parse().map_err(refused)?;
        let payloads: Vec<&RawValue> =
            payloads.iter().map(|bytes| json::payload(bytes)).collect::<Result<_, _>>().map_err(refused)?;
        self.enqueue(&kind, &payloads, attachments, None, |_, _| Ok(()))
    }

    /// `check` runs in the transaction that appends, and can refuse.
    pub(crate) fn enqueue(
        &self,
        kind: &Kind,
        payloads: &[&RawValue],
        attachments: &[NewAttachment],
        amendment: Option<&Amendment>,
        check: impl Fn(&Connection, &Snapshot) -> Result<()>,
    ) -> Result<Vec<Captured>> {
        let sealed = self.seal_attachments(kind, attachments)?;
        let result = self.store().append(|tx| {
            let snapshot = self.snapshot(tx)?;
            if sealed.key_alias.as_ref().is_some_and(|alias| *alias != snapshot.identity.keys.alias) {
                return Err(Error::KeysGone);
            }
            check(tx, &snapshot)?;
            self.append(tx, &snapshot, kind, payloads, &sealed.files, amendment)
        });
        match &result {
            Ok(_) => {
                self.shared.signals.notify_new_work();
                self.emit(Event::Changed);
            }
            // Records the time, so that an expired lease stays expired whatever the clock is set to next.
            Err(Error::NotAllowed { .. }) => drop(self.read_snapshot()),
            Err(_) => {}
        }
        result
    }

    /// Sealing a large file takes a while, so it is done before the transaction.
    fn seal_attachments(&self, kind: &Kind, files: &[NewAttachment]) -> Result<SealedFiles> {
        if files.is_empty() {
            return Ok(SealedFiles::default());
        }
        if files.len() > ATTACHMENTS_PER_CAPTURE {
            return Err(refused(BadRecord::TooManyAttachments));
        }
        let snapshot = self.snapshot_for_work()?;
        check_policy(&snapshot, &snapshot.working_operator(self)?.lease().policy, kind, true)?;
        let sealed = files.iter().map(|file| match self.seal_attachment(&snapshot.vault.queue, file) {
            Err(Error::DiskFull) => {
                self.store().write(|tx| retention::make_room(tx, &self.store().folder))?;
                self.seal_attachment(&snapshot.vault.queue, file)
            }
            sealed => sealed,
        });
        Ok(SealedFiles {
            key_alias: Some(snapshot.identity.keys.alias.clone()),
            files: sealed.collect::<Result<_>>()?,
        })
    }

    fn seal_attachment(&self, key: &SealKey, file: &NewAttachment) -> Result<SealedFile> {
        let about = |cause: &dyn std::fmt::Display| refused(format_args!("{}: {cause}", file.path.display()));
        Attachment::check_description(&file.name, &file.media_type).map_err(|cause| about(&cause))?;
        let source = File::open(&file.path).map_err(|cause| about(&cause))?;
        if source.metadata().is_ok_and(|source| source.len() > ATTACHMENT_BYTES) {
            return Err(about(&BadRecord::AttachmentTooLarge));
        }
        let staged = StagedFile::seal(&self.store().folder, key, source).map_err(|error| match error {
            StagingError::Source(cause) => about(&cause),
            StagingError::TooLarge => about(&BadRecord::AttachmentTooLarge),
            StagingError::Folder(cause) => cause.into(),
        })?;
        let attachment = Attachment {
            sha256: staged.sha256,
            size: staged.size,
            name: file.name.clone(),
            media_type: file.media_type.clone(),
        };
        Ok(SealedFile { attachment, staged })
    }

    fn append(
        &self,
        tx: &Connection,
        snapshot: &Snapshot,
        kind: &Kind,
        payloads: &[&RawValue],
        files: &[SealedFile],
        amendment: Option<&Amendment>,
    ) -> Result<Vec<Captured>> {
        let Snapshot { vault, chain_state, clock, now, .. } = snapshot;
        let operator = snapshot.working_operator(self)?;
        check_policy(snapshot, &operator.lease().policy, kind, !files.is_empty())?;
        let signed_lease = &operator.credentials.signed_lease;
        let lease = LeaseId::of(signed_lease);
        if !queue::has_lease(tx, lease)? {
            queue::insert_lease(tx, lease, &vault.queue.seal(seal::LEASE_CONTEXT, signed_lease.as_bytes()))?;
        }
        let file_name = |file: &Attachment| {
            attachments::name(AttachmentKey { device: chain_state.next.device, sha256: file.sha256 })
        };
        for file in files {
            file.staged.persist(&self.store().folder, &file_name(&file.attachment))?;
        }
        let header = Header {
            kind: kind.clone(),
            lease,
            uncertain: !now.is_certain,
            attachments: files.iter().map(|file| file.attachment.clone()).collect(),
            skew: clock.wall.millis() - now.at.millis(),
            at: now.at.millis(),
        };

        let mut position = chain_state.next;
        let mut captured = Vec::with_capacity(payloads.len());
        for payload in payloads {
            let record = record_bytes(&Record { header: header.clone(), payload }, amendment)?;
            let hash = position.hash(&record);
            let sealed = vault.queue.seal(&seal::record_context(&position), &record);
            let n = queue::insert(
                tx,
                &Row { n: 0, position, hash, lease, stage: Stage::Queued, outcome: None, at: now.at, sealed },
            )?;
            for SealedFile { attachment, .. } in files {
                retention::insert_attachment(tx, n, &file_name(attachment), attachment.size)?;
            }
            if let Some(amendment) = amendment {
                corrections::insert(tx, amendment.original.id, n)?;
            }
            captured.push(Captured { id: CaptureId::of(hash), seq: position.seq });
            position = position.next(hash);
        }
        metadata::set(
            tx,
            &ChainState {
                next: position,
                receipted: chain_state.receipted,
                time: chain_state.time.advanced(clock),
            },
        )?;
        if snapshot.should_record_activity(operator) {
            snapshot.record_activity(tx, operator)?;
        }
        Ok(captured)
    }
}

fn record_bytes(record: &Record<'_>, amendment: Option<&Amendment>) -> Result<Vec<u8>> {
    let Some(amendment) = amendment else { return Ok(record.to_bytes()) };
    let bytes = amendment.write(record);
    // A reason and many attachments come close to the limit on the first line. The hub refuses a whole batch
    // for one record that is over it.
    match Amendment::of(&bytes) {
        Ok(_) => Ok(bytes),
        Err(BadRecord::NoHeader) => {
            Err(refused("its reason and its attachments' names are too long together"))
        }
        Err(cause) => Err(refused(cause)),
    }
}

fn check_policy(
    snapshot: &Snapshot,
    policy: &DevicePolicy,
    kind: &Kind,
    has_attachments: bool,
) -> Result<()> {
    if !policy.allows_kind(kind) {
        let kinds: Vec<&str> = policy.kinds.iter().flatten().map(Kind::as_str).collect();
        return Err(refused(format_args!(
            "this app takes no captures of the kind {kind}, only {}",
            kinds.join(", ")
        )));
    }
    if has_attachments && !policy.attachments {
        return Err(not_allowed(snapshot.state(), "This app does not take attachments."));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use fieldpass_protocol::amendment::CaptureRef;
    use fieldpass_protocol::encoding::Digest;
    use fieldpass_protocol::ids::DeviceId;
    use fieldpass_protocol::limits::RECORD_HEADER_BYTES;

    use super::*;

    #[test]
    fn a_correction_is_refused_if_its_reason_takes_the_first_line_over_the_limit() {
        let name = "x".repeat(RECORD_HEADER_BYTES - 500);
        let file = Attachment { sha256: Digest([0; 32]), size: 1, name, media_type: "image/jpeg".into() };
        let header = Header {
            kind: "reading".parse().unwrap(),
            lease: LeaseId([0; 12]),
            uncertain: false,
            attachments: vec![file],
            skew: 0,
            at: 0,
        };
        let record = Record { header, payload: RawValue::NULL };
        let original =
            CaptureRef { id: CaptureId::from_bytes([1; 16]), device: DeviceId::from_bytes([2; 16]), seq: 1 };
        let with = |reason: &str| {
            record_bytes(&record, Some(&Amendment::replacing(original, Some(reason)).unwrap()))
        };
        assert!(with("Short").is_ok());
        assert!(matches!(with(&"x".repeat(500)), Err(Error::Input(message)) if message.contains("too long")));
    }
}
