//! Uploads the attachments that the hub wants, a chunk at a time, from the offsets that it gives.

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::Duration;

use fieldpass_protocol::address;
use fieldpass_protocol::extended::{ExtendedAnswer, ExtendedChunkReply};
use fieldpass_protocol::limits::MIB;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::seal::sealed_attachment_size;
use fieldpass_protocol::sync::{AttachmentKey, Wanted};

use super::budgets::MIN_CHUNK_BYTES;
use super::outgoing::Plan;
use super::traffic::Traffic;
use super::watch::STORE_POLL_INTERVAL;
use super::{Load, Report, RequestFailure, SyncRun, upload_closed};
use crate::agent::{Agent, locked};
use crate::error::{Error, Outage, Result};
use crate::events::Event;
use crate::hub_client::Call;
use crate::hub_time::Uptime;
use crate::store::attachments::{self, Chunk};
use crate::store::metadata::Identity;
use crate::store::retention;

/// How often in one sync an upload may make no progress, start over or be wanted again after it was done.
const MAX_STALLS: u32 = 4;
/// From this size on, the hub's check of a whole file may take long enough to notice, even with no scan.
const LARGE_FILE: u64 = 4 * MIB as u64;

#[derive(Default)]
pub struct Uploads {
    /// Files that the hub wants and that cannot be read. The next round says so.
    pub lost: Vec<AttachmentKey>,
    /// Why some file could not be finished.
    pub stuck: Option<Error>,
    /// The last value of [`Uploads::progress`] that was reported.
    reported: u64,
    yields_to_captures: bool,
    files: HashMap<String, FileProgress>,
}

#[derive(Default)]
struct FileProgress {
    furthest: u64,
    stalls: u32,
}

impl Uploads {
    /// Records the offsets in an answer. Returns whether any upload has advanced since the last call. Even a
    /// failed request can advance one, because the hub keeps what it got of a chunk that broke off.
    pub fn record_answer(&mut self, wanted: &[Wanted]) -> bool {
        self.lost.clear();
        wanted.iter().for_each(|wanted| self.reached(wanted.key, wanted.offset));
        let progress = self.progress();
        std::mem::replace(&mut self.reported, progress) != progress
    }

    pub fn has_begun(&self) -> bool {
        self.progress() > 0
    }

    pub fn progress(&self) -> u64 {
        self.files.values().map(|file_progress| file_progress.furthest).sum()
    }

    fn file_progress(&mut self, key: AttachmentKey) -> &mut FileProgress {
        self.files.entry(attachments::name(key)).or_default()
    }

    fn reached(&mut self, key: AttachmentKey, offset: u64) {
        let file_progress = self.file_progress(key);
        file_progress.furthest = file_progress.furthest.max(offset);
    }
}

enum UploadOutcome {
    /// The hub wants no more of it, or it is lost.
    Finished,
    /// It cannot be finished in this sync.
    Stuck(Error),
    /// Something more urgent has come up.
    Interrupted,
}

impl Agent {
    /// Returns whether another round is needed, to learn the result.
    pub(super) async fn upload(
        &self,
        identity: &Identity,
        answer: &ExtendedAnswer,
        run: &mut SyncRun,
    ) -> Result<bool, RequestFailure> {
        let mut needs_round = false;
        run.uploads.yields_to_captures = run.health.is_enabled(Traffic::Captures);
        for wanted in &answer.wanted {
            match self.upload_one(identity, answer, *wanted, run).await {
                Ok(UploadOutcome::Finished) => needs_round = true,
                Ok(UploadOutcome::Interrupted) => return Ok(true),
                Ok(UploadOutcome::Stuck(error)) => {
                    run.uploads.file_progress(wanted.key).stalls = MAX_STALLS;
                    run.uploads.stuck.get_or_insert(error);
                }
                Err(RequestFailure { error: Error::Refused(reason), .. })
                    if reason.code == Code::UploadClosed.as_str() =>
                {
                    run.health.disable(Traffic::Attachments, upload_closed());
                    break;
                }
                Err(failure) => return Err(failure),
            }
        }
        Ok(needs_round)
    }

