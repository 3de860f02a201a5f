//! An operator's own captures and their reviews, in types that Kotlin and Swift have.

use std::time::SystemTime;

use fieldpass_agent_core as core;
use fieldpass_agent_core::protocol::review;

use crate::values::CaptureState;

#[derive(uniffi::Enum)]
pub enum ReviewState {
    Approved,
    /// Sent back, for its author to amend or withdraw.
    Returned,
    /// It was held, and will never be delivered.
    Discarded,
    /// The reviewer has corrected it.
    Amended,
    /// It was one of two corrections, and the reviewer chose the other.
    SetAside,
    /// Any other state. Show the comment, and ask nothing of the operator.
    Other,
}

impl From<review::ReviewState> for ReviewState {
    fn from(state: review::ReviewState) -> Self {
        match state {
            review::ReviewState::Approved => Self::Approved,
            review::ReviewState::Returned => Self::Returned,
            review::ReviewState::Discarded => Self::Discarded,
            review::ReviewState::Amended => Self::Amended,
            review::ReviewState::SetAside => Self::SetAside,
            _ => Self::Other,
        }
    }
}

/// The last thing that a reviewer said of a capture.
#[derive(uniffi::Record)]
pub struct CaptureReview {
    pub state: ReviewState,
    pub comment: Option<String>,
    /// The reviewer's name.
    pub by: String,
    pub at: SystemTime,
    /// The reviewer's own values, if they amended the capture.
    pub corrected_json: Option<String>,
}

impl From<core::CaptureReview> for CaptureReview {
    fn from(review: core::CaptureReview) -> Self {
        Self {
            state: review.state.into(),
            comment: review.comment,
            by: review.by,
            at: review.at.into(),
            corrected_json: review.corrected.map(|payload| payload.get().into()),
        }
    }
}

/// One of the operator's own captures, with its values.
#[derive(uniffi::Record)]
pub struct CaptureDetail {
    pub id: String,
    pub kind: String,
    pub captured_at: SystemTime,
    /// Byte for byte as it was captured. The text `null` for a withdrawal.
    pub json: String,
    /// The names of the files that came with this version. Empty if only a review note describes it.
    pub attachments: Vec<String>,
    pub state: CaptureState,
    /// Why it is held, or was: a code, and a sentence.
    pub hold_reason: Option<String>,
    pub explanation: Option<String>,
    pub review: Option<CaptureReview>,
    /// The capture that this one corrects.
    pub amends: Option<String>,
    /// This one withdraws the capture that it `amends`.
    pub withdraws: bool,
    /// Why the operator made this correction.
    pub reason: Option<String>,
    /// Its correction on this device. That counts only once it is delivered.
    pub amended_by: Option<String>,
    /// That correction is a withdrawal.
    pub withdrawn: bool,
    /// Whether `amend` and `withdraw` would take it now.
    pub can_amend: bool,
}

impl From<core::CaptureDetail> for CaptureDetail {
    fn from(capture: core::CaptureDetail) -> Self {
        Self {
            id: capture.id.to_string(),
            kind: capture.kind.to_string(),
            captured_at: capture.captured_at.into(),
            json: capture.payload.get().into(),
            attachments: capture.attachments,
            state: capture.state,
            hold_reason: capture.hold_reason.map(|reason| reason.to_string()),
            explanation: capture.explanation.map(Into::into),
            review: capture.review.map(Into::into),
            amends: capture.amends.map(|id| id.to_string()),
            withdraws: capture.withdraws,
            reason: capture.reason,
            amended_by: capture.amended_by.map(|id| id.to_string()),
            withdrawn: capture.withdrawn,
            can_amend: capture.can_amend,
        }
    }
}

/// A review, and the capture that it is about. That may have been made on another device.
#[derive(uniffi::Record)]
pub struct ReviewedCapture {
    pub id: String,
    pub kind: String,
    pub captured_at: SystemTime,
    pub review: CaptureReview,
    /// The capture's values, if it is returned.
    pub json: Option<String>,
    /// It is returned, and has no correction on this device that can still be delivered.
    pub needs_action: bool,
}

impl From<core::ReviewedCapture> for ReviewedCapture {
    fn from(reviewed: core::ReviewedCapture) -> Self {
        Self {
            id: reviewed.id.to_string(),
            kind: reviewed.kind.to_string(),
            captured_at: reviewed.captured_at.into(),
            review: reviewed.review.into(),
            json: reviewed.payload.map(|payload| payload.get().into()),
            needs_action: reviewed.needs_action,
        }
    }
}
