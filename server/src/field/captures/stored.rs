//! A stored capture, and the form in which apps and reviewers see it.

use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::amendment::{Amendment, CaptureRef};
use fieldpass_protocol::capture::{Attachment, Record};
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, CaptureId, DeviceId, Kind, OrgId, PlantId, UserId, Uuid};
use fieldpass_protocol::limits::MIB;
use fieldpass_protocol::receipt::HoldReason;
use fieldpass_protocol::sync::AttachmentKey;
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::value::RawValue;

use super::CaptureStatus;
use super::amendments::{AmendmentFault, Original};
use crate::base::db::{Conn, DbResult, IDS_AT_ONCE, Sql, record, sql};
use crate::field::attachments::download::OpenAttachment;
use crate::field::attachments::{self, FileStatus, IfInfected};
use crate::field::state::FieldState;
use crate::platform::error::{OpError, OpResult};
use crate::platform::paging;

/// A page of large captures ends early, near this size.
pub const PAGE_BYTES: u64 = 8 * MIB as u64;
/// Stands for the device of a capture that a reviewer made at the hub.
pub const NO_DEVICE: DeviceId = DeviceId(Uuid::nil());

record! {
    #[derive(Clone)]
    pub struct StoredCapture {
        pub id: CaptureId,
        pub app_id: AppId,
        pub org_id: OrgId,
        pub plant_id: PlantId,
        pub device_id: DeviceId,
        pub seq: u64,
        pub operator_id: Option<UserId>,
        pub operator_email: Option<String>,
        /// For a reviewer's amendment, the operator whose work it corrects.
        owner_id: Option<UserId>,
        pub captured_at: Timestamp,
        pub received_at: Timestamp,
        settled_at: Option<Timestamp>,
        pub status: CaptureStatus,
        pub reason: Option<HoldReason>,
        amendment_fault: Option<AmendmentFault>,
        /// How many of its attachments are still to come.
        pub missing: u32,
        pub position: Option<i64>,
        pub size: u64,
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
    let count = paging::how_many_fit(sizes.iter().map(|(size,)| *size), limit, PAGE_BYTES);
    if count == 0 {
        return Ok(CapturePage { captures: Vec::new(), has_more: false });
    }
    let captures = query("SELECT *").push(" LIMIT ").value(&(count as u64)).all(conn).await?;
    Ok(CapturePage { captures, has_more: count < sizes.len() })
}

/// The captures at these positions of the app's feed, in no order. Those that have been erased are left out.
pub async fn at_positions(conn: &mut Conn, app: &AppId, positions: &[i64]) -> DbResult<Vec<StoredCapture>> {
    let mut captures = Vec::with_capacity(positions.len());
    for positions in positions.chunks(IDS_AT_ONCE) {
        let query = sql!(
            "SELECT * FROM captures WHERE app_id = $1 AND size > 0 AND position IS NOT NULL AND position",
            *app
        );
        captures.extend(query.within(positions).all::<StoredCapture>(conn).await?);
    }
    Ok(captures)
}

/// It may have been erased.
pub async fn find(conn: &mut Conn, capture: CaptureRef) -> DbResult<Option<StoredCapture>> {
    sql!(
        "SELECT * FROM captures WHERE device_id = $1 AND seq = $2 AND id = $3",
        capture.device,
        capture.seq,
        capture.id
    )
    .optional(conn)
    .await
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
    /// Null only for an amendment that a reviewer made at the hub.
    pub device_id: Option<DeviceId>,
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
    /// The capture that this one corrects or withdraws.
    pub amends: Option<CaptureId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub amendment: Option<AmendmentView>,
    pub status: CaptureStatus,
    /// Why it is held, or was before a reviewer released it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<HoldReason>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub explanation: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Amendment")]
pub struct AmendmentView {
    pub reason: Option<String>,
    /// The amended capture should never have been made. The payload is then null.
    pub withdraws: bool,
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
    pub fn parse(&self) -> OpResult<Record<'_>> {
        Record::parse(&self.record).map_err(OpError::internal)
    }

    /// The payload alone, which was checked when it arrived.
    pub fn payload(&self) -> &str {
        let record = str::from_utf8(&self.record).unwrap_or_default();
        record.split_once('\n').map_or("null", |(_, payload)| payload)
    }

    pub fn amendment(&self) -> Option<Amendment> {
        Amendment::of(&self.record).ok().flatten()
    }

    pub fn reference(&self) -> CaptureRef {
        CaptureRef { id: self.id, device: self.device_id, seq: self.seq }
    }

    /// `None` if it has been erased.
    pub fn as_original(&self) -> Option<Original> {
        let kind = Record::parse(&self.record).ok()?.header.kind;
        Some(Original { plant: self.plant_id.clone(), owner: self.owner(), kind, status: self.status })
    }

    pub fn is_by_a_reviewer(&self) -> bool {
        self.device_id == NO_DEVICE
    }

    /// The operator who may amend it, and who hears of its review.
    pub fn owner(&self) -> Option<UserId> {
        if self.is_by_a_reviewer() { self.owner_id } else { self.operator_id }
    }

    /// When it reached the feed, or was discarded.
    pub fn delivered_at(&self) -> Timestamp {
        self.settled_at.unwrap_or(self.received_at)
    }

    pub fn explanation(&self) -> Option<String> {
        // An amendment's fault is given that reason, and says more.
        let reason = self
            .reason
            .filter(|reason| self.amendment_fault.is_none() || *reason != HoldReason::RefusedByPolicy);
        let sentences =
            [reason.map(HoldReason::sentence), self.amendment_fault.map(AmendmentFault::sentence)];
        Some(Vec::from_iter(sentences.into_iter().flatten()).join(" ")).filter(|text| !text.is_empty())
    }

    /// For a delivered capture. An infected file is served only if a reviewer released the capture knowing that. A
    /// release for another reason may have come before the scan.
    pub fn if_infected(&self) -> IfInfected {
        if self.reason == Some(HoldReason::AttachmentInfected) {
            IfInfected::Serve
        } else {
            IfInfected::Refuse
        }
    }

    pub fn attachment(&self, sha256: &str) -> OpResult<Attachment> {
        let mut files = self.parse()?.header.attachments.into_iter();
        files
            .find(|file| Some(file.sha256) == Digest::from_hex(sha256))
            .ok_or_else(|| OpError::not_found("attachment"))
    }

    /// `base` is the path under which the reader may download this capture's attachments.
    pub async fn show(&self, issuer: &HubAddress, conn: &mut Conn, base: &str) -> OpResult<CaptureView> {
        let Record { header, payload } = self.parse()?;
        let amendment = self.amendment();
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
            app: self.app_id.clone(),
            org: self.org_id,
            seq: self.seq,
            device_id: (!self.is_by_a_reviewer()).then_some(self.device_id),
            operator: self
                .operator_id
                .zip(self.operator_email.clone())
                .map(|(id, email)| Author { id, email }),
            plant: self.plant_id.clone(),
            captured_at: self.captured_at,
            time_uncertain: header.uncertain,
            device_time: header.device_time(),
            received_at: self.received_at,
            kind: header.kind,
            payload: payload.to_owned(),
            attachments: files,
            amends: amendment.as_ref().map(|amendment| amendment.original.id),
            amendment: amendment.map(|own| AmendmentView { reason: own.reason, withdraws: own.withdraws }),
            status: self.status,
            reason: self.reason,
            explanation: self.explanation(),
        })
    }

    pub async fn download(
        &self,
        state: &FieldState,
        sha256: &str,
        if_infected: IfInfected,
    ) -> OpResult<OpenAttachment> {
        attachments::download(state, self.device_id, &self.attachment(sha256)?, if_infected).await
    }
}
