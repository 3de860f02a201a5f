//! A stored capture, and the form in which apps and reviewers see it.

use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::capture::Record;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, CaptureId, DeviceId, Kind, OrgId, PlantId, UserId};
use fieldpass_protocol::limits::MIB;
use fieldpass_protocol::receipt::HoldReason;
use fieldpass_protocol::sync::AttachmentKey;
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::value::RawValue;

use super::CaptureStatus;
use crate::base::db::{Conn, DbResult, Sql, record};
use crate::field::attachments::download::OpenAttachment;
use crate::field::attachments::{self, FileStatus, IfInfected};
use crate::field::state::FieldState;
use crate::platform::error::{OpError, OpResult};

/// A page of large captures ends early, near this size.
const PAGE_BYTES: u64 = 8 * MIB as u64;

record! {
    pub struct StoredCapture {
        pub id: CaptureId,
        pub app_id: AppId,
        pub org_id: OrgId,
        pub plant_id: PlantId,
        pub device_id: DeviceId,
        pub seq: u64,
        pub operator_id: Option<UserId>,
        operator_email: Option<String>,
        captured_at: Timestamp,
        pub received_at: Timestamp,
        pub status: CaptureStatus,
        pub reason: Option<HoldReason>,
        pub position: Option<i64>,
        record: Vec<u8>,
    }
}

pub struct CapturePage {
    pub captures: Vec<StoredCapture>,
    pub has_more: bool,
}

/// Reads up to `limit` captures. `query` is given the SELECT clause, and adds the rest.
pub async fn page(conn: &mut Conn, limit: u32, query: impl Fn(&'static str) -> Sql) -> DbResult<CapturePage> {
    let sizes: Vec<(u64,)> = query("SELECT size").push(" LIMIT ").value(&(limit + 1)).all(conn).await?;
    let mut bytes = 0;
    let fits = |(size,): &&(u64,)| {
        bytes += size;
        bytes - size < PAGE_BYTES
    };
    let count = sizes.iter().take(limit as usize).take_while(fits).count();
    if count == 0 {
        return Ok(CapturePage { captures: Vec::new(), has_more: false });
    }
    let captures = query("SELECT *").push(" LIMIT ").value(&(count as u64)).all(conn).await?;
    Ok(CapturePage { captures, has_more: count < sizes.len() })
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Capture")]
pub struct CaptureView {
    pub id: CaptureId,
    pub app: AppId,
    /// The organisation whose device it came from.
    pub org: OrgId,
    pub kind: Kind,
    pub seq: u64,
    pub device_id: DeviceId,
    /// Null only for a capture that came with no valid lease.
    pub operator: Option<Author>,
    pub plant: PlantId,
    pub captured_at: Timestamp,
    /// `captured_at` leans on the device's own clock.
    pub time_uncertain: bool,
    pub device_time: Timestamp,
    pub received_at: Timestamp,
    pub payload: Box<RawValue>,
    pub attachments: Vec<AttachmentView>,
    pub status: CaptureStatus,
    /// Why it is held, or was before a reviewer released it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<HoldReason>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub explanation: Option<&'static str>,
}

#[derive(Serialize, JsonSchema)]
pub struct Author {
    pub id: UserId,
    pub email: String,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Attachment")]
pub struct AttachmentView {
    pub name: String,
    pub media_type: String,
    pub size: u64,
    pub sha256: String,
    pub status: FileStatus,
    /// Null while the hub does not have the file.
    pub url: Option<String>,
}

impl StoredCapture {
    /// `base` is the path under which the reader may download this capture's attachments.
    pub async fn show(self, issuer: &HubAddress, conn: &mut Conn, base: &str) -> OpResult<CaptureView> {
        let Record { header, payload } = Record::parse(&self.record).map_err(OpError::internal)?;
        let mut files = Vec::new();
        for file in &header.attachments {
            let status =
                attachments::status(conn, AttachmentKey { device: self.device_id, sha256: file.sha256 })
                    .await?;
            let sha256 = file.sha256.to_hex();
            let url =
                status.is_stored().then(|| format!("{}{base}/{}/attachments/{sha256}", issuer, self.id));
            files.push(AttachmentView {
                name: file.name.clone(),
                media_type: file.media_type.clone(),
                size: file.size,
                sha256,
                status,
                url,
            });
        }
        Ok(CaptureView {
            id: self.id,
            app: self.app_id,
            org: self.org_id,
            seq: self.seq,
            device_id: self.device_id,
            operator: self.operator_id.zip(self.operator_email).map(|(id, email)| Author { id, email }),
            plant: self.plant_id,
            captured_at: self.captured_at,
            time_uncertain: header.uncertain,
            device_time: header.device_time(),
            received_at: self.received_at,
            kind: header.kind,
            payload: payload.to_owned(),
            attachments: files,
            status: self.status,
            reason: self.reason,
            explanation: self.reason.map(HoldReason::sentence),
        })
    }

    pub async fn download(
        &self,
        state: &FieldState,
        sha256: &str,
        if_infected: IfInfected,
    ) -> OpResult<OpenAttachment> {
        let header = Record::parse(&self.record).map_err(OpError::internal)?.header;
        let file = header.attachments.iter().find(|file| Some(file.sha256) == Digest::from_hex(sha256));
        let file = file.ok_or_else(|| OpError::not_found("attachment"))?;
        attachments::download(state, self.device_id, file, if_infected).await
    }
}
