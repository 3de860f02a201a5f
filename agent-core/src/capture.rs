//! Capturing. It needs only the disk, and what it acknowledges is on the disk.

use std::fs::File;
use std::path::PathBuf;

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
use crate::state::{Situation, not_allowed};
use crate::store::attachments::{self, Draft, DraftError};
use crate::store::metadata::{self, Head};
use crate::store::queue::{self, Row, Stage};
use crate::store::retention;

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

fn refused(cause: impl std::fmt::Display) -> Error {
    Error::Input(format!("The capture was not queued: {cause}."))
}

type SealedFile = (Attachment, Draft);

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
        let (sealed_for, drafts) = self.seal_attachments(&kind, attachments)?;
        let result = self.store().append(|tx| {
            let situation = self.situation(tx)?;
            if sealed_for.as_ref().is_some_and(|alias| *alias != situation.identity.keys.alias) {
                return Err(Error::KeysGone);
            }
            self.append(tx, &situation, &kind, &payloads, &drafts)
        });
        match &result {
            Ok(_) => {
                self.shared.signals.stir();
                self.emit(Event::Changed);
            }
            // So that a lease that has run out stays run out, whatever the clock is set to next.
            Err(Error::NotAllowed { .. }) => drop(self.observe()),
            Err(_) => {}
        }
        result
    }

    /// Sealing a large file takes a while, so it is done before the transaction. Also returns the alias of
    /// the keys that it used.
    fn seal_attachments(
        &self,
        kind: &Kind,
        files: &[NewAttachment],
    ) -> Result<(Option<String>, Vec<SealedFile>)> {
        if files.is_empty() {
            return Ok((None, Vec::new()));
        }
        if files.len() > ATTACHMENTS_PER_CAPTURE {
            return Err(refused(BadRecord::TooManyAttachments));
        }
        let situation = self.at_work()?;
        check_policy(&situation, &situation.working(self)?.lease().policy, kind, true)?;
        let drafts = files.iter().map(|file| match self.seal_attachment(&situation.vault.queue, file) {
            Err(Error::DiskFull) => {
                self.store().write(|tx| retention::make_room(tx, &self.store().folder))?;
                self.seal_attachment(&situation.vault.queue, file)
            }
            sealed => sealed,
        });
        Ok((Some(situation.identity.keys.alias.clone()), drafts.collect::<Result<_>>()?))
    }

    fn seal_attachment(&self, key: &SealKey, file: &NewAttachment) -> Result<(Attachment, Draft)> {
        let about = |cause: &dyn std::fmt::Display| refused(format_args!("{}: {cause}", file.path.display()));
        Attachment::check_description(&file.name, &file.media_type).map_err(|cause| about(&cause))?;
        let source = File::open(&file.path).map_err(|cause| about(&cause))?;
        if source.metadata().is_ok_and(|source| source.len() > ATTACHMENT_BYTES) {
            return Err(about(&BadRecord::AttachmentTooLarge));
        }
        let draft = Draft::seal(&self.store().folder, key, source).map_err(|error| match error {
            DraftError::Source(cause) => about(&cause),
            DraftError::TooLarge => about(&BadRecord::AttachmentTooLarge),
            DraftError::Folder(cause) => cause.into(),
        })?;
        Ok((
            Attachment {
                sha256: draft.sha256,
                size: draft.size,
                name: file.name.clone(),
                media_type: file.media_type.clone(),
            },
            draft,
        ))
    }

    fn append(
        &self,
        tx: &Connection,
        situation: &Situation,
        kind: &Kind,
        payloads: &[&RawValue],
        drafts: &[(Attachment, Draft)],
    ) -> Result<Vec<Captured>> {
        let Situation { vault, head, clock, now, .. } = situation;
        let operator = situation.working(self)?;
        check_policy(situation, &operator.lease().policy, kind, !drafts.is_empty())?;
        let signed_lease = &operator.credentials.signed_lease;
        let lease = LeaseId::of(signed_lease);
        if !queue::has_lease(tx, lease)? {
            queue::insert_lease(tx, lease, &vault.queue.seal(seal::LEASE_CONTEXT, signed_lease.as_bytes()))?;
        }
        let file_name = |file: &Attachment| {
            attachments::name(AttachmentKey { device: head.next.device, sha256: file.sha256 })
        };
        for (file, draft) in drafts {
            draft.keep(&self.store().folder, &file_name(file))?;
        }
        let header = Header {
            kind: kind.clone(),
            lease,
            uncertain: !now.is_certain,
            attachments: drafts.iter().map(|(file, _)| file.clone()).collect(),
            skew: clock.wall.millis() - now.at.millis(),
            at: now.at.millis(),
        };

        let (mut position, mut captured) = (head.next, Vec::with_capacity(payloads.len()));
        for payload in payloads {
            let record = Record { header: header.clone(), payload }.to_bytes();
            let (hash, sealed) =
                (position.hash(&record), vault.queue.seal(&seal::record_context(&position), &record));
            let n = queue::insert(
                tx,
                &Row { n: 0, position, hash, lease, stage: Stage::Queued, outcome: None, at: now.at, sealed },
            )?;
            for (file, _) in drafts {
                retention::note_attachment(tx, n, &file_name(file), file.size)?;
            }
            captured.push(Captured { id: CaptureId::of(hash), seq: position.seq });
            position = position.next(hash);
        }
        metadata::set(
            tx,
            &Head { next: position, receipted: head.receipted, time: head.time.advanced(clock) },
        )?;
        if situation.activity_matters(operator) {
            situation.mark_present(tx, operator)?;
        }
        Ok(captured)
    }
}

fn check_policy(
    situation: &Situation,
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
        return Err(not_allowed(situation.state(), "This app does not take attachments."));
    }
    Ok(())
}