    async fn upload_one(
        &self,
        identity: &Identity,
        answer: &ExtendedAnswer,
        wanted: Wanted,
        SyncRun { uploads, report, .. }: &mut SyncRun,
    ) -> Result<UploadOutcome, RequestFailure> {
        let Wanted { key, mut offset } = wanted;
        let folder = &self.store().folder;
        let vault = self.vault(&identity.keys)?;
        // An earlier enrolment's file goes as it was sealed.
        let queue_key = (key.device == identity.device()).then_some(&vault.queue);
        let mut is_damaged = false;
        loop {
            if uploads.file_progress(key).stalls >= MAX_STALLS {
                return Ok(UploadOutcome::Stuck(Error::Unreachable {
                    outage: Outage::Broken,
                    cause: "an attachment keeps arriving damaged".into(),
                }));
            }
            let length = locked(&self.shared.budgets).attachments.bytes();
            let chunk = match attachments::read(folder, key, queue_key, offset, length) {
                Ok(chunk) => chunk,
                Err(error) => return Ok(UploadOutcome::Stuck(error.into())),
            };
            let Some(mut chunk) = chunk.filter(|_| !is_damaged) else {
                uploads.lost.push(key);
                uploads.file_progress(key).stalls += 1;
                return Ok(UploadOutcome::Finished);
            };
            let total = chunk.total;
            let is_slow_to_check = answer.scans || total >= LARGE_FILE;
            let mut starts_slow_check = is_slow_to_check && offset + chunk.bytes.len() as u64 >= total;
            // Rounds run beside the last chunk, and would break it off if it were still arriving. So the last
            // byte goes as a chunk of its own.
            if starts_slow_check && chunk.bytes.len() > MIN_CHUNK_BYTES / 2 {
                chunk.bytes.pop();
                starts_slow_check = false;
            }
            let sent = tokio::select! {
                sent = self.send_chunk(identity, key, offset, chunk) => sent,
                never = self.sync_during_file_check(uploads.yields_to_captures, report), if starts_slow_check => match never {},
            };
            let reply = match sent {
                // The chunk is too small for its size to be the cause. Other files may still get through.
                Err(RequestFailure {
                    error: error @ Error::Unreachable { outage: Outage::Busy(None), .. },
                    load: Some(Load { bytes: ..=MIN_CHUNK_BYTES, .. }),
                }) => {
                    return Ok(UploadOutcome::Stuck(error));
                }
                Err(RequestFailure { error: Error::Refused(reason), .. })
                    if reason.code == Code::InvalidRequest.as_str() =>
                {
                    ExtendedChunkReply::unfinished(offset, answer.standing)
                }
                reply => reply?,
            };
            if reply.done {
                uploads.file_progress(key).stalls += 1;
                uploads.reached(key, total);
                self.emit(Event::Uploading { sent: total, total });
                return Ok(UploadOutcome::Finished);
            }
            if reply.offset <= offset || reply.offset > total {
                uploads.file_progress(key).stalls += 1;
                // Check the file itself. An unsigned reply must never be enough to declare it lost.
                is_damaged = match queue_key {
                    Some(queue_key) => {
                        !attachments::is_intact(folder, key, queue_key).map_err(Error::from)?
                    }
                    None => {
                        let size = self
                            .store()
                            .read(|conn| retention::attachment_size(conn, &attachments::name(key)))?;
                        size.is_some_and(|size| sealed_attachment_size(size) != total)
                    }
                };
            }
            offset = reply.offset.min(total);
            uploads.reached(key, offset);
            self.emit(Event::Uploading { sent: offset, total });
            if reply.standing != answer.standing || self.has_unsent(uploads.yields_to_captures)? {
                return Ok(UploadOutcome::Interrupted);
            }
        }
    }

    /// Keeps running rounds while the hub checks a file, so that captures and revocations are not delayed. It
    /// stops at a failure, and leaves that to the round after the upload.
    async fn sync_during_file_check(&self, push: bool, report: &mut Report) -> Infallible {
        loop {
            tokio::time::sleep(STORE_POLL_INTERVAL).await;
            if self.round(Plan { push, ..Plan::default() }, report).await.is_err() {
                return std::future::pending().await;
            }
        }
    }

    async fn send_chunk(
        &self,
        identity: &Identity,
        key: AttachmentKey,
        offset: u64,
        chunk: Chunk,
    ) -> Result<ExtendedChunkReply, RequestFailure> {
        let path = format!("{}/{}/{}", address::ATTACHMENTS, key.device, key.sha256);
        let size = chunk.bytes.len();
        let is_last = offset + size as u64 >= chunk.total;
        // After the last chunk the hub checks and scans the whole file.
        let processing_time = Duration::from_secs(if is_last { chunk.total / MIB as u64 } else { 0 });
        let call = Call {
            method: http::Method::PUT,
            query: Some(format!("offset={offset}")),
            processing_time,
            ..Call::post(&path, "application/octet-stream", chunk.bytes)
        };
        match self.call(identity.into(), &call).await {
            Ok(reply) => {
                if !is_last {
                    let took = Uptime::of(&reply.sent).age(&self.host().clock.read()).unwrap_or_default();
                    locked(&self.shared.budgets).attachments.succeeded(size, took);
                }
                Ok(serde_json::from_slice(&reply.body).map_err(Error::unverified)?)
            }
            Err(error) => {
                Err(RequestFailure { error, load: Some(Load { traffic: Traffic::Attachments, bytes: size }) })
            }
        }
    }
}
