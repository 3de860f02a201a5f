//! Sends the attachments that the hub says it wants, a chunk at a time, from where it says it is.

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::Duration;

use fieldpass_protocol::address;
use fieldpass_protocol::limits::MIB;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::seal::sealed_attachment_size;
use fieldpass_protocol::sync::{AttachmentKey, ChunkReply, SyncAnswer, Wanted};

use super::budgets::LEAST_CHUNK;
use super::outgoing::Plan;
use super::traffic::Lane;
use super::watch::GLANCE;
use super::{Pass, Report, Setback, upload_closed};
use crate::agent::{Agent, locked};
use crate::error::{Error, Outage, Result};
use crate::events::Event;
use crate::hub_client::Call;
use crate::hub_time::Uptime;
use crate::store::attachments::{self, Chunk};
use crate::store::metadata::Identity;
use crate::store::retention;

/// How often in one sync an upload may make no headway, start over or be wanted again after it was done.
const SETBACKS: u32 = 4;
/// From this size on, the hub's check of a whole file may take long enough to notice.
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
    files: HashMap<String, Tally>,
}

#[derive(Default)]
struct Tally {
    furthest: u64,
    setbacks: u32,
}

impl Uploads {
    /// The hub keeps what it got of a chunk that broke off, so even a failed request can be headway.
    /// Returns whether there has been any since the last call.
    pub fn heard(&mut self, wanted: &[Wanted]) -> bool {
        self.lost.clear();
        wanted.iter().for_each(|wanted| self.reached(wanted.key, wanted.offset));
        let progress = self.progress();
        std::mem::replace(&mut self.reported, progress) != progress
    }

    pub fn has_begun(&self) -> bool {
        self.progress() > 0
    }

    pub fn progress(&self) -> u64 {
        self.files.values().map(|tally| tally.furthest).sum()
    }

    fn tally(&mut self, key: AttachmentKey) -> &mut Tally {
        self.files.entry(attachments::name(key)).or_default()
    }

    fn reached(&mut self, key: AttachmentKey, offset: u64) {
        let tally = self.tally(key);
        tally.furthest = tally.furthest.max(offset);
    }
}

enum Sent {
    /// The hub wants no more of it, or it is lost.
    Finished,
    /// It cannot be finished in this sync.
    Stuck(Error),
    /// Something more urgent has come up.
    Interrupted,
}

impl Agent {
    /// Returns whether another round is needed, to hear what came of it.
    pub(super) async fn upload(
        &self,
        identity: &Identity,
        answer: &SyncAnswer,
        pass: &mut Pass,
    ) -> Result<bool, Setback> {
        let mut has_news = false;
        pass.uploads.yields_to_captures = pass.lanes.is_open(Lane::Push);
        for wanted in &answer.wanted {
            match self.upload_one(identity, answer, *wanted, pass).await {
                Ok(Sent::Finished) => has_news = true,
                Ok(Sent::Interrupted) => return Ok(true),
                Ok(Sent::Stuck(error)) => {
                    pass.uploads.tally(wanted.key).setbacks = SETBACKS;
                    pass.uploads.stuck.get_or_insert(error);
                }
                Err(Setback { error: Error::Refused(reason), .. })
                    if reason.code == Code::UploadClosed.as_str() =>
                {
                    pass.lanes.close(Lane::Files, upload_closed());
                    break;
                }
                Err(setback) => return Err(setback),
            }
        }
        Ok(has_news)
    }

