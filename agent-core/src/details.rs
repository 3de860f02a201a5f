//! Shows an operator their own captures, with the values. It needs no network.

use fieldpass_protocol::ids::{CaptureId, Kind};
use fieldpass_protocol::receipt::HoldReason;
use fieldpass_protocol::time::Timestamp;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::agent::Agent;
use crate::error::Result;
use crate::history::CaptureState;
use crate::own_captures::{OwnCapture, OwnCaptures, parse_id};
use crate::reviews::CaptureReview;

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CaptureDetail {
    pub id: CaptureId,
    pub kind: Kind,
    pub captured_at: Timestamp,
    /// Byte for byte as it was captured. `null` for a withdrawal.
    pub payload: Box<RawValue>,
    /// The names of the files that came with this version. Empty if only a review note describes it.
    pub attachments: Vec<String>,
    pub state: CaptureState,
    /// Why it is held, or was.
    pub hold_reason: Option<HoldReason>,
    /// `hold_reason` as a sentence.
    pub explanation: Option<&'static str>,
    pub review: Option<CaptureReview>,
    /// The capture that this one corrects.
    pub amends: Option<CaptureId>,
    /// This one withdraws the capture that it `amends`.
    pub withdraws: bool,
    /// Why the operator made this correction.
    pub reason: Option<String>,
    /// Its correction on this device. That counts only once its own state is `Delivered`.
    pub amended_by: Option<CaptureId>,
    /// That correction is a withdrawal.
    pub withdrawn: bool,
    /// Whether [`Agent::amend`] and [`Agent::withdraw`] would take it now.
    pub can_amend: bool,
}

impl Agent {
    /// One of the operator's own captures: one that this device keeps, or one that a reviewer has returned.
    pub fn show(&self, id: &str) -> Result<CaptureDetail> {
        let id = parse_id(id)?;
        let snapshot = self.snapshot_for_work()?;
        let operator = snapshot.working_operator(self)?;
        self.store().read(|conn| {
            let mut own = OwnCaptures::new(conn, &snapshot, operator)?;
            let capture = own.find(id)?;
            describe(&mut own, capture)
        })
    }

    /// The operator's own captures on this device, newest first. A correction is one of them.
    ///
    /// It does not put off the idle lock, so a screen may call it after every sync.
    pub fn recent(&self, limit: usize) -> Result<Vec<CaptureDetail>> {
        let snapshot = self.read_snapshot()?;
        let operator = snapshot.working_operator(self)?;
        self.store().read(|conn| {
            let mut own = OwnCaptures::new(conn, &snapshot, operator)?;
            own.newest(limit)?.into_iter().map(|capture| describe(&mut own, capture)).collect()
        })
    }
}

fn describe(own: &mut OwnCaptures<'_>, capture: OwnCapture) -> Result<CaptureDetail> {
    let correction = own.correction_of(capture.id())?;
    Ok(CaptureDetail {
        id: capture.id(),
        can_amend: own.obstacle(&capture, correction.as_ref()).is_none(),
        amended_by: correction.as_ref().map(OwnCapture::id),
        withdrawn: correction.as_ref().is_some_and(OwnCapture::withdraws),
        withdraws: capture.withdraws(),
        amends: capture.amendment.as_ref().map(|amendment| amendment.original.id),
        reason: capture.amendment.and_then(|amendment| amendment.reason),
        kind: capture.kind,
        captured_at: capture.captured_at,
        payload: capture.payload,
        attachments: capture.attachments,
        state: capture.state,
        hold_reason: capture.hold_reason,
        explanation: capture.hold_reason.map(HoldReason::sentence),
        review: capture.note.as_ref().map(CaptureReview::of),
    })
}
