//! What the hub says became of captures.

use serde::{Deserialize, Serialize};

use crate::encoding::Digest;
use crate::json::is_default;
use crate::words;
use crate::words::if_known;

words! {
    /// Why a capture waits for a reviewer.
    #[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
    pub enum HoldReason {
        DeviceRevoked = "device_revoked",
        DeviceForgotten = "device_forgotten",
        Recovered = "recovered",
        ForkedChain = "forked_chain",
        BrokenChain = "broken_chain",
        LeaseInvalid = "lease_invalid",
        OutsideLease = "outside_lease",
        TimeUncertain = "time_uncertain",
        AuthorDisabled = "author_disabled",
        AuthorWithoutGrant = "author_without_grant",
        RefusedByPolicy = "refused_by_policy",
        AttachmentLost = "attachment_lost",
        AttachmentInfected = "attachment_infected",
        /// A reason from a later hub than this agent knows.
        Other = "other",
    }
}

impl HoldReason {
    /// For an operator or a reviewer.
    pub const fn sentence(self) -> &'static str {
        match self {
            Self::DeviceRevoked => "The device was revoked before this arrived.",
            Self::DeviceForgotten => {
                "The hub was restored from a backup made before this device was enrolled."
            }
            Self::Recovered => "It was recovered from a device that lost its keys.",
            Self::ForkedChain => {
                "The device's storage was restored or copied, so its history has two versions."
            }
            Self::BrokenChain => "An earlier capture from this device is missing.",
            Self::LeaseInvalid => "It came with no valid lease, so its author is not proven.",
            Self::OutsideLease => "It was made outside the time that its author could work offline.",
            Self::TimeUncertain => {
                "The device restarted offline, and this arrived after its author's lease ended."
            }
            Self::AuthorDisabled => "Its author's account was disabled before this arrived.",
            Self::AuthorWithoutGrant => {
                "Its author lost access to this app at this plant before this arrived."
            }
            Self::RefusedByPolicy => "The app's rules or policies do not allow this capture.",
            Self::AttachmentLost => "One of its attachments was damaged or lost on the device.",
            Self::AttachmentInfected => "One of its attachments failed the virus scan.",
            Self::Other => "The hub is holding it for review.",
        }
    }
}

words! {
    pub enum Review {
        Released = "released",
        Discarded = "discarded",
    }
}

/// What became of one capture. The default means that it was delivered to the app's feed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outcome {
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "reason_or_other")]
    pub held: Option<HoldReason>,
    /// What a reviewer did with it. An unknown review is read as none, so a held capture stays held.
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "if_known")]
    pub review: Option<Review>,
    /// The hub still wants at least one of its attachments.
    #[serde(default, skip_serializing_if = "is_default")]
    pub incomplete: bool,
}

/// Reads an unknown reason as `Other`, so that an agent can take a receipt from a later hub.
fn reason_or_other<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<HoldReason>, D::Error> {
    let word = Option::<String>::deserialize(deserializer)?;
    Ok(word.map(|word| HoldReason::parse(&word).unwrap_or(HoldReason::Other)))
}

/// Says that the hub has durably stored the first captures of a batch, up to the one with `head`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    pub head: Digest,
    /// The captures' outcomes in order, with equal neighbours counted together.
    pub runs: Vec<Run>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub count: u16,
    #[serde(flatten)]
    pub outcome: Outcome,
}

impl Receipt {
    pub fn new(head: Digest, outcomes: impl IntoIterator<Item = Outcome>) -> Self {
        let mut runs: Vec<Run> = Vec::new();
        for outcome in outcomes {
            match runs.last_mut() {
                Some(run) if run.outcome == outcome && run.count < u16::MAX => run.count += 1,
                _ => runs.push(Run { count: 1, outcome }),
            }
        }
        Self { head, runs }
    }

    pub fn count(&self) -> usize {
        self.runs.iter().map(|run| usize::from(run.count)).sum()
    }

    pub fn outcomes(&self) -> impl Iterator<Item = Outcome> {
        self.runs.iter().flat_map(|run| std::iter::repeat_n(run.outcome, run.count.into()))
    }
}