    async fn upload_one(
        &self,
        identity: &Identity,
        answer: &SyncAnswer,
        wanted: Wanted,
        Pass { uploads, report, .. }: &mut Pass,
    ) -> Result<Sent, Setback> {
        let (Wanted { key, mut offset }, folder) = (wanted, &self.store().folder);
        let vault = self.vault(&identity.keys)?;
        // An earlier enrolment's file goes as it was sealed.
        let opener = (key.device == identity.device()).then_some(&vault.queue);
        let mut is_damaged = false;
        loop {
            if uploads.tally(key).setbacks >= SETBACKS {
                return Ok(Sent::Stuck(Error::Unreachable {
                    outage: Outage::Broken,
                    cause: "an attachment keeps arriving damaged".into(),
                }));
            }
            let length = locked(&self.shared.pace).chunk.bytes();
            let chunk = match attachments::read(folder, key, opener, offset, length) {
                Ok(chunk) => chunk,
                Err(error) => return Ok(Sent::Stuck(error.into())),
            };
            let Some(mut chunk) = chunk.filter(|_| !is_damaged) else {
                uploads.lost.push(key);
                uploads.tally(key).setbacks += 1;
                return Ok(Sent::Finished);
            };
            let total = chunk.total;
            let mut ends_a_large_file = total >= LARGE_FILE && offset + chunk.bytes.len() as u64 >= total;
            // A round would break off a chunk that is still arriving, so the end goes by itself.
            if ends_a_large_file && chunk.bytes.len() > LEAST_CHUNK / 2 {
                chunk.bytes.pop();
                ends_a_large_file = false;
            }
            let sent = tokio::select! {
                sent = self.send_chunk(identity, key, offset, chunk) => sent,
                never = self.keep_in_touch(uploads.yields_to_captures, report), if ends_a_large_file => match never {},
            };
            let reply = match sent {
                // It is not for its size, and others may fare better.
                Err(Setback {
                    error: error @ Error::Unreachable { outage: Outage::Busy(None), .. },
                    load: Some((_, ..=LEAST_CHUNK)),
                }) => {
                    return Ok(Sent::Stuck(error));
                }
                Err(Setback { error: Error::Refused(reason), .. })
                    if reason.code == Code::InvalidRequest.as_str() =>
                {
                    ChunkReply { offset, done: false, standing: answer.standing }
                }
                reply => reply?,
            };
            if reply.done {
                uploads.tally(key).setbacks += 1;
                uploads.reached(key, total);
                self.emit(Event::Uploading { sent: total, total });
                return Ok(Sent::Finished);
            }
            if reply.offset <= offset || reply.offset > total {
                uploads.tally(key).setbacks += 1;
                // Only the file itself can show that it is damaged. An unsigned reply never loses one.
                is_damaged = match opener {
                    Some(opener) => !attachments::is_whole(folder, key, opener).map_err(Error::from)?,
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
                return Ok(Sent::Interrupted);
            }
        }
    }

    /// Sends captures and hears orders while the hub checks a file. The round after that deals with any failure.
    async fn keep_in_touch(&self, push: bool, report: &mut Report) -> Infallible {
        loop {
            tokio::time::sleep(GLANCE).await;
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
    ) -> Result<ChunkReply, Setback> {
        let mut url = identity.hub.url(&format!("{}/{}/{}", address::ATTACHMENTS, key.device, key.sha256));
        url.set_query(Some(&format!("offset={offset}")));
        let (size, is_last) = (chunk.bytes.len(), offset + chunk.bytes.len() as u64 >= chunk.total);
        // After the last chunk the hub checks and scans the whole file.
        let thinking = Duration::from_secs(if is_last { chunk.total / MIB as u64 } else { 0 });
        let call = Call {
            method: http::Method::PUT,
            thinking,
            ..Call::post(url, "application/octet-stream", chunk.bytes)
        };
        match self.call(identity.into(), &call).await {
            Ok(reply) => {
                if !is_last {
                    let took = Uptime::of(&reply.sent).age(&self.host().clock.read()).unwrap_or_default();
                    locked(&self.shared.pace).chunk.succeeded(size, took);
                }
                Ok(serde_json::from_slice(&reply.body).map_err(Error::unproven)?)
            }
            Err(error) => Err(Setback { error, load: Some((Lane::Files, size)) }),
        }
    }
}
