//! One record: its versions, and the files that each has.

use fieldpass_protocol::capture::Attachment;
use fieldpass_protocol::ids::CaptureId;

use super::answers::{Answers, Value};
use super::list::{self, RecordView, Version};
use super::readers::Reader;
use super::selection::PATIENCE;
use super::{RecordRow, SetId, index, versions};
use crate::base::db::{Conn, DbResult, sql};
use crate::field::captures::stored::StoredCapture;
use crate::field::state::FieldState;
use crate::platform::authority::Admin;
use crate::platform::error::{OpError, OpResult};
use crate::platform::state::Platform;

/// How far back a record's history is followed.
const MOST_VERSIONS: usize = 50;

/// A version of a record that its reader may see.
pub struct OpenRecord {
    pub reader: Reader,
    pub version: Version,
}

pub async fn find(conn: &mut Conn, reader: &Reader, id: CaptureId) -> DbResult<Option<Version>> {
    let set = SetId::of(conn, &reader.app.id, reader.admin.org).await?;
    let row = RecordRow::find(conn, id).await?.filter(|row| row.set_id == set && reader.reads(&row.plant_id));
    Ok(list::with_captures(conn, &reader.app.id, row.into_iter().collect()).await?.pop())
}

pub async fn open(state: &FieldState, admin: &Admin, id: CaptureId) -> OpResult<OpenRecord> {
    let conn = &mut state.db.read();
    for reader in Reader::all(state, admin).await? {
        // A hub that cannot write can still show what it has.
        drop(index::catch_up(state, &reader.app, PATIENCE).await);
        if let Some(version) = find(conn, &reader, id).await? {
            return Ok(OpenRecord { reader, version });
        }
    }
    Err(OpError::not_found("record"))
}

impl OpenRecord {
    pub async fn view(self, platform: &Platform) -> OpResult<RecordView> {
        let view = list::views(platform, &mut platform.db.read(), vec![self.version]).await?.pop();
        view.ok_or_else(|| OpError::not_found("record"))
    }

    /// The record's latest versions, this one among them, oldest first.
    pub async fn history(&self, conn: &mut Conn) -> OpResult<Vec<Version>> {
        let row = &self.version.row;
        let others = sql!(
            "SELECT * FROM records WHERE set_id = $1 AND family = $2 AND id <> $3 ORDER BY position + 0 DESC LIMIT $4",
            row.set_id,
            row.family,
            row.id,
            MOST_VERSIONS as u64 - 1
        );
        let others = others.all(conn).await?;
        let mut all = list::with_captures(conn, &self.reader.app.id, others).await?;
        all.push(self.version.clone());
        all.sort_by_key(|version| (version.row.amends.is_some(), version.row.position));
        Ok(all)
    }
}

/// A file, and the capture that it came with.
pub struct RecordFile {
    pub capture: StoredCapture,
    pub file: Attachment,
}

/// A version's own files, and those of earlier versions that still stand. An amendment drops an earlier file by
/// bringing another of the same name, or by no longer naming it in an answer.
pub async fn files(conn: &mut Conn, version: &Version) -> OpResult<Vec<RecordFile>> {
    let mut line = vec![version.clone()];
    while let Some(newest) = line.last().filter(|_| line.len() < MOST_VERSIONS)
        && let Some(original) = versions::original_of(conn, &newest.row).await?
        && let Some(original) =
            list::with_captures(conn, &version.capture.app_id, vec![original]).await?.pop()
    {
        line.push(original);
    }
    let mut files = Vec::<RecordFile>::new();
    for Version { capture, .. } in line.iter().rev() {
        let own = capture.parse()?.header.attachments;
        files.retain(|RecordFile { capture: earlier, file }| {
            let is_replaced = own.iter().any(|new| new.name == file.name);
            !is_replaced && (names(capture, file) || !names(earlier, file))
        });
        files.extend(own.into_iter().map(|file| RecordFile { capture: capture.clone(), file }));
    }
    Ok(files)
}

fn names(capture: &StoredCapture, file: &Attachment) -> bool {
    let is_its_name = |value: Value<'_>| value.text() == file.name;
    Answers::of(capture.payload()).all().flat_map(|answer| answer.value.each()).any(is_its_name)
}
